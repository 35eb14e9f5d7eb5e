"""The laws' cells, against scipy's distributions."""

import numpy as np
import pytest
from scipy import stats

from nnverify.model.laws import MOMENT_ERROR, MOST_HALVINGS, checked_law

LAWS = [
    ({"normal": [1, 0.5]}, stats.norm(1, 0.5)),
    ({"uniform": [-1, 3]}, stats.uniform(-1, 4)),
    *(({"triangular": [-1, m, 3]}, stats.triang((m + 1) / 4, -1, 4)) for m in (-1, 0.3, 1, 3)),
]


@pytest.mark.parametrize(("table", "peer"), LAWS)
def test_cells_quantiles_and_proxies(table, peer):
    law, rng = checked_law(table, "w"), np.random.default_rng(0)
    assert (law.mean, law.variance) == pytest.approx((peer.mean(), peer.var()))
    z = np.linspace(-4, 4, 33)
    assert law.from_normal(z) == pytest.approx(peer.ppf(stats.norm.cdf(z)))
    low, high, beyond = law.range(1e-9)
    assert peer.cdf(low) + peer.sf(high) <= beyond <= 1.01e-9
    points = np.linspace(low, high, 200_001)
    for t in (-3, -0.3, 0.3, 3):
        average = np.average(np.exp(t * (points - law.mean)), weights=peer.pdf(points))
        assert np.log(average) <= law.proxy * t * t / 2 + 1e-4
    for _ in range(MOST_HALVINGS):
        (middle,), _ = law.halves(np.array([low]), np.array([high]))
        low, high = (low, middle) if rng.random() < 0.5 else (middle, high)
        (mass,), (mean,), (variance,) = law.moments(np.array([low]), np.array([high]))
        points = low + (np.arange(100_000) + 0.5) / 100_000 * (high - low)
        weights = peer.pdf(points) * (high - low) / 100_000
        assert mass == pytest.approx(weights.sum(), rel=MOMENT_ERROR)
        assert abs(mean - points @ weights / mass) <= MOMENT_ERROR * (high - low)
        assert variance >= (points - mean) ** 2 @ weights / mass * (1 - 1e-8)


def test_a_discrete_law_is_halved_down_to_its_values():
    law = checked_law({"values": [3, 0, 1, 3, 9], "probabilities": [0.1, 0.2, 0.3, 0.4, 0]}, "w")
    assert law.support == (0, 3)
    assert np.concatenate(law.halves(np.array([0.0, 0]), np.array([3.0, 1]))).tolist() == [
        1,
        0,
        3,
        1,
    ]
    mass, mean, _ = law.moments(np.array([0.0, 3]), np.array([1.0, 3]))
    assert [*mass, *mean] == pytest.approx([0.5, 0.5, 0.6, 3])
    assert law.from_normal(stats.norm.ppf([0.19, 0.21, 0.49, 0.51])).tolist() == [0, 1, 1, 3]
