import numpy as np
import pytest

from smc_engine.errors import InputError
from smc_engine.network import Network, after_affine, clipped

IDENTITY = Network([[[1.0]]], [[0.0]])


def test_relus_follow_every_layer_but_the_last():
    negated_size = Network([[[1], [-1]], [[-1, -1]]], [[0, 0], [0]])
    assert negated_size([[2], [-3]]).tolist() == [[-2], [-3]]
    assert negated_size([2]).tolist() == [-2]
    assert after_affine(negated_size, np.array([[1.0, 2]]), np.array([1.0]))([1, -4]) == [-6]


@pytest.mark.parametrize(
    "limits",
    [(-1, 2), (3, 5), (-5, -3), (2, 2), (-np.inf, 1), (-np.inf, -1), (1, np.inf), (-1e30, 1e30)],
)
def test_clipping_matches_numpy(limits):
    inputs = np.linspace(-7, 7, 57)[:, None]
    assert (clipped(IDENTITY, np.array([limits], float))(inputs) == inputs.clip(*limits)).all()


@pytest.mark.parametrize(
    ("weights", "biases", "message"),
    [
        ([], [], "at least one layer"),
        ([[[1, 2]]], [[0, 0]], r"biases\[0\]: 2 entries"),
        ([[[1]], [[1, 2]]], [[0], [0]], r"weights\[1\]: takes 2 inputs"),
        ([[[np.inf]]], [[0]], r"weights\[0\]: contains an infinite"),
    ],
)
def test_a_wrong_network_is_refused(weights, biases, message):
    with pytest.raises(InputError, match=message):
        Network(weights, biases)
