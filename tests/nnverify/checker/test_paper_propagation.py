import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import ndtr

import nnverify as nv
from nnverify.certificates.partition import Partition
from nnverify.checker import Checker
from nnverify.checker.paper import round_of
from nnverify.checker.paper.merging import merge_targets
from nnverify.checker.paper.propagation import naive_sum, normalized_sum, propagate
from tests.support.problems import random_walk

NO_GAPS = np.zeros((0, 0), np.uint8)


def merged(bounds, values, gaps, p=0.1):
    targets = np.arange(len(bounds), dtype=np.int32)
    return merge_targets(targets, np.array(bounds), np.array(values), np.uint8(gaps), 1, p)


@pytest.mark.parametrize("seed", range(20))
def test_normalisation_solves_its_linear_program(seed):
    random = np.random.default_rng(seed)
    bounds, values = random.random(8) * random.random(), random.random(8)
    best = -linprog(-values, [np.ones(8)], [1], bounds=[(0, b) for b in bounds]).fun
    assert normalized_sum(bounds, values) == pytest.approx(best)
    assert naive_sum(bounds, values) == pytest.approx(bounds @ values)


def test_a_pair_merges_to_the_bound_of_proposition_2():
    assert merged([0.5, 0.6], [1.0, 0.9], 1 - np.eye(2)) == pytest.approx([0.7, 0])


def test_each_further_member_of_a_group_adds_its_own_p():
    bounds = merged([0.5, 0.6, 0.4], [1.0, 1.0, 1.0], 1 - np.eye(3))
    assert bounds == pytest.approx([0.8, 0, 0])


def test_a_target_joins_a_group_only_if_it_is_apart_from_every_member():
    gaps = [[0, 1, 1], [1, 0, 0], [1, 0, 0]]
    assert merged([0.5, 0.5, 0.5], [1.0, 1.0, 1.0], gaps) == pytest.approx([0.6, 0, 0.5])


def test_a_merge_that_would_raise_the_sum_is_left_out():
    assert merged([0.5, 0.6], [1.0, 0.01], 1 - np.eye(2)) == pytest.approx([0.5, 0.6])


def test_the_sum_weighs_the_targets_values_and_is_capped_at_one():
    starts, targets = np.array([0, 2, 4]), np.int32([0, 1, 1, 0])
    bounds, values = np.array([0.1, 0.2, 1.0, 0.9]), np.array([1.0, 0.5])
    result = propagate(starts, targets, bounds, values, False, NO_GAPS, np.empty(0))
    assert result == pytest.approx([0.2, 1.0])


@pytest.mark.parametrize("seed", range(10))
def test_merged_rows_bound_the_true_expectation_at_every_mean(seed):
    random, std = np.random.default_rng(seed), 0.3
    problem = random_walk(1, noise=nv.Noise(std=std))
    graph = round_of(Checker(problem, 1), Partition("facets", (10,), 1e-7)).graph
    low, high = graph.queries.nodes.boxes[1:, 0].T
    means = np.linspace(-4.2, 4.2, 2000)[:, None]
    masses = ndtr((high - means) / std) - ndtr((low - means) / std)
    values = np.append(1.0, random.random(len(low)) * (random.random(len(low)) < 0.4))
    targets, margins = np.arange(1, len(values), dtype=np.int32), np.array([0.5, 1, 2, 4.5])
    row = np.array([0, len(low)]), targets, masses.max(axis=0), values, True
    (bound,) = propagate(*row, graph.gap_levels(margins), ndtr(-margins))
    assert (masses @ values[1:]).max() <= bound <= propagate(*row, NO_GAPS, np.empty(0))[0]
