from dataclasses import replace

import numpy as np
import pytest

import nnverify as nv
from benchmarks.harness import WrongAnswer
from benchmarks.reference import Reference
from tests.support.small_loops import forgetful


@pytest.mark.parametrize("std", [0.5, 4.0])
def test_the_bounds_of_another_problem_are_caught(std):
    problem = forgetful(2.0, [1.5])
    reference = Reference.of(problem)
    reference.check(nv.verify(problem, "imc", cells=4, workers=1))
    with pytest.raises(WrongAnswer):
        reference.check(nv.verify(forgetful(2.0, [std]), "imc", cells=4, workers=1))


def test_the_certified_share_is_of_the_truly_safe_states():
    reference = Reference.of(forgetful(0.0, [1.0], threshold=0.1))
    upper = np.array([0.05, 0.2, 0.2, 0.9])
    assert reference.certified(upper) == 1 / 4
    assert replace(reference, probabilities=np.array([0, 0, 0.15, 0.8])).certified(upper) == 1 / 2
