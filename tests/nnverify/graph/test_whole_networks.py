"""A network's enclosures on a slanted set, its own and the atlas's, hold its values there."""

import numpy as np
import pytest
from numba import njit

from nnverify.graph import atlas, regions, second_order
from nnverify.graph.layers import pack
from nnverify.graph.tape import scores_of
from nnverify.methods.sets.regions import aimed
from smc_engine.network import Network
from tests.support.damaged_grids import SEEDS
from tests.support.formulas import mixed_network

ROUNDING = 1e-11  # of the reference, and of what callers add for the input's


@njit
def enclose(net, room, rows, ball, lost):
    d, columns = rows.shape
    k = second_order.into_ball(rows, d, columns, ball, room, lost)
    second_order.enclose(net, room, k, columns, ball)
    return k


@njit
def cover(tiles, net, room, inputs, ball, lost):
    return atlas.cover(tiles, net, room, inputs, inputs.shape[1] - 1, ball, lost)


def with_spike(network, place):
    """Add a tent to the first output, 2e-6 wide and 1 high, across the first axis at `place`."""
    weights, biases = (
        [np.pad(w, [(0, 3), (0, 3)]) for w in network.weights],
        [np.pad(b, (0, 3)) for b in network.biases],
    )
    weights[0], weights[-1], biases[-1] = weights[0][:, :-3], weights[-1][:-3], biases[-1][:-3]
    weights[0][-3:, 0], biases[0][-3:] = 1, 1e-6 * np.array([1, 0, -1]) - place
    for weight in weights[1:-1]:
        weight[-3:, -3:] = np.eye(3)
    weights[-1][0, -3:] = 1e6 * np.array([1, -2, 1])
    names = [[*layer, *["relu"] * 3] for layer in network.activations]
    return Network(weights, biases, names, network.head)


def case(seed, most_inputs):
    """Return a network, the forms (d, 1 + columns) of a set, its ball, unknowns, and scores."""
    rng = np.random.default_rng(seed)
    d, ball = int(rng.integers(1, most_inputs + 1)), int(rng.integers(0, 4))
    head = [None, None, "softmax", "argmax"][rng.integers(4)]
    network = mixed_network(rng, d, int(rng.integers(2, 11)), head, int(rng.integers(1, 40)))
    if seed % 3 == 0:
        smooth = [rng.choice(["tanh", "sigmoid"], len(b)).tolist() for b in network.biases[:-1]]
        network = Network(network.weights, network.biases, smooth, head)
    columns, rank = ball + int(rng.integers(1, 9)), rng.integers(1, d + 1)
    slant = rng.normal(size=(d, rank)) @ rng.normal(size=(rank, columns)) / (rank * columns) ** 0.5
    forms = np.column_stack([rng.normal(size=d), slant * 10 ** rng.uniform(-2.5, 0.3)])
    unknowns = np.clip(rng.normal(size=(2000, columns)) * rng.uniform(0, 3, (2000, 1)) ** 2, -1, 1)
    unknowns[:, :ball] /= np.maximum(np.linalg.norm(unknowns[:, :ball], axis=1), 1)[:, None]
    points = forms[:, 0] + unknowns @ forms[:, 1:].T
    if seed % 4 == 1 and network.activations:
        network = with_spike(network, points[0, 0])
    scores = Network(network.weights, network.biases, network.activations)(points)
    return network, forms, ball, unknowns, scores if head is None else scores - scores[:, :1]


def slack(layers, forms, lost):
    return layers.lipschitz @ (lost + 1e-15 * np.abs(forms).sum(axis=1)) + ROUNDING


@pytest.mark.parametrize("seed", SEEDS)
def test_the_second_order_form_holds_the_network(seed):
    for network, forms, ball, unknowns, scores in (case(4 * seed + i, 20) for i in range(4)):
        layers, lost = pack(network), np.zeros(len(forms))
        net, columns = second_order.laid_out(layers), unknowns.shape[1]
        net = net._replace(bends_relus=len(forms) % 2 == 0)
        room = second_order.room_for(net, columns + len(forms))
        for array in room:
            array[:] = np.nan  # nothing may be left of an earlier set
        room.forms[0, 0, : len(forms)] = forms[:, 0]
        k = enclose(net, room, forms[:, 1:].copy(), ball, lost)
        centre, error, low, high = room.results[:, :4].T
        plane = centre + unknowns @ room.spans[:k, :columns].T @ room.results[:, 4 : 4 + k].T
        margin = slack(layers, forms, lost)
        assert np.isfinite(error).all() and (np.abs(scores - plane) <= error + margin).all()
        assert ((low - margin <= scores) & (scores <= high + margin)).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_the_tiles_hold_the_network_whichever_were_there_before(seed, monkeypatch):
    monkeypatch.setattr(atlas, "_NUMBERS_KEPT", 0)  # so that they are forgotten now and then
    (network, forms, ball, unknowns, scores), rng = case(seed, 4), np.random.default_rng(seed)
    layers, d, lost = pack(network), len(forms), np.zeros(len(forms))
    net, basis = second_order.laid_out(layers), 40 * np.linalg.qr(rng.normal(size=(d, d)))[0]
    frame = np.zeros(scores.shape[1]), rng.normal(size=d), basis * rng.uniform(1, 3, (d, 1))
    most, no_regions = int(rng.choice([2, 16, 300])), (np.zeros(0), np.zeros((0, 1, 1)))
    tiles = atlas.atlas_for(net, forms.shape[1], most, frame, *no_regions)
    room, found = second_order.room_for(net, d), []
    for others in (0, 1, 6):
        for _ in range(others):
            cover(tiles, net, room, forms * rng.uniform(0, 1.5, forms.shape), ball, lost)
        assert cover(tiles, net, room, forms, ball, lost) > 0
        found.append(tiles.found.copy())
    assert np.array_equal(found[0], found[1]) and np.array_equal(found[0], found[2])
    y = tiles.places[:, 0] + unknowns @ tiles.places[:, 1 : forms.shape[1]].T
    distance = np.abs(scores - tiles.found[:, 0] - y @ tiles.found[:, 6:].T)
    assert np.isfinite(tiles.found[:, 1]).all()
    assert (distance <= tiles.found[:, 1] + slack(layers, forms, lost)).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_regions_distance_holds_whatever_is_aimed_at_and_finds_a_spike(seed):
    (network, forms, _, unknowns, _), rng = case(seed, 3), np.random.default_rng(seed)
    d, net = len(forms), regions.bent(second_order.laid_out(pack(network)))
    origin, basis = rng.normal(size=d), 30 * np.linalg.qr(rng.normal(size=(d, d)))[0]
    places = (forms[:, 0] + unknowns @ forms[:, 1:].T - origin) @ np.linalg.inv(basis)
    box = np.column_stack([places.min(axis=0) - 1e-9, places.max(axis=0) + 1e-9])
    plane, targets, _ = aimed(net, network, origin, basis, box, 1e7)
    scores = scores_of(network, forms[:, 0] + unknowns @ forms[:, 1:].T).T
    seen = np.abs(scores - plane[:, 0] - places @ plane[:, 1:].T).max(axis=0)
    for aim, most in ((targets, 2000), (0 * targets, 100), (targets * np.nan, 100)):
        tiling = regions.Tiling(net, origin, basis, box, plane)
        shares = [tiling.distance(aim, most, index, 2) for index in range(4)]
        assert (seen <= np.max(shares, axis=0) + 1e-7).all() and np.isfinite(shares).all()
