"""Compares each traced function with its formulas, on floats, at points where the runs go."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nnverify.graph.builder import Builder, Value
from nnverify.graph.formula import parse
from nnverify.graph.graph import Graph
from nnverify.graph.scope import Scope
from nnverify.graph.tracing import Trace, place_of
from nnverify.model.noise import square_root
from nnverify.model.property import Property
from nnverify.model.system import System
from smc_engine.arrays import Array
from smc_engine.errors import InputError

_POINTS = 64  # of each kind: in the initial set, in the domain, and on runs from each of the two
_RUNS = 16
_MOST_STEPS = 100
_OPERATIONS = 10_000  # of all steps together, which takes about 0.1 s
_NUDGES = 16
_SHARE_OF_NOISE = 0.1  # rounding of this size adds a hundredth to the variance
# What rounding may do to an input, and to an output: in double, and in single precision.
_ROUNDING = {False: (1e-14, 1e-10), True: (3e-7, 2e-6)}


class _Controls:
    """A plant whose outputs are the controls."""

    def advance(self, _: Builder, __: list[Value], controls: list[Value], ___: Any) -> list[Value]:
        return controls


@np.errstate(all="ignore")
def compare(traces: Sequence[Trace], system: System, question: Property) -> None:
    """Refuse a function that differs from its trace by more than rounding explains."""
    if not traces:
        return
    sample = _Sample(system, question)
    states = sample.states()
    inputs = sample.inputs(states)
    plant: Any = _Controls()
    controls = replace(system, plant=plant).graph(inputs)
    names = [*system.controls, *system.states, *system.random]
    columns = dict(zip(names, np.hstack([controls, inputs]).T, strict=False))
    # A discrete value often lies on a jump, so which side it takes is no matter of rounding.
    exact = {name for name, law in system.random.items() if "values" in law.table}
    exact.update(system.controls if system.actions is not None else ())
    for trace in traces:
        points = np.column_stack([columns[name] for name in trace.names])
        loose = np.array([name not in exact for name in trace.names])
        points = points[np.isfinite(points).all(axis=1)]
        gaps = _compare(trace, _graph(trace, system), points, loose)
        if trace.single and trace.field == "dynamics.next" and len(gaps):
            _check_precision(np.median(gaps, axis=0), system)


def _check_precision(gaps: Array, system: System) -> None:
    """Single precision is read as exact, which will not do where it rivals the noise."""
    stds = np.sqrt(system.covariance(0).diagonal())
    for name, gap, std in zip(system.states, gaps, stds, strict=True):
        if gap > _SHARE_OF_NOISE * std > 0:
            raise InputError(
                f"dynamics.next: float32 rounds {name} by about {gap:.2g}, which matters beside "
                f"noise of {std:.2g}; compute in float64"
            )


def _graph(trace: Trace, system: System) -> Graph:
    builder = Builder(len(trace.names))
    scope = Scope(builder, system.lets)
    scope.bind(dict(zip(trace.names, builder.inputs, strict=True)), "")
    return builder.graph([scope.value(parse(text, trace.field)) for text in trace.formulas])


def _compare(trace: Trace, graph: Graph, points: Array, loose: Array) -> Array:
    """Return the differences at the points where both are defined."""
    traced = graph(points)
    own, errors = np.full_like(traced, np.nan), {}
    with trace.watched():
        for i, point in enumerate(points):
            try:
                own[i] = trace.at(point).reshape(graph.outputs)
            except Exception as error:  # it is the user's code that runs
                errors[i] = f"raises {error!r:.200}{place_of(error)}"
    nudge, slack = _ROUNDING[trace.single]
    defined = np.asarray(np.isfinite(own).all(axis=1))
    typical = np.median(np.abs(own[defined]), axis=0) if defined.any() else 0.0
    tolerance = slack * (np.abs(own) + typical) + nudge * np.abs(points).max(axis=1)[:, None]
    agrees = (np.abs(own - traced) <= tolerance).all(axis=1)
    suspects = np.flatnonzero(np.where(defined, ~agrees, ~np.isnan(traced[:, 0])))
    shifts = nudge * loose * np.random.default_rng(0).uniform(-1, 1, (_NUDGES, len(loose)))
    for i in suspects.tolist():
        # Near a jump, a pole or a cancellation, the last digits of the point decide.
        near = np.vstack([traced[i], graph(points[i] * (1 + shifts))])
        low, high = np.fmin.reduce(near), np.fmax.reduce(near)
        within = np.abs(own[i] - (low + high) / 2) <= 2 * (high - low) + tolerance[i]
        if not (within.all() if defined[i] else np.isnan(near).any()):
            pairs = zip(trace.names, points[i].tolist(), strict=True)
            raise InputError(
                f"{trace.field}: the function differs from its trace. At "
                f"{', '.join(f'{name} = {value!r}' for name, value in pairs)} it "
                f"{errors.get(i, f'gives {own[i].tolist()}')}, but its trace gives "
                f"{traced[i].tolist()}. Look for a NaN that it drops, a test of a value's type, "
                "or a loss of digits"
            )
    return np.abs(own - traced)[defined & ~np.isnan(traced[:, 0])]


class _Sample:
    """Seeded, so that a function is accepted or refused alike on every run."""

    def __init__(self, system: System, question: Property) -> None:
        self._system, self._question, self._random = system, question, np.random.default_rng(0)
        limits = question.domain.bounds
        starts = [np.clip(r.bounds, limits[:, :1], limits[:, 1:]) for r in question.initial]
        # An open side of the domain is cut off at one width beyond the initial set.
        ends = np.hstack(starts or [limits])
        reach = (1 + np.ptp(ends, axis=1))[:, None] * [-1, 1]
        around = np.column_stack([ends.min(axis=1), ends.max(axis=1)]) + reach
        self._domain = np.where(np.isfinite(limits), limits, around)
        self._starts = np.array(starts or [self._domain])

    def states(self) -> Array:
        groups = [self._spread(self._starts), self._spread(self._domain[None])]
        return np.vstack([*groups, *map(self._visited, groups)])

    def inputs(self, states: Array) -> Array:
        """Add draws, a few of them far in the tails, and any readings of a LiDAR."""
        system, count = self._system, len(states)
        scales = self._random.choice([1.0, 1.0, 2.5], count)
        draws = [law.from_normal(self._random.normal(0, scales)) for law in system.laws]
        rays = system.graph.inputs - system.dimension - len(draws)
        readings = self._random.random((count, rays)) * np.ptp(self._domain, axis=1).max() / 2
        return np.column_stack([states, *draws, readings])

    def _spread(self, boxes: Array) -> Array:
        """The arcsine law comes close to the faces, and never lies on a special value."""
        picked = boxes[self._random.integers(len(boxes), size=_POINTS)]
        shares = self._random.beta(0.5, 0.5, picked.shape[:2])
        return self._inside(picked[..., 0] + shares * (picked[..., 1] - picked[..., 0]))

    def _inside(self, states: Array) -> Array:
        states = states[np.isfinite(states).all(axis=1)]
        return states[self._question.domain.contains(states)]

    def _visited(self, starts: Array) -> Array:
        system, states, seen = self._system, starts[:_RUNS], [starts[:0]]
        affordable = 1 + _OPERATIONS // max(len(system.graph.tape.codes), 1)
        root = square_root(system.covariance(0))
        for _ in range(min(self._question.horizon, _MOST_STEPS, affordable)):
            noise = self._random.standard_normal(states.shape) @ root.T
            states = self._inside(system.graph(self.inputs(states)) + noise)
            seen.append(states)
        return self._random.permutation(np.vstack(seen))[:_POINTS]
