"""Collects linear rows by the literal that switches them on, and lays them out for the kernels."""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import chain

import numpy as np

from smc_engine.theories.linear.state import Demands, Forms, Indices

Form = tuple[tuple[int, float], ...]  # (column, non-zero factor), sorted by column.
_TAME = 1e80  # The kernels' error bounds assume that products of such numbers cannot underflow.


def code_of(literal: int) -> int:
    return 2 * literal if literal >= 0 else 1 - 2 * literal


def literal_of(code: int) -> int:
    return -(code >> 1) if code & 1 else code >> 1


class Rows:
    """Rows whose forms differ only by a sign or a power of two limit the same quantity."""

    def __init__(self) -> None:
        self.sums: dict[tuple[Form, int], int] = {}
        self.complete = True  # No row had to be left out.
        # By code: the slot, limit and weight of each row. The slots of sums count down from -1.
        self._demands: dict[int, list[tuple[int, float, float]]] = {}
        self._scaled: dict[tuple[Form, int], tuple[int, float]] = {}

    def require(self, literal: int, form: Form, low: float, high: float, name: int = 0) -> None:
        """low <= form <= high while `literal` holds.

        Forms that were rounded from different ones must have different names.
        """
        demands = self._demands.setdefault(code_of(literal), [])
        if len(form) == 1:
            quantity, scale = form[0]
            if high == math.inf and abs(scale) == 1 and abs(low) < _TAME:  # The commonest case.
                demands.append((2 * quantity + (scale < 0), -low, 1.0))
                return
        elif form:
            quantity, scale = self._scaled.get((form, name)) or self._sum(form, name)
        elif low <= 0 <= high:
            return
        else:  # Any two limits that cross will do.
            quantity, scale, low, high = 0, 1.0, 1.0, -1.0
        if scale < 0:
            scale, low, high = -scale, -high, -low
        for slot, limit in ((2 * quantity, -low), (2 * quantity + 1, high)):
            if limit == math.inf:
                continue
            if not (1 / _TAME < scale < _TAME and limit > -_TAME):
                self.complete = False
                continue
            scaled = limit / scale
            if scale != 1 and limit and (math.frexp(scale)[0] != 0.5 or abs(limit) < 1 / _TAME):
                scaled = math.nextafter(scaled, math.inf)  # Up, so that no solution is lost.
            demands.append((slot, scaled, scale if scale > 1 else 1.0))

    def forget(self, literal: int) -> None:
        self._demands.pop(code_of(literal), None)

    def _sum(self, form: Form, name: int) -> tuple[int, float]:
        """The sum's number, counting down from -1, and its scale. That is 0 if it is untamed."""
        sizes = [abs(factor) for _, factor in form]
        if not 1 / _TAME < min(sizes) <= max(sizes) < min(_TAME, _TAME * min(sizes)):
            return 0, 0.0
        scale = math.copysign(math.ldexp(0.5, math.frexp(max(sizes))[1]), form[0][1])
        unit = form if scale == 1 else tuple([(column, f / scale) for column, f in form])
        self._scaled[form, name] = found = (
            ~self.sums.setdefault((unit, name), len(self.sums)),
            scale,
        )
        return found

    def forms(self, width: int) -> Forms:
        rows = [((column, 1.0),) for column in range(width)] + [form for form, _ in self.sums]
        flat = np.fromiter(chain.from_iterable(chain.from_iterable(rows)), float)
        lengths, quantities = np.fromiter(map(len, rows), np.intp), np.arange(len(rows))
        ends = np.cumsum(lengths)
        members = np.insert(flat[::2].astype(np.intp), ends, quantities)
        owners = np.repeat(quantities, lengths + 1)[2 * width :]
        used = members[2 * width :]
        return Forms(
            starts_of(lengths + 1),
            members,
            np.insert(flat[1::2], ends, -1.0),
            starts_of(np.bincount(used, minlength=len(rows))),
            owners[np.argsort(used, kind="stable")],
        )

    def demands(self, width: int, codes: int) -> Demands:
        """`codes` exceeds every code that the kernels will meet."""
        order = sorted(self._demands)
        lists = list(map(self._demands.__getitem__, order))
        flat = np.fromiter(chain.from_iterable(chain.from_iterable(lists)), float)
        lengths = np.zeros(codes, np.intp)
        lengths[order] = list(map(len, lists))
        slots = flat[::3].astype(np.intp)
        slots = np.where(slots < 0, 2 * (width + ~(slots >> 1)) + (slots & 1), slots)
        return Demands(starts_of(lengths), slots, flat[1::3].copy(), flat[2::3].copy())


def starts_of(lengths: Iterable[int]) -> Indices:
    return np.concatenate(([0], np.cumsum(np.asarray(lengths, np.intp))))
