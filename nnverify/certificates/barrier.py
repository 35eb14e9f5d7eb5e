"""The certificate of the barrier method: quadratics, and how to prove each one's inequality."""

import json
import math
import operator
from dataclasses import dataclass, fields, is_dataclass
from types import NoneType
from typing import Any, ClassVar, Self, get_args, get_origin

import numpy as np
from numpy.typing import NDArray

from nnverify.certificates.base import Arrays, Certificate
from smc_engine.arrays import Array

MOST_STEPS = 5000  # that a barrier speaks of. The rounding of a sum of terms is allowed for so many


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates y, with x = origin + basis @ y."""

    origin: Array
    basis: Array

    def points(self, places: Array) -> Array:
        return self.origin + places @ self.basis.T

    def places(self, points: Array) -> Array:
        return (points - self.origin) @ np.linalg.inv(self.basis).T


@dataclass(frozen=True, eq=False)
class Quadratic:
    """q(x) = v[0] + |v[1:]|² / 2, with v = offsets + rows @ (x - centre). It is convex by its form.

    The floats are taken as exact: they define q.
    """

    centre: Array  # (d,)
    rows: Array  # (1 + d, d)
    offsets: Array  # (1 + d,)

    @classmethod
    def within(cls, frame: Frame, constant: float, slope: Array, root: Array) -> Self:
        """About constant + slope·y + |root @ y|² / 2, in the coordinates y of `frame`."""
        rows = np.vstack([slope, root]) @ np.linalg.inv(frame.basis)
        return cls(frame.origin, rows, np.append(constant, np.zeros(len(root))))

    def __call__(self, points: Array) -> Array:
        values = self.offsets + (points - self.centre) @ self.rows.T
        return values[:, 0] + np.einsum("ij,ij->i", values[:, 1:], values[:, 1:]) / 2


@dataclass(frozen=True, eq=False)
class Proof:
    """Claims that an inequality holds with this `excess` over max(q, `floor`), and says how."""

    floor: float
    excess: float  # -inf claims that no state counts
    frame: Frame  # of the boxes
    splits: NDArray[np.int8]  # for each box, breadth first: the axis to halve, or -1 for a leaf


@dataclass(frozen=True, eq=False)
class Link:
    """One step of an induction: a quadratic, before the excess of its proof is applied to it."""

    q: Quadratic
    proof: Proof
    hull: Frame | None = None  # its unit ball has the shape to put around several tube sections


@dataclass(frozen=True, eq=False)
class Separation:
    """The tube misses a hazard at a step: there multipliers·G is positive."""

    hazard: int
    step: int
    multipliers: Array
    proof: Proof


@dataclass(frozen=True, eq=False)
class Chain:
    """Terms for a hazard at some steps. Link 0 is above -multipliers·G; link j is j steps back."""

    hazard: int
    steps: tuple[int, ...]
    multipliers: Array
    links: tuple[Link, ...]
    repeat: Proof | None = None  # that the last link steps back to itself, for any later steps


@dataclass(frozen=True, eq=False)
class Barrier:
    """An upper bound for all states, made to be small on `box` (n, 2)."""

    box: Array
    last: int  # the last step to cover
    goal: tuple[int, ...] = ()  # the numbers of a goal and its convex part, to be in at that step
    invariant: Array | None = None  # a box (d, 2) that runs seldom leave
    start: Quadratic | None = None  # the tube's section at step 0
    tube: tuple[Link, ...] = ()  # its later sections
    separations: tuple[Separation, ...] = ()
    chains: tuple[Chain, ...] = ()


@dataclass(frozen=True, eq=False)
class Barriers(Certificate):
    """Saved as `layout`, which holds JSON with the fields above, and the pools `numbers`, `splits`.

    In the JSON an array is its place in its pool, followed by its shape.
    """

    kind: ClassVar[str] = "barrier"

    barriers: tuple[Barrier, ...]

    def describe(self) -> str:
        links = sum(len(b.tube) + sum(len(c.links) for c in b.chains) for b in self.barriers)
        return (
            f"Exponential supermartingales: {links:,} quadratics, each with an inequality over one "
            "step that is proven by branch and bound."
        )

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        numbers, splits = bytearray(), bytearray()

        def stored(value: Any) -> Any:
            if not isinstance(value, np.ndarray):
                return vars(value) if is_dataclass(value) else value.item()
            pool = splits if value.dtype == np.int8 else numbers
            pool += value.tobytes()
            return [len(pool) // value.itemsize - value.size, *value.shape]

        layout = json.dumps(self.barriers, default=stored).encode()
        return {
            "layout": np.frombuffer(layout, dtype=np.uint8),
            "numbers": np.frombuffer(numbers),
            "splits": np.frombuffer(splits, dtype=np.int8),
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        def restored(kind: Any, value: Any) -> Any:
            if NoneType in get_args(kind):
                return None if value is None else restored(get_args(kind)[0], value)
            if get_origin(kind) is tuple:
                return tuple(restored(get_args(kind)[0], each) for each in value)
            if isinstance(kind, type) and is_dataclass(kind):
                return kind(*(restored(each.type, value[each.name]) for each in fields(kind)))
            if kind in (int, float):
                return operator.index(value) if kind is int else float(value)
            (first, *shape), pool = value, "numbers" if kind == Array else "splits"
            entries = arrays[pool][first : first + math.prod(shape)]
            return entries.reshape(shape).astype(float if kind == Array else np.int8)

        return cls(restored(tuple[Barrier, ...], json.loads(arrays["layout"].tobytes())))
