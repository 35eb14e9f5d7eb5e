"""Colours, labels and legends that all plots share."""

from __future__ import annotations

import math
from collections.abc import Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator

from nnverify.model.problem import Problem

# From the palette of Okabe and Ito, whose colours stay apart under every common colour blindness.
BLUE, SKY, GREEN, ORANGE, VERMILION = "#0072b2", "#56b4e9", "#009e73", "#e69f00", "#d55e00"
INK, GREY, PALE = "#1f2933", "#9aa5b1", "#eef1f4"

# Labels are plain Unicode: starting mathtext's parser takes longer than drawing a figure.
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


_LONGEST_NAME = 28


def axis_name(problem: Problem, axis: int) -> str:
    name = problem.system.states[axis]
    if name == f"x{axis}":
        return name.translate(_LOWERED)
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot()


def mark_decades(axis: Axis, low: float, high: float) -> None:
    """Put up to eight ticks on a logarithmic axis, at powers of ten."""
    first, last = math.floor(math.log10(high)), math.ceil(math.log10(low) - 1e-9)
    exponents = range(first, last - 1, -((first - last) // 8 + 1))
    axis.set_major_locator(FixedLocator([10.0**exponent for exponent in exponents]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: power_of_ten(value)))
    axis.set_minor_locator(NullLocator())


def power_of_ten(value: float) -> str:
    exponent = round(math.log10(value))
    return "10" + str(exponent).translate(_RAISED) if exponent else "1"


def legend_below(ax: Axes, handles: Sequence[Artist], columns: int = 3) -> None:
    """Set the legend under the axis label, where it hides nothing."""
    if handles:
        ax.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=3.5,
            ncols=columns,
            columnspacing=1.2,
            handlelength=1.5,
            frameon=False,
        )
