"""The guard round each public function that takes the user's cvxpy expressions."""

from functools import wraps
from typing import Any, cast

from smc_engine.errors import InputError
from smc_engine.float_errors import Function, default_float_errors


def public(method: Function) -> Function:
    """As `default_float_errors`, and an expression too deep for cvxpy is an InputError."""

    @wraps(method)
    def guarded(*arguments: Any, **keywords: Any) -> Any:
        try:
            return method(*arguments, **keywords)
        except RecursionError:
            raise InputError(
                "an expression is nested too deeply for cvxpy: give some of its parts a variable "
                "and an equation of their own"
            ) from None

    return default_float_errors(cast(Function, guarded))
