import numpy as np
import pytest

from smc_engine.errors import InputError
from smc_engine.network import Network, clipped
from smc_engine.pieces import enclose


def random_network(rng, widths):
    shapes = list(zip(widths[1:], widths[:-1], strict=True))
    return Network([rng.normal(size=s) for s in shapes], [rng.normal(size=s[0]) for s in shapes])


@pytest.mark.parametrize("widths", [(1, 1), (1, 6, 1), (2, 9, 7, 2), (4, 12, 12, 5, 3)])
@pytest.mark.parametrize("radius", [0.0, 0.01, 0.3, 5.0])
def test_enclosures_hold_at_corners_and_inside(widths, radius):
    rng = np.random.default_rng(len(widths))
    network = random_network(rng, widths)
    centres = np.cumsum(rng.normal(size=(300, widths[0])) * 0.02, axis=0)
    radii = radius * rng.random(centres.shape)
    found = enclose(network, centres, radii)
    for _ in range(30):
        offsets = radii * np.clip(rng.normal(size=centres.shape), -1, 1)
        affine = found.values + np.einsum("noi,ni->no", found.jacobians, offsets)
        assert np.all(np.abs(network(centres + offsets) - affine) <= found.errors)


def test_a_box_within_one_piece_gets_that_piece():
    absolute = Network([[[1.0], [-1.0]], [[1.0, 1.0]]], [[0.0, 0.0], [0.0]])
    found = enclose(absolute, np.array([[-2.0], [0.0], [3.0]]), np.ones((3, 1)))
    assert found.jacobians.ravel().tolist() == [-1.0, 0.0, 1.0]
    assert found.errors.ravel() == pytest.approx([0.0, 0.5, 0.0], abs=1e-11)


def test_neighbours_in_one_piece_share_the_work():
    network = random_network(np.random.default_rng(0), (1, 8, 8, 1))
    centres = np.linspace(-1, 1, 4000)[:, None]
    radii = np.full_like(centres, 1 / 4000)
    scattered = np.random.default_rng(0).permutation(centres)
    assert enclose(network, centres, radii).work < enclose(network, scattered, radii).work / 10


def test_a_huge_limit_costs_no_precision():
    network = clipped(Network([[[1.0]]], [[0.0]]), np.array([[-1e30, 1e30]]))
    assert enclose(network, np.array([[2.0]]), np.array([[0.5]])).errors[0, 0] < 1e-11


def test_an_overflow_gives_an_infinite_error():
    network = Network([[[1e200]], [[1e200]]], [[0.0], [0.0]])
    with np.errstate(all="ignore"):
        assert enclose(network, np.array([[2.0]]), np.array([[0.5]])).errors[0, 0] == np.inf


def test_a_smooth_network_is_not_taken_for_one_of_relus():
    network = Network([[[1.0]], [[3.0]]], [[0.0], [0.0]], "sigmoid")
    with pytest.raises(InputError, match="hidden layer 1 has sigmoid"):
        enclose(network, np.zeros((1, 1)), np.ones((1, 1)))
