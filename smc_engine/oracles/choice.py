"""Lets one piece of code run on any oracle: compiled on the dense one, as Python on the rest."""

from collections.abc import Callable
from typing import Any

from numba.extending import overload

from smc_engine.arrays import Array
from smc_engine.errors import InputError
from smc_engine.oracles import dense
from smc_engine.oracles.program import Oracle, Program


def named_oracle(name: str) -> Oracle | None:
    """The oracle that users call `name`. `None` stands for the dense one, called directly."""
    if name == "dense":
        return None
    if name == "ecos":
        from smc_engine.oracles import ecos_lp

        return ecos_lp.minimize
    raise InputError(f"oracle: expected dense or ecos, not {name!r}")


def minimize(oracle: Oracle | None, program: Program, cost: Array) -> int:
    """Hand the program to the oracle."""
    return (oracle or dense.minimize)(program, cost)


@overload(minimize, inline="always")
def _compiled_minimize(oracle, program, cost):  # type: ignore[no-untyped-def]
    return lambda oracle, program, cost: dense.minimize(program, cost)


def run(function: Callable[..., Any], oracle: Oracle | None, *arguments: Any) -> Any:
    """Call an entry point whose first argument is the oracle."""
    if oracle is None:
        return function(None, *arguments)
    return getattr(function, "py_func", function)(oracle, *arguments)
