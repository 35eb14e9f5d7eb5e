"""Bounds and verdicts in words. What is printed is as true as what was computed."""

from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

import numpy as np

from nnverify.geometry.polytope import Polytope
from nnverify.model.initial import initial_set
from nnverify.model.plant import FormulaPlant
from nnverify.model.problem import FOREVER, Problem
from nnverify.model.result import Interval, Result
from nnverify.model.working import shown_box
from smc_engine.arrays import Array

_DIGITS = 3


def upper_text(bound: float, digits: int = _DIGITS) -> str:
    """Print an upper bound, rounded up."""
    return _rounded(bound, digits, ROUND_CEILING)


def lower_text(bound: float, digits: int = _DIGITS) -> str:
    """Print a lower bound, rounded down."""
    return _rounded(bound, digits, ROUND_FLOOR)


def share_texts(result: Result) -> tuple[str, str, str]:
    """Print the shares proven safe and proven unsafe, rounded down, and the rest as undecided."""
    safe, unsafe = (int(share * 1000) for share in result.shares[:2])
    return f"{safe / 10:.1f}%", f"{unsafe / 10:.1f}%", f"{(1000 - safe - unsafe) / 10:.1f}%"


def local_sentence(result: Result) -> str:
    """Stand in for the shares, where they would seem to contradict the verdict."""
    is_local = result.verdict == "holds" or rests_on_samples(result)
    is_local = is_local and share_texts(result)[2] == "100.0%"
    return "The bounds say little about states outside the initial set." * is_local


def start_sentence(result: Result) -> str:
    """Name a state from which the property fails, if it does. A proof's goes before a sample's."""
    is_sampled = rests_on_samples(result)
    state = (result if is_sampled else result.proven).worst_state
    if result.verdict != "fails" or state is None:
        return ""
    proviso = f", {confidence_text(result)}" * is_sampled
    return f"It fails from the initial state {state_text(state)}{proviso}."


def state_text(state: Array) -> str:
    """Print a state in full, so that it can be typed in again."""
    return f"({', '.join(map(repr, state.tolist()))})"


def steps_text(steps: int) -> str:
    if steps == FOREVER:
        return "any number of steps"
    return f"{steps} step" if steps == 1 else f"{steps} steps"


def duration_text(seconds: float) -> str:
    """Print a guess, to one significant digit."""
    unit, length = ("h", 3600) if seconds >= 7200 else ("min", 60) if seconds >= 120 else ("s", 1)
    return f"{float(f'{max(seconds / length, 1):.1g}'):,.0f} {unit}"


def within_text(steps: int) -> str:
    return "at any time" if steps == FOREVER else f"within {steps_text(steps)}"


def beyond_text(problem: Problem, part: Polytope) -> str:
    """Print a half-space of the domain's outside that bounds one state; nothing for other sets."""
    if len(part.b) != 1 or len(axes := np.flatnonzero(part.A[0])) != 1:
        return ""
    factor = part.A[0, axes[0]]
    name, limit = problem.system.states[axes[0]], part.b[0] / factor + 0.0
    return f"{name} {'<' if factor > 0 else '>'} {limit:.12g}"


def box_text(names: Sequence[str], box: Array, digits: int = 12) -> str:
    """Print the axes of `box` that have an end."""
    terms = []
    for name, (low, high) in zip(names, box + 0.0, strict=True):
        start, end = f"{low:.{digits}g}", f"{high:.{digits}g}"
        if np.isfinite([low, high]).all():
            terms.append(f"{name} = {start}" if low == high else f"{name} in [{start}, {end}]")
        elif np.isfinite([low, high]).any():
            terms.append(f"{name} >= {start}" if np.isfinite(low) else f"{name} <= {end}")
    return ", ".join(terms)


def working_region_text(problem: Problem) -> str:
    return box_text(problem.system.states, shown_box(problem), digits=4)


def whole_text(problem: Problem) -> str:
    """Name what the shares are shares of."""
    is_bounded = np.isfinite(problem.domain.bounds).all()
    return "the safe set" if is_bounded else "the safe part of the working region"


def integrator_text(problem: Problem) -> str:
    plant = problem.system.plant
    assert isinstance(plant, FormulaPlant)
    substeps = f"{plant.substeps} substep{'s' * (plant.substeps > 1)}"
    return f"{plant.integrator}, {substeps} in a period of {plant.period:g}"


def flow_sentence(problem: Problem) -> str:
    """Say what the bounds are about, if the plant is a differential equation."""
    if problem.derivative is None:
        return ""
    return (
        f"The bounds are for the integrator's map ({integrator_text(problem)}) at the end of each "
        "period, not for the exact flow."
    )


def confidence_text(result: Result) -> str:
    return f"with confidence {result.confidence}"


def rests_on_samples(result: Result) -> bool:
    """Say whether the proofs alone would give another verdict."""
    return result.confidence < 1 and result.proven.verdict != result.verdict


def basis_text(result: Result) -> str:
    """Say what a decided verdict rests on, where there are sampled bounds that it might."""
    if result.confidence == 1 or result.verdict not in ("holds", "fails"):
        return ""
    return confidence_text(result) if rests_on_samples(result) else "by proof"


def verdict_text(result: Result) -> str:
    return ", ".join(filter(None, [result.verdict or "none", basis_text(result)]))


def range_text(bounds: Interval, threshold: float) -> str:
    """Print both bounds, with as many digits as it takes to bear their verdict out."""
    for digits in range(_DIGITS, 18):
        lower, upper = lower_text(bounds.lower, digits), upper_text(bounds.upper, digits)
        printed = (float(lower) > threshold, float(upper) <= threshold)
        if printed == (bounds.lower > threshold, bounds.upper <= threshold):
            break
    return lower if lower == upper else f"between {lower} and {upper}"


def verdict_sentence(result: Result) -> str:
    """State the verdict and both bounds on the initial set, and which of them are sampled."""
    proven, threshold = result.proven, result.problem.threshold
    bounds, sure = result.initial_bounds(), proven.initial_bounds()
    if proven is result or bounds is None or sure is None:
        return _verdict_sentence(result)
    confident = confidence_text(result)
    if bounds == sure:
        return f"{_verdict_sentence(proven)} That is proven: samples {confident} add nothing."
    if proven.verdict == result.verdict != "undecided":
        return (
            f"{_verdict_sentence(proven)} That is proven. Sampled bounds put it "
            f"{range_text(bounds, threshold)}, {confident}."
        )
    return (
        f"{_verdict_sentence(result, f'{confident}, ')} That rests on samples, and is no proof. "
        f"By proofs alone it is {range_text(sure, threshold)}."
    )


def _verdict_sentence(result: Result, proviso: str = "") -> str:
    bounds, threshold = result.initial_bounds(), result.problem.threshold
    chance = f"the probability of failing {within_text(result.horizon)}"
    if bounds is None:
        return (
            f"There is no initial set to give a verdict on. On {share_texts(result)[0]} of the "
            f"safe set, {chance} is proven to be at most {threshold}."
        )
    opening, relation = {
        "holds": ("The property holds", "within"),
        "fails": ("The property fails", "above"),
        "undecided": ("The property is undecided", "on either side of"),
    }[str(result.verdict)]
    return (
        f"{opening}: {proviso}from the worst initial state, {chance} is "
        f"{range_text(bounds, threshold)}, {relation} the threshold {threshold}."
        f"{_unsafe_start(result.problem)}"
    )


def _unsafe_start(problem: Problem) -> str:
    """Name the cause when the initial set is at fault, whatever the controller does."""
    initial = initial_set(problem)
    if initial is None or not initial.may_meet_unsafe:
        return ""
    if not initial.meets_unsafe:
        return " The initial set comes so close to a curved unsafe shape that it may touch it."
    open_axes = np.flatnonzero(np.isinf([r.bounds for r in initial.regions]).any(axis=(0, 2)))
    if open_axes.size:
        return f" The initial set is unbounded on axis {open_axes[0]}, so it leaves the domain."
    return " The initial set touches an obstacle or leaves the domain."


def _rounded(value: float, digits: int, direction: str) -> str:
    number = Context(prec=digits, rounding=direction).plus(Decimal(float(value))).normalize()
    return format(number, "f" if number.adjusted() >= -4 else "e")
