"""Monte Carlo simulation of the closed loop. It estimates, and proves nothing."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnverify.model.noise import square_root
from nnverify.model.problem import FOREVER, Problem
from smc_engine.arrays import Array, checked_array, checked_count
from smc_engine.errors import InputError
from smc_engine.float_errors import default_float_errors

CONFIDENCE = 0.95
CUT_OFF = 1_000  # steps after the last time window, for which an unbounded horizon is simulated
_BATCH = 16_384


@dataclass(frozen=True)
class Simulation:
    """How many of `runs` failed. `float(simulation)` is the estimated probability.

    Under an unbounded horizon, `unfinished` runs were still going when they were cut off. They
    count as failures for reach-avoid, and not for safety.
    """

    runs: int
    failures: int
    unfinished: int = 0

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


@default_float_errors
def simulate(
    problem: Problem,
    state: ArrayLike,
    runs: int = 10_000,
    seed: int = 0,
    *,
    horizon: float | None = None,
) -> Simulation:
    """Estimate the probability of failing within `horizon` steps from `state` (n,)."""
    return simulate_by_step(problem, state, runs, seed, horizon)[0]


def simulated_steps(problem: Problem, horizon: float | None = None) -> int:
    """Return the horizon, or for an unbounded one the step at which runs are cut off."""
    steps = problem.checked_horizon(horizon)
    return CUT_OFF + max(problem.changes, default=0) if steps == FOREVER else steps


def simulate_by_step(
    problem: Problem,
    state: ArrayLike,
    runs: int,
    seed: int = 0,
    horizon: float | None = None,
    progress: Callable[[int], None] = lambda done: None,
) -> tuple[Simulation, NDArray[np.int64]]:
    """As `simulate`, and how many runs fail within k steps, for k = 0 to `simulated_steps`."""
    start, steps = checked_state(problem, state), simulated_steps(problem, horizon)
    random = np.random.default_rng(checked_count(seed, "seed", 0))
    failures, going = np.zeros(steps + 1, dtype=np.int64), 0
    for done in range(0, checked_count(runs, "runs", 1), _BATCH):
        progress(done)
        batch = np.tile(start, (min(_BATCH, runs - done), 1))
        for step, now in enumerate(steps_of_runs(problem, batch, steps, random)):
            failures[step] += np.count_nonzero(now.failed)
        going += int(np.count_nonzero(now.running))
    unbounded = problem.checked_horizon(horizon) == FOREVER
    return Simulation(runs, int(failures[-1]), going * unbounded), failures


def failures_by_step(
    problem: Problem, state: ArrayLike, runs: int, seed: int = 0, horizon: float | None = None
) -> NDArray[np.int64]:
    return simulate_by_step(problem, state, runs, seed, horizon)[1]


def trajectories(
    problem: Problem, state: ArrayLike, runs: int, seed: int = 0, horizon: float | None = None
) -> tuple[Array, NDArray[np.bool_]]:
    """Return paths (runs, steps + 1, n), which stay put once they end, and which of them fail."""
    starts, steps = (
        np.tile(checked_state(problem, state), (runs, 1)),
        simulated_steps(problem, horizon),
    )
    moments = list(steps_of_runs(problem, starts, steps, np.random.default_rng(seed)))
    return np.stack([now.states for now in moments], axis=1), moments[-1].failed


class Moment(NamedTuple):
    states: Array  # (N, n). A run that has ended stays put; after an undefined step, where it was
    failed: NDArray[np.bool_]  # if this step is the last
    running: NDArray[np.bool_]


def steps_of_runs(
    problem: Problem, states: Array, horizon: int, random: np.random.Generator
) -> Iterator[Moment]:
    """Yield the runs from `states` (N, n) at each step from 0 to `horizon`."""
    crashed, arrived = problem.is_unsafe(states), problem.is_goal(states)
    for step in range(horizon + 1):
        going = ~crashed & ~arrived
        yield Moment(states, ~arrived if problem.property.terminal == 1 else crashed.copy(), going)
        if step < horizon and (running := np.flatnonzero(going)).size:
            normals = random.standard_normal((len(running), normals_a_step(problem)))
            moved = advance(problem, states[running], normals, step)
            defined = np.isfinite(moved).all(axis=1)
            crashed[running[~defined]] = True
            states, running, moved = states.copy(), running[defined], moved[defined]
            states[running] = moved
            crashed[running] = problem.is_unsafe(moved, step + 1)
            arrived[running] = problem.is_goal(moved, step + 1)


def normals_a_step(problem: Problem) -> int:
    return problem.dimension + len(problem.system.laws)


def advance(problem: Problem, states: Array, normals: Array, step: int) -> Array:
    """Take one step from safe `states` (N, n); a row is NaN where it is undefined.

    Standard `normals` (N, n + r) become the additive noise, and then the random variables.
    """
    root = _noise_root(problem, 0 if problem.constant_noise else step)
    noise = normals[:, : problem.dimension] @ root.T
    return problem.system.step(states, draws_of(problem, normals)) + noise


@lru_cache(maxsize=1)
def _noise_root(problem: Problem, step: int) -> Array:
    return square_root(problem.covariance(step))


def draws_of(problem: Problem, normals: Array) -> Array:
    """Return the random variables (N, r) that a step's `normals` (N, n + r) stand for."""
    draws = normals[:, problem.dimension :].copy()
    for column, law in zip(draws.T, problem.system.laws, strict=True):
        column[:] = law.from_normal(column)
    return draws


def checked_state(problem: Problem, state: ArrayLike) -> Array:
    point = checked_array(state, "state", None).ravel()
    if len(point) != problem.dimension:
        raise InputError(
            f"state: has {len(point)} coordinates, but the problem has {problem.dimension}"
        )
    return point
