"""The envelopes against averages that are computed directly, between the nodes."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.special import logsumexp

from nnverify.checker.grid import envelopes
from nnverify.checker.grid.lattice import Axis


@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("spacing", [0.1, 0.5, 1.0, 2.5])
@pytest.mark.parametrize("spikes", [1, 2, 40])
def test_envelopes_hold_for_functions_made_of_spikes(n, spacing, spikes):
    # Every non-negative function is a mixture of spikes, and few spikes are the extreme cases.
    random = np.random.default_rng([n, spikes])
    centres, heights = random.uniform(-4, 4, (spikes, n)), random.uniform(-6, 0, spikes)

    def log_average(means):
        squares = ((means[..., None, :] - centres) ** 2).sum(axis=-1)
        return logsumexp(heights - squares / 2, axis=-1)

    lines = [spacing * (np.arange(6 + d) - 2.7) / (1 + d / 4) for d in range(n)]
    axes = [Axis(np.array([-9.0, 9.0]), 1.0, nodes, smoothed=True) for nodes in lines]
    logs = log_average(np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1))
    upper = envelopes.upper_envelope(np.exp(logs).ravel(), 0.0, axes)
    lower, squares = np.empty(logs.size, np.float32), np.array([a.squared_spacing for a in axes])
    for rows in ((0, 2), (2, 6)):
        arguments = np.array(logs.shape), squares, 1e-5, *rows, np.empty(logs.size), lower
        envelopes.lower_envelope(logs.astype(np.float32).ravel(), *arguments)

    means = np.column_stack([random.uniform(nodes[1], nodes[-2], 4_000) for nodes in lines])
    above, below = (
        RegularGridInterpolator(lines, field.reshape(logs.shape))(means)
        for field in (upper, -lower.astype(float))
    )
    assert np.all((below <= log_average(means)) & (log_average(means) <= above))
    assert np.median(above - below) < 2 * squares.sum()
