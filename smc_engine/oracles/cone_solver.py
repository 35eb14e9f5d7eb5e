"""The adapter to ECOS, and to Clarabel where ECOS is absent. Nothing it returns is checked yet."""

from __future__ import annotations

import ctypes
import math
import signal
import threading
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse

from smc_engine.arrays import Array
from smc_engine.oracles.cone_system import triangle

Matrix = Any  # A dense array or any of scipy's sparse formats.


@dataclass(frozen=True)
class Cones:
    """The rows of a cone program, in order: non-negative, second-order, exponential, semidefinite.

    A second-order block (t, u) has |u| <= t. An exponential block (a, b, c) has
    b exp(a / b) <= c, which is cvxpy's order. A semidefinite block is the lower triangle of a
    symmetric matrix, row by row. Those blocks and the second-order ones are listed by their rows.
    """

    linear: int
    second_order: tuple[int, ...] = ()
    exponential: int = 0
    semidefinite: tuple[int, ...] = ()

    @property
    def rows(self) -> int:
        return self.linear + sum(self.second_order) + 3 * self.exponential + sum(self.semidefinite)


class Claim(Enum):
    """What the solver says. An inaccurate answer is FAILED, though its vectors may be of use."""

    OPTIMAL = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    FAILED = auto()


@dataclass(frozen=True)
class ConeAnswer:
    """A point `x`, and multipliers `z` of the cone rows and `y` of the equations.

    At an optimum c + G'z + A'y = 0. When infeasible, G'z + A'y = 0 and h.z + b.y < 0.
    """

    status: Claim
    x: Array
    z: Array
    y: Array


_ECOS_CLAIMS = {0: Claim.OPTIMAL, 1: Claim.INFEASIBLE, 2: Claim.UNBOUNDED}
_MOST_SEMIDEFINITE_STEPS = 50  # A longer run is diverging, and would end in an overflow.
_ECOS_INTERRUPTED = -4
# ECOS keeps the handler of Ctrl-C that it displaces in one global. Two solves at once would leave
# its own installed for good.
_ONE_AT_A_TIME = threading.Lock()
_CLARABEL_CLAIMS = {
    "Solved": Claim.OPTIMAL,
    "PrimalInfeasible": Claim.INFEASIBLE,
    "DualInfeasible": Claim.UNBOUNDED,
}


def solve_cone(
    c: Array, G: Matrix, h: Array, cones: Cones, A: Matrix = None, b: Array | None = None
) -> ConeAnswer:
    """Minimise c.x subject to h - G x in the cones and A x = b. All entries must be finite."""
    if b is None or len(b) == 0:
        A, b = None, np.zeros(0)
    # Copies throughout: ECOS rescales its arguments in place, and restores them only roughly.
    return _back_end()(
        np.array(c, dtype=float),
        sparse.csc_matrix(G, dtype=float, copy=True),
        np.array(h, dtype=float),
        cones,
        None if A is None else sparse.csc_matrix(A, dtype=float, copy=True),
        np.array(b, dtype=float),
    )


@cache
def _back_end() -> Callable[..., ConeAnswer]:
    return _ecos if find_spec("ecos") else solve_with_clarabel


def _ecos(c: Array, G: Matrix, h: Array, cones: Cones, A: Matrix, b: Array) -> ConeAnswer:
    import ecos

    if cones.semidefinite or G.nnz == 0 or (A is not None and A.nnz == 0):  # Beyond ECOS.
        return solve_with_clarabel(c, G, h, cones, A, b)
    order = np.arange(cones.rows)
    if cones.exponential:  # ECOS has the last two entries of such a block the other way round.
        blocks = order[-3 * cones.exponential :].reshape(-1, 3)
        blocks[:] = blocks[:, [0, 2, 1]]
        G, h = G[order].sorted_indices(), h[order]
    sizes = {"l": cones.linear, "q": list(cones.second_order), "e": cones.exponential}
    try:
        with _ONE_AT_A_TIME:
            raw = ecos.solve(c, G, h, sizes, A, None if A is None else b, verbose=False)
            caught = _ecos_interrupt_flag()()
    except RuntimeError:  # Its set-up failed.
        return ConeAnswer(Claim.FAILED, np.zeros_like(c), np.zeros_like(h), np.zeros_like(b))
    flag = raw["info"]["exitFlag"]
    if caught or flag == _ECOS_INTERRUPTED:  # ECOS catches Ctrl-C for itself: pass it on.
        signal.raise_signal(signal.SIGINT)
    return ConeAnswer(_ECOS_CLAIMS.get(flag, Claim.FAILED), raw["x"], raw["z"][order], raw["y"])


@cache
def _ecos_interrupt_flag() -> Callable[[], int]:
    """Reads whether ECOS caught Ctrl-C in its last solve, on builds that export that.

    Its exit flag does not tell when the signal comes in one of the last iterations.
    """
    import _ecos as library

    return getattr(ctypes.CDLL(library.__file__), "check_ctrlc", lambda: 0)


def solve_with_clarabel(
    c: Array, G: Matrix, h: Array, cones: Cones, A: Matrix, b: Array
) -> ConeAnswer:
    """As `solve_cone`, for matrices in CSC. It also serves as a second opinion."""
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    blocks = [
        clarabel.ZeroConeT(len(b)),
        clarabel.NonnegativeConeT(cones.linear),
        *map(clarabel.SecondOrderConeT, cones.second_order),
        *(clarabel.ExponentialConeT() for _ in range(cones.exponential)),
        *(clarabel.PSDTriangleConeT(math.isqrt(2 * count)) for count in cones.semidefinite),
    ]
    stretch = np.ones(len(h))
    if cones.semidefinite:  # Clarabel wants the entries off the diagonal times the root of 2.
        settings.chordal_decomposition_enable = False  # It gives multipliers of lower rank.
        settings.max_iter = _MOST_SEMIDEFINITE_STEPS
        off = np.concatenate([np.not_equal(*triangle(count)) for count in cones.semidefinite])
        stretch[-len(off) :] = np.sqrt(1.0 + off)
        G, h = sparse.csc_matrix(sparse.diags(stretch) @ G), stretch * h
    rows = G if A is None else sparse.vstack([A, G], format="csc")
    no_quadratic = sparse.csc_matrix((len(c), len(c)))
    try:
        raw = clarabel.DefaultSolver(no_quadratic, c, rows, np.r_[b, h], blocks, settings).solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's, as when an eigenvalue is NaN.
            raise
        return ConeAnswer(Claim.FAILED, np.zeros_like(c), np.zeros_like(h), np.zeros_like(b))
    y, z = np.split(np.array(raw.z), [len(b)])
    return ConeAnswer(
        _CLARABEL_CLAIMS.get(str(raw.status), Claim.FAILED), np.array(raw.x), stretch * z, y
    )
