"""From cvxpy's constraints to cone systems."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, ExpCone, Inequality, NonNeg, Zero

from smc_engine.arrays import Array
from smc_engine.errors import InputError
from smc_engine.oracles.cone_system import (
    EXPONENTIAL,
    LINEAR,
    SECOND_ORDER,
    SEMIDEFINITE,
    ZERO,
    ConeSystem,
    Indices,
)
from smc_engine.theories.convex.internals import (
    AffAtom,
    Atom,
    CoeffExtractor,
    Dcp2Cone,
    InverseData,
    own_domain,
)

_SYMMETRIC = ("symmetric", "PSD", "NSD")
_CONVEX_ATTRIBUTES = {"nonneg", "nonpos", "pos", "neg", "bounds", *_SYMMETRIC}
_EXPANDED = set(Dcp2Cone().cone_canon_methods)  # Some affine atoms are among them.


def describe(thing: object) -> str:
    try:
        text = " ".join(str(thing).split())
    except RecursionError:
        return "a deeply nested expression"
    return text if len(text) <= 80 else text[:77] + "..."


class Columns:
    """Gives each entry of each variable a column, in cvxpy's order, which is Fortran's.

    Mirrored entries of a symmetric variable share theirs.
    """

    def __init__(self) -> None:
        self.width = 0
        self._own: dict[int, Indices] = {}

    def fresh(self, count: int) -> Indices:
        self.width += count
        return np.arange(self.width - count, self.width)

    def of(self, variable: cp.Variable) -> Indices:
        if variable.id not in self._own:
            check_variable(variable)
            numbers = np.arange(variable.size).reshape(variable.shape, order="F")
            if any(variable.attributes[name] for name in _SYMMETRIC):
                lesser = np.minimum(numbers, numbers.swapaxes(-1, -2))
                numbers = np.unique(lesser, return_inverse=True)[1].reshape(variable.shape)
            self._own[variable.id] = self.fresh(numbers.max(initial=-1) + 1)[numbers.ravel("F")]
        return self._own[variable.id]

    def assign(self, variables: Iterable[cp.Variable], point: Array) -> None:
        """Put `point` (width,) into the variables' `value`."""
        for variable in variables:
            variable.save_value(point[self.of(variable)].reshape(variable.shape, order="F"))

    def affine(self, expressions: Sequence[cp.Expression]) -> ConeSystem:
        """The inequalities that say that no entry of the expressions is negative."""
        problem = cp.Problem(cp.Minimize(0), [Zero(expression) for expression in expressions])
        backend = "CPP" if problem._supports_cpp() and problem._max_ndim() <= 2 else "SCIPY"
        tensor = CoeffExtractor(InverseData(problem), backend).affine(list(expressions)).tocsc()
        count = sum(expression.size for expression in expressions)
        local, rows = np.divmod(tensor.indices.astype(np.intp), count)
        # The constants are the last column. Entries that fall together are added up.
        columns = np.concatenate([*map(self.of, problem.variables()), [-1]])[local]
        keys, places = np.unique((columns + 1) * count + rows, return_inverse=True)
        values, rows, columns = np.bincount(places, tensor.data), keys % count, keys // count - 1
        h, linear = np.zeros(count), (columns >= 0) & (values != 0)
        h[rows[columns < 0]] = values[columns < 0]
        layout = np.full(count, LINEAR), np.zeros(count, np.intp)
        return ConeSystem(rows[linear], columns[linear], values[linear].astype(float), h, *layout)

    def cone_system(self, constraint: cp.Constraint) -> tuple[ConeSystem, bool]:
        """The constraint in conic form, and whether that took further variables."""
        try:
            return self._cone_system(constraint)
        except (InputError, RecursionError, MemoryError, Warning):
            raise
        except Exception as error:  # cvxpy has no one error for what it cannot do.
            raise InputError(
                f"cvxpy cannot write {describe(constraint)} as cones: {describe(repr(error))}"
            ) from error

    def _cone_system(self, constraint: cp.Constraint) -> tuple[ConeSystem, bool]:
        check_leaves(constraint)
        if not constraint.is_dcp():
            raise InputError(f"{describe(constraint)} is not convex: {_why_not_convex(constraint)}")
        parts, added = [constraint], []
        if not is_plain(constraint):
            conic, _ = Dcp2Cone().apply(cp.Problem(cp.Minimize(0), parts))
            own = {variable.id for variable in constraint.variables()}
            added = [variable for variable in conic.variables() if variable.id not in own]
            parts = conic.constraints + [bound for variable in added for bound in variable.domain]
        expressions, layouts = zip(*(_rows_of(part, constraint) for part in parts), strict=True)
        entries = self.affine([expression for group in expressions for expression in group])
        return _without_infinities(_arranged(entries, layouts), constraint), bool(added)


def is_plain(item: cp.Constraint | cp.Expression) -> bool:
    """Whether its coefficients can be read off without rewriting any atom."""
    return all(issubclass(atom, AffAtom) and atom not in _EXPANDED for atom in item.atoms())


def domain_of(node: object) -> list[Any]:
    """The constraints under which an atom is defined, without those of its arguments."""
    return own_domain(node) if isinstance(node, Atom) else []


def check_leaves(item: cp.Constraint | cp.Expression) -> None:
    """Refuse parameters, complex numbers and variables that are more than bounded reals."""
    if parameters := item.parameters():
        raise InputError(
            f"{describe(item)} has the parameter {parameters[0].name()}, which could change "
            f"behind the solver's back; use its value"
        )
    if any(constant.is_complex() for constant in item.constants()):
        raise InputError(f"{describe(item)} has complex numbers, which are not supported")
    for variable in item.variables():
        check_variable(variable)


def check_variable(variable: cp.Variable) -> None:
    for attribute, value in variable.attributes.items():
        if value is not None and value is not False and attribute not in _CONVEX_ATTRIBUTES:
            advice = "; use a Bool" if attribute == "boolean" else ""
            raise InputError(
                f"the variable {variable.name()} is {attribute}, which is not supported{advice}"
            )


def _why_not_convex(constraint: cp.Constraint) -> str:
    curvatures = [side.curvature.lower() for side in constraint.args]
    if isinstance(constraint, Inequality):
        rule = "the smaller side must be convex and the larger concave"
    else:
        rule = "every side must be affine"
    return f"by the DCP rules {rule}, but their curvatures are {' and '.join(curvatures)}"


Layout = tuple[int, Indices]  # A kind, and (cones, size): where each cone's entries are.


def _rows_of(part: Any, whole: cp.Constraint) -> tuple[list[cp.Expression], Layout]:
    if isinstance(part, Equality | Zero | Inequality | NonNeg):
        expression = -part.expr if isinstance(part, Inequality) else part.expr
        kind = ZERO if isinstance(part, Equality | Zero) else LINEAR
        return [expression], (kind, np.arange(expression.size)[:, None])
    if isinstance(part, ExpCone):
        return part.args, (EXPONENTIAL, np.arange(3 * part.args[0].size).reshape(3, -1).T)
    if isinstance(part, SOC) and part.args[1].ndim <= 2:
        heads, tails = part.args
        entries = heads.size + np.arange(tails.size)
        by_rows = part.axis == 1 and tails.ndim == 2
        entries = entries.reshape(-1, heads.size).T if by_rows else entries.reshape(heads.size, -1)
        return part.args, (SECOND_ORDER, np.column_stack((np.arange(heads.size), entries)))
    if isinstance(part, PSD) and part.args[0].ndim == 2:  # As in cvxpy, on the symmetric part.
        matrix = part.args[0]
        entries = ((matrix + matrix.T) / 2)[np.tril_indices(matrix.shape[0])]
        return [entries], (SEMIDEFINITE, np.arange(entries.size)[None])
    raise InputError(
        f"{describe(whole)} needs a {type(part).__name__} cone; "
        f"only linear, second-order, exponential and single semidefinite cones are supported"
    )


def _arranged(entries: ConeSystem, layouts: Sequence[Layout]) -> ConeSystem:
    """Bring the rows of each cone together."""
    starts = np.cumsum([0, *(cones.size for _, cones in layouts)])
    order = np.concatenate([c.ravel() + s for (_, c), s in zip(layouts, starts, strict=False)])
    kinds = np.repeat([kind for kind, _ in layouts], np.diff(starts))
    places = np.concatenate([np.arange(cones.size) % cones.shape[1] for _, cones in layouts])
    rows = np.argsort(order)[entries.rows]
    return ConeSystem(rows, entries.columns, entries.values, entries.h[order], kinds, places)


def _without_infinities(system: ConeSystem, constraint: cp.Constraint) -> ConeSystem:
    """Drop rows such as x <= inf, which solvers mistake, and refuse all else that is not finite."""
    idle = (system.kinds == LINEAR) & (system.h == np.inf)
    if idle.any():
        system = system.select(~idle)
    if not (np.isfinite(system.h).all() and np.isfinite(system.values).all()):
        raise InputError(f"{describe(constraint)} has a NaN or a misplaced infinity")
    return system
