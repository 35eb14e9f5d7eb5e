"""One SNN-SMC instance, and the bound on a transition's probability that such instances give."""

from __future__ import annotations

import math
from numbers import Real

from nnverify.geometry.polytope import Polytope
from nnverify.model.features import require_snn_smc
from nnverify.model.problem import Problem
from nnverify.step.answer import Answer, first_witness
from nnverify.step.augmented import AugmentedSet, probability, quantile
from nnverify.step.encoding import compile_encoding
from nnverify.step.source import sources
from smc_engine.conflicts import reduction
from smc_engine.errors import InputError
from smc_engine.float_errors import default_float_errors
from smc_engine.oracles.choice import named_oracle
from smc_engine.theories.relu.query import start_clock


@default_float_errors
def solve_transition(
    problem: Problem,
    source: Polytope,
    target: Polytope,
    q: float,
    *,
    step: int = 0,
    time_limit: float | None = None,
    oracle: str = "dense",
    conflicts: str = "support",
    theory: str = "facets",
) -> Answer:
    """Is there a state in `source` whose next state may be in `target` with probability `q`?

    Unsat proves that no state's probability exceeds q. With `theory="facets"`, sat gives a state
    whose mean is in the target's augmented set; with `"mass"`, for a box target, one whose
    probability reaches q. `step` picks the noise. With a LiDAR, only the source's states in the
    free space count, since no others have a reading.
    """
    _check_query(problem, source, target, step, oracle, conflicts, theory)
    if not (_is_number(q) and 0 <= q <= 1):
        raise InputError(f"q: expected a probability from 0 to 1, got {q!r}")
    deadline = _start_clock(time_limit, oracle)
    if theory == "mass":
        from nnverify.step.mass import MassQuery

        return MassQuery(problem, target, step, oracle, conflicts).solve(source, float(q), deadline)
    augmented, z = AugmentedSet(target, problem.covariance(step)), quantile(float(q))
    parts = sources(problem, source, oracle, conflicts)
    return first_witness(part.solve(augmented, z, deadline) for part in parts)


@default_float_errors
def transition_bound(
    problem: Problem,
    source: Polytope,
    target: Polytope,
    precision: float = 1e-3,
    *,
    step: int = 0,
    time_limit: float | None = None,
    oracle: str = "dense",
    conflicts: str = "support",
    theory: str = "facets",
) -> float:
    """An upper bound on the probability of stepping from any state of `source` into `target`.

    It exceeds the supremum of the q at which `solve_transition` is sat by at most `precision`.
    If the time runs out or a query is unknown, it is still a bound, but may be looser.
    """
    _check_query(problem, source, target, step, oracle, conflicts, theory)
    if not (_is_number(precision) and 0 < precision < math.inf):
        raise InputError(f"precision: expected a positive number, got {precision!r}")
    deadline = _start_clock(time_limit, oracle)
    if theory == "mass":
        from nnverify.step.mass import MassQuery

        query = MassQuery(problem, target, step, oracle, conflicts)
        return query.bound(source, float(precision), deadline)

    def good_enough(z: float) -> float:
        return quantile(min(probability(z) + 0.9 * precision, 1.0))  # the rest is for rounding

    augmented = AugmentedSet(target, problem.covariance(step))
    parts = sources(problem, source, oracle, conflicts)
    floor = max((part.deepest_sample(augmented) for part in parts), default=-math.inf)
    upper = -math.inf
    for part in parts:
        bound = part.bisect(augmented, good_enough, deadline, floor)
        floor, upper = max(floor, bound.lower), max(upper, bound.upper)
    return probability(upper)


def _start_clock(time_limit: float | None, oracle: str) -> float:
    if time_limit is not None:
        compile_encoding()
    return start_clock(time_limit, oracle)


def _is_number(value: object) -> bool:
    return isinstance(value, float | Real) and not isinstance(value, bool)


def _check_query(
    problem: Problem,
    source: Polytope,
    target: Polytope,
    step: int,
    oracle: str,
    conflicts: str,
    theory: str,
) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem: expected a Problem, got {type(problem).__name__}")
    require_snn_smc(problem, "an SNN-SMC query")
    for field, polytope in ("source", source), ("target", target):
        if not isinstance(polytope, Polytope):
            raise InputError(f"{field}: expected a Polytope, got {type(polytope).__name__}")
        if polytope.dimension != problem.dimension:
            raise InputError(
                f"{field}: has {polytope.dimension} dimensions, "
                f"but the state has {problem.dimension}"
            )
    if theory not in ("facets", "mass"):
        raise InputError(f"theory: expected facets or mass, got {theory!r}")
    problem.covariance(step)
    named_oracle(oracle)
    reduction(conflicts)
