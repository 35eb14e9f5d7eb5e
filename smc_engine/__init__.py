"""A lazy Satisfiability Modulo Convex solver.

Names are imported when first used, so that a command's `--help` loads no numerical package.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from smc_engine.answer import Answer
    from smc_engine.conformance import check_theory
    from smc_engine.errors import InputError
    from smc_engine.formula import Bool, all_of, any_of, at_least, at_most, exactly, implies, maps
    from smc_engine.network import Network
    from smc_engine.outcome import Status
    from smc_engine.plugin import Conflict, Cut, Theory
    from smc_engine.solver import Solver
    from smc_engine.theory import TheoryError, Unknown

__all__ = [
    "Answer",
    "Bool",
    "Conflict",
    "Cut",
    "InputError",
    "Network",
    "Solver",
    "Status",
    "Theory",
    "TheoryError",
    "Unknown",
    "all_of",
    "any_of",
    "at_least",
    "at_most",
    "check_theory",
    "exactly",
    "implies",
    "maps",
]

_MODULES = {
    "answer": ["Answer"],
    "conformance": ["check_theory"],
    "errors": ["InputError"],
    "formula": ["Bool", "all_of", "any_of", "at_least", "at_most", "exactly", "implies", "maps"],
    "network": ["Network"],
    "outcome": ["Status"],
    "plugin": ["Conflict", "Cut", "Theory"],
    "solver": ["Solver"],
    "theory": ["TheoryError", "Unknown"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
