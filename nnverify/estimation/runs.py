"""A run as a function of its start and of standard normal numbers, and how near it is to failing.

A side's slack is measured in its own standard deviation at that step. So hazards of any unit, and
steps early and late, compete by how likely they are.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnverify.clock import in_time
from nnverify.estimation.faults import Faults
from nnverify.estimation.margins import JUST_SHORT, Margins, Poles
from nnverify.model.noise import square_root
from nnverify.model.problem import Problem
from nnverify.model.sensors import Lidar
from nnverify.model.simulation import advance, normals_a_step
from smc_engine.arrays import Array

Mask = NDArray[np.bool_]
Integers = NDArray[np.int64]
Normals = NDArray[np.float32]

CRASHES, PASSES, UNDEFINED, LATE = 0, -1, -2, -3  # how a run ends; a hazard's number is a crash

# Pairs of runs from one start give the deviations. An error in them favours one step over another.
_PAIRS, _PAIRS_SECONDS, _FEWEST_PAIRS = (128, 8192), 0.1, 8
_LOUDER = 2.5  # their noise is raised, to feel what rare runs do, such as a control that saturates
_START_SHARE = 1e-3  # of the spread between starts: a unit for a side that no noise reaches
_VALUES_AT_ONCE = 2**18
_LONGEST_BLOCK = 64


class Way(NamedTuple):
    """Some of the runs that fail: by this `cause`, and with a rare value drawn or with none."""

    cause: int  # CRASHES, UNDEFINED or LATE
    cells: Mask  # (hazards, steps + 1): the crashes that count
    faulty: bool
    even: bool = False  # whether a side's slack has one unit at all steps: its largest

    def weights(self, ends: "Ends") -> Array:
        """What each run counts for: 0 unless it fails first in this way."""
        counted = np.minimum(ends.cause, CRASHES) == self.cause
        if self.cause == CRASHES:
            counted[counted] = self.cells[ends.cause[counted], ends.step[counted]]
        return counted * ends.weight


class Ends(NamedTuple):
    score: Array  # at least 0 if the run fails in the way asked about, or would if it got so far
    cause: Integers
    step: Integers  # at which it ends
    nearest: Integers  # the cell that gives the score, as a flat index
    weight: Array


class _Block(NamedTuple):
    steps: Integers
    runs: Integers  # those that are still going
    states: Array  # (steps, runs, n)
    sides: Array  # (sides, steps, runs): those of the shapes, and then of the poles
    weights: Array  # (steps, runs), of the draws so far


class Runs:
    """Runs of `steps` steps, each driven by normals (steps, width)."""

    def __init__(self, problem: Problem, steps: int) -> None:
        self.problem, self.steps, self.margins = problem, steps, Margins(problem)
        used = np.arange(normals_a_step(problem)) >= problem.dimension
        for step in range(min(steps, 1) if problem.constant_noise else steps):
            used[: problem.dimension] |= square_root(problem.covariance(step)).any(axis=0)
        self._used, self.width = np.flatnonzero(used), int(used.sum())
        self.poles, self.faults = Poles(problem), Faults(problem, steps)
        self._units = np.ones((self.margins.count + len(self.poles), steps + 1, 1))
        self.length = float(steps)  # of a typical run

    @np.errstate(all="ignore")
    def calibrate(self, starts: Array, random: np.random.Generator) -> None:
        """Measure each side's deviation at each step, on runs from `starts` (N, n)."""
        pairs = int(np.clip(_PAIRS_SECONDS / (2 * self.costs[1]), *_PAIRS))
        starts = np.resize(starts, (pairs, starts.shape[1])).repeat(2, axis=0)
        normals = random.standard_normal((len(starts), self.steps, self.width), np.float32)
        normals *= _LOUDER
        going, lengths = np.ones(len(starts), dtype=bool), np.zeros(len(starts))
        units, known = np.ones(self._units.shape[:2]), np.zeros(self.steps + 1, dtype=bool)
        for steps, runs, states, sides, _ in self._blocks(starts, normals, going):
            defined = np.isfinite(states).all(axis=2)
            ended = (self.margins.depths(sides, steps) >= 0).any(axis=0) | ~defined
            alive = defined & (ended.cumsum(axis=0) - ended == 0)
            going[runs], lengths[runs] = ~ended.any(axis=0), steps[-1]
            placed = np.full((*sides.shape[:2], len(starts)), np.nan)
            placed[:, :, runs] = np.where(alive, sides, np.nan)
            one, other = placed[:, :, ::2], placed[:, :, 1::2]
            units[:, steps] = _deviation(one - other) / _LOUDER + _START_SHARE * _deviation(
                np.diff(one)
            )
            both = np.zeros((len(steps), len(starts)), dtype=bool)
            both[:, runs] = alive
            known[steps] = (both[:, ::2] & both[:, 1::2]).sum(axis=1) >= _FEWEST_PAIRS
        if not known[1:].any():  # most starts end at once
            known[:2] = True
        units = units[:, np.maximum.accumulate(np.where(known, np.arange(len(known)), 0))]
        largest = units.max(axis=1, keepdims=True)
        self._units = np.maximum(units, 1e-6 * np.where(largest > 0, largest, 1.0))[:, :, None]
        self.length = float(lengths.mean()) if self.problem.goals else float(self.steps)
        self.faults = Faults(self.problem, self.length)

    @np.errstate(all="ignore")
    def ends(self, starts: Array, normals: Normals, way: Way) -> Ends:
        """Follow the runs from `starts` (N, n). They go on past a crash, but not past a goal."""
        count, hazards = len(starts), self.margins.hazards
        score, nearest = np.full(count, -np.inf), np.zeros(count, dtype=np.int64)
        cause, last, weight = np.full(count, PASSES), np.full(count, self.steps), np.ones(count)
        going, causes = np.ones(count, dtype=bool), np.append(UNDEFINED, np.arange(hazards))
        largest = self._units.max(axis=1, keepdims=True)
        for steps, runs, states, sides, weights in self._blocks(starts, normals, going, way):
            sides /= largest[: len(sides)] if way.even else self._units[: len(sides), steps]
            depths = self.margins.depths(sides, steps)
            undefined = np.asarray(~np.isfinite(states).all(axis=2))
            depths[:, undefined] = -np.inf
            in_goal = depths[hazards:].max(axis=0, initial=-np.inf)
            arrived, across = in_goal >= 0, np.arange(len(runs))
            past = arrived.cumsum(axis=0) > arrived
            crashed = np.asarray((depths[:hazards] >= 0).any(axis=0) | undefined)
            first, open_ = (crashed | arrived).argmax(axis=0), cause[runs] == PASSES
            new = (crashed | arrived).any(axis=0) & open_
            weight[runs[open_]] = np.where(new, weights[first, across], weights[-1])[open_]
            last[runs[new]] = steps[first[new]]
            new &= crashed[first, across]
            inside = np.vstack([undefined[first, across], depths[:hazards, first, across] >= 0])
            cause[runs[new]] = causes[inside.argmax(axis=0)[new]]
            going[runs] = ~arrived.any(axis=0) & ~undefined[-1]
            if way.cause == LATE:
                # Of two runs that arrive at one step, the one that barely does is nearer to late.
                scores = np.where(
                    arrived, steps[:, None] - self.steps - 1 + 1 / (2 + in_goal), -np.inf
                )[None]
            elif way.cause == UNDEFINED:
                scores = np.minimum(np.fmax(sides[self.margins.count :], -np.inf), JUST_SHORT)
            else:
                scores = np.where(way.cells[:, steps, None], depths[:hazards], -np.inf)
            if len(scores):
                scores[:, past] = -np.inf
                cells = scores.reshape(-1, len(runs))
                best = cells.argmax(axis=0)
                better = cells[best, across] > score[runs]
                hazard, offset = np.divmod(best[better], len(steps))
                score[runs[better]] = cells[best, across][better]
                nearest[runs[better]] = hazard * (self.steps + 1) + steps[offset]
        if self.problem.property.terminal == 1:
            cause[going & (cause == PASSES)] = LATE
        if way.cause == LATE:
            score[cause != PASSES] = -np.inf
        if way.cause != CRASHES:
            score[cause == way.cause] = 0.0
        return Ends(score, cause, last, nearest, weight)

    def path(self, start: Array, normals: Normals, way: Way) -> Array:
        """Return the states (steps + 1, n) of one run."""
        blocks = self._blocks(start[None], normals[None], np.ones(1, dtype=bool), way)
        return np.concatenate([block.states[:, 0] for block in blocks])

    def in_full(self, normals: Normals, way: Way) -> Array:
        """Return one run's normals as `advance` takes them: (steps, n + r), and not tilted."""
        full = np.zeros((self.steps, normals_a_step(self.problem)))
        full[:, self._used] = normals
        self.faults.draw(full, way.faulty)
        return full

    def _blocks(
        self, starts: Array, normals: Normals, going: Mask, way: Way | None = None
    ) -> Iterator[_Block]:
        """Yield some steps at a time of the runs that the caller has left `going`."""
        problem, now, first = self.problem, starts.copy(), 0
        poles = len(self.poles) if way is None or way.cause == UNDEFINED else 0
        tilted = way is not None and way.faulty
        faulty, ratios = np.zeros(len(starts), dtype=bool), np.ones(len(starts))
        while first <= self.steps and (runs := np.flatnonzero(going)).size:
            room = _VALUES_AT_ONCE // (len(runs) * (self.margins.count + problem.dimension))
            # Steps past a goal are wasted, so with goals the blocks start short.
            length = min(room, 3 + first // 4 if problem.goals else room, _LONGEST_BLOCK)
            steps = np.arange(first, min(first + max(length, 1), self.steps + 1))
            states, state = np.empty((len(steps), len(runs), problem.dimension)), now[runs]
            beyond = np.full((poles, len(steps), len(runs)), np.nan)
            weights = np.full((len(steps), len(runs)), float(not tilted))
            draws = np.zeros((len(runs), normals_a_step(problem)))
            for step in in_time(steps.tolist()):
                if step:
                    draws[:, self._used] = normals[runs, step - 1]
                    if self.faults:
                        drawn, ratio = self.faults.draw(draws, tilted)
                        faulty[runs], ratios[runs] = faulty[runs] | drawn, ratios[runs] * ratio
                        weights[step - first] = ratios[runs] * (faulty[runs] == tilted)
                    if poles:
                        beyond[:, step - first] = self.poles.sides(state, draws)
                    state = self._advanced(state, draws, step - 1)
                states[step - first] = state
            now[runs], first = state, first + len(steps)
            sides = self.margins.sides(states)
            yield _Block(
                steps, runs, states, np.vstack([sides, beyond]) if poles else sides, weights
            )

    @np.errstate(all="ignore")
    def _advanced(self, states: Array, draws: Array, step: int) -> Array:
        if not isinstance(self.problem.sensor, Lidar):
            return advance(self.problem, states, draws, step)
        safe, moved = np.asarray(np.isfinite(states).all(axis=1)), np.full_like(states, np.nan)
        safe[safe] = ~self.problem.is_unsafe(states[safe], step)  # it reads nothing in a wall
        moved[safe] = advance(self.problem, states[safe], draws[safe], step)
        return moved

    @property
    def costs(self) -> tuple[float, float]:
        """Nominal seconds for a batch of runs, and for each run in it.

        They come from sizes and not from a clock, so that a seed always gives the same answer.
        """
        network, lidar = self.problem.controller, isinstance(self.problem.sensor, Lidar)
        operations, sides = len(self.problem.system.graph.tape.codes), self.margins.count
        neurons = sum(2 if name == "relu" else 12 for n in network.activations for name in n)
        weights = sum(weight.size for weight in network.weights)
        batch = 120 + 6 * operations + 500 * lidar
        each = 0.06 * weights + neurons + 6 * operations + 10 * sides + 1000 * lidar
        drawn = 20 * self.width * self.steps
        return 1e-6 * batch * (self.length + 1), 1e-9 * ((each + 50) * (self.length + 1) + drawn)


def _deviation(differences: Array) -> Array:
    """Return the standard deviation of a value, from the differences (..., N) of its pairs."""
    squares = differences**2
    known = np.isfinite(squares)
    return np.sqrt(np.where(known, squares, 0.0).sum(axis=-1) / (2 * known.sum(axis=-1).clip(1)))
