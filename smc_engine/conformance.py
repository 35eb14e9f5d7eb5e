"""The conformance tests for plug-in theories."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smc_engine.arrays import Array, checked_count
from smc_engine.float_errors import default_float_errors
from smc_engine.formula import Formula
from smc_engine.plugin import Conflict, Cut, Ruling, Theory, consult, exclusions, fault
from smc_engine.solver import Solver
from smc_engine.theories.convex.replay import TOLERANCE, violation


@dataclass
class _Trial:
    theory: Theory
    active: frozenset[Formula]
    values: list[Array]

    def enter(self) -> None:
        for variable, value in zip(self.theory.variables, self.values, strict=True):
            variable.save_value(value.copy())

    def ruling(self, without: Formula | None = None) -> Ruling:
        self.enter()
        return consult(self.theory, self.active - {without})

    def __str__(self) -> str:
        point = [value.tolist() for value in self.values]
        return f"{sorted(map(str, self.active))}" + (f" at {point}" if point else "")


@default_float_errors
def check_theory(
    theory: Theory, *, box: tuple[float, float] = (-1.0, 1.0), trials: int = 100, seed: int = 0
) -> None:
    """Try `theory` on random sets of atoms and random points in `box`, for every entry alike.

    Raises a TheoryError, with the case that shows it, if the theory breaks a rule. Passing is
    evidence, not proof.
    """
    Solver().add_theory(theory)  # Checks the lists of atoms and variables.
    rng = np.random.default_rng(seed)
    cases = [_random_trial(theory, box, rng) for _ in range(checked_count(trials, "trials", 1))]
    rulings = {index: case.ruling() for index, case in enumerate(cases)}
    for index in reversed(rulings):
        if type(cases[index].ruling()) is not type(rulings[index]):
            raise fault(theory, f"changed its ruling on {cases[index]}")
    accepted = [cases[index] for index, ruling in rulings.items() if ruling is True]
    if not accepted:
        raise fault(theory, "accepted no trial, so nothing was tested: try another box")
    claims = [claim for ruling in rulings.values() for claim in _claims(ruling)]
    for case in accepted:
        _check_subsets(case)
        case.enter()
        claims += [Conflict({a, *blamed}) for a, blamed in exclusions(theory, case.active).items()]
    for case in accepted:
        for claim in claims:
            _check_survives(case, claim)
    cuts = [claim for claim in claims if isinstance(claim, Cut)]
    if cuts and not any(case.active.issuperset(cut.atoms) for cut in cuts for case in accepted):
        raise fault(
            theory,
            "accepted no trial in which the atoms of a cut were active, so no cut was tested: "
            "try another box, or more trials",
        )


def _claims(ruling: Ruling) -> Sequence[Conflict | Cut]:
    return ruling if isinstance(ruling, list) else [ruling] if isinstance(ruling, Conflict) else []


def _random_trial(theory: Theory, box: tuple[float, float], rng: np.random.Generator) -> _Trial:
    share = rng.random()
    active = frozenset(atom for atom in theory.atoms if rng.random() < share)
    values = [np.asarray(v.project(rng.uniform(*box, v.shape))) for v in theory.variables]
    return _Trial(theory, active, values)


def _check_subsets(accepted: _Trial) -> None:
    for atom in accepted.active:
        if _claims(accepted.ruling(without=atom)):
            raise fault(accepted.theory, f"accepts {accepted}, but not without {atom}")


def _check_survives(accepted: _Trial, ruling: Conflict | Cut) -> None:
    """No conflict or cut may exclude what the theory itself accepts."""
    if not accepted.active.issuperset(ruling.atoms):
        return
    if isinstance(ruling, Conflict):
        raise fault(
            accepted.theory, f"accepts {accepted}, yet calls {set(ruling.atoms)} a conflict"
        )
    accepted.enter()
    if violation(ruling.constraint) > 10 * TOLERANCE:
        raise fault(accepted.theory, f"accepts {accepted}, yet cuts it off by {ruling.constraint}")
