"""What a solver tells its user."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from smc_engine.arrays import Array
from smc_engine.errors import InputError
from smc_engine.formula import Bool
from smc_engine.guards import public
from smc_engine.outcome import Statistics, Status
from smc_engine.theories.convex.canonical import describe


@dataclass(frozen=True, eq=False)
class Answer:
    """Sat with a model, unsat with a `core` of names, or unknown with a `reason`.

    `answer[b]` is the value of a Bool, and `answer[e]` that of a cvxpy expression. From
    `minimize`, `objective` is the model's value and no model has less than `lower_bound`; if they
    are further apart than was asked, `reason` says why. `maximize` gives `upper_bound` instead.
    """

    status: Status
    reason: str = ""
    core: tuple[str, ...] = ()
    objective: float | None = None
    lower_bound: float | None = None
    statistics: Statistics = field(default_factory=Statistics)
    upper_bound: float | None = None
    _booleans: dict[Bool, bool] = field(default_factory=dict, repr=False)
    _reals: dict[int, Array] = field(default_factory=dict, repr=False)  # By the variable's id.

    @public
    def __getitem__(self, key: Bool | cp.Expression) -> Any:
        if self.status is not Status.SAT:
            raise InputError(f"the answer is {self.status}, so it has no model")
        if isinstance(key, Bool) and key in self._booleans:
            return self._booleans[key]
        if not isinstance(key, cp.Expression) or any(
            variable.id not in self._reals for variable in key.variables()
        ):
            raise InputError(
                f"{describe(key)} is not a Bool or an expression that the solver knows"
            )
        values = {
            id(variable): cp.Constant(self._reals[variable.id]) for variable in key.variables()
        }
        value = np.array((values[id(key)] if id(key) in values else key.tree_copy(values)).value)
        return value if value.ndim else float(value)

    def __bool__(self) -> bool:
        raise InputError("an answer may be unknown, so it is not true or false: read its status")
