"""Monte Carlo simulation of the closed loop. It estimates, and proves nothing."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnverify.model.noise import square_root
from nnverify.model.problem import Problem
from smc_engine.arrays import Array, checked_array, checked_count
from smc_engine.errors import InputError

CONFIDENCE = 0.95
_BATCH = 16_384


@dataclass(frozen=True)
class Simulation:
    """How many of `runs` failed. `float(simulation)` is the estimated probability."""

    runs: int
    failures: int

    @property
    def probability(self) -> float:
        return self.failures / self.runs

    @property
    def interval(self) -> tuple[float, float]:
        """The Clopper-Pearson interval, which covers the truth 95% of the time or more."""
        from scipy.special import betaincinv

        failed, passed, tail = self.failures, self.runs - self.failures, (1 - CONFIDENCE) / 2
        return (
            float(betaincinv(failed, passed + 1, tail)) if failed else 0.0,
            float(betaincinv(failed + 1, passed, 1 - tail)) if passed else 1.0,
        )

    def __float__(self) -> float:
        return self.probability


def simulate(
    problem: Problem,
    state: ArrayLike,
    runs: int = 10_000,
    seed: int = 0,
    *,
    horizon: int | None = None,
) -> Simulation:
    """Estimate the probability of failing within `horizon` steps from `state` (n,)."""
    return Simulation(runs, int(failures_by_step(problem, state, runs, seed, horizon)[-1]))


def failures_by_step(
    problem: Problem,
    state: ArrayLike,
    runs: int,
    seed: int = 0,
    horizon: int | None = None,
    progress: Callable[[int], None] = lambda done: None,
) -> NDArray[np.int64]:
    """Return how many runs fail within k steps, for k = 0 to `horizon`."""
    start, steps = _checked_state(problem, state), problem.checked_horizon(horizon)
    random = np.random.default_rng(checked_count(seed, "seed", 0))
    failures = np.zeros(steps + 1, dtype=np.int64)
    for done in range(0, checked_count(runs, "runs", 1), _BATCH):
        progress(done)
        batch = np.tile(start, (min(_BATCH, runs - done), 1))
        for step, (_, failed) in enumerate(_run(problem, batch, steps, random)):
            failures[step] += np.count_nonzero(failed)
    return failures


def trajectories(
    problem: Problem, state: ArrayLike, runs: int, seed: int = 0, horizon: int | None = None
) -> tuple[Array, NDArray[np.bool_]]:
    """Return paths (runs, horizon + 1, n), which stay put once they end, and which of them fail."""
    starts = np.tile(_checked_state(problem, state), (runs, 1))
    steps = _run(problem, starts, problem.checked_horizon(horizon), np.random.default_rng(seed))
    states, failed = zip(*steps, strict=True)
    return np.stack(states, axis=1), failed[-1]


def _run(
    problem: Problem, states: Array, horizon: int, random: np.random.Generator
) -> Iterator[tuple[Array, NDArray[np.bool_]]]:
    """Yield the states (N, n) at each step, and which runs fail if that step is the last."""
    crashed, arrived = problem.is_unsafe(states), problem.is_goal(states)
    for step in range(horizon + 1):
        yield states, ~arrived if problem.kind == "reach-avoid" else crashed.copy()
        if step < horizon and (running := np.flatnonzero(~crashed & ~arrived)).size:
            noise = random.standard_normal((len(running), problem.dimension))
            moved = problem.mean(states[running]) + noise @ square_root(problem.covariance(step)).T
            states = states.copy()
            states[running] = moved
            crashed[running], arrived[running] = problem.is_unsafe(moved), problem.is_goal(moved)


def _checked_state(problem: Problem, state: ArrayLike) -> Array:
    point = checked_array(state, "state", None).ravel()
    if len(point) != problem.dimension:
        raise InputError(
            f"state: has {len(point)} coordinates, but the problem has {problem.dimension}"
        )
    return point
