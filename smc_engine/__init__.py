"""A lazy Satisfiability Modulo Convex solver."""

from typing import TYPE_CHECKING

from smc_engine.exports import lazy_exports

if TYPE_CHECKING:
    from smc_engine.answer import Answer as Answer
    from smc_engine.conformance import check_theory as check_theory
    from smc_engine.errors import InputError as InputError
    from smc_engine.formula import Bool as Bool
    from smc_engine.formula import all_of as all_of
    from smc_engine.formula import any_of as any_of
    from smc_engine.formula import at_least as at_least
    from smc_engine.formula import at_most as at_most
    from smc_engine.formula import exactly as exactly
    from smc_engine.formula import implies as implies
    from smc_engine.formula import maps as maps
    from smc_engine.network import Network as Network
    from smc_engine.outcome import Status as Status
    from smc_engine.plugin import Conflict as Conflict
    from smc_engine.plugin import Cut as Cut
    from smc_engine.plugin import Theory as Theory
    from smc_engine.solver import Solver as Solver
    from smc_engine.theory import TheoryError as TheoryError
    from smc_engine.theory import Unknown as Unknown
else:
    __all__, __getattr__, __dir__ = lazy_exports(__name__)
