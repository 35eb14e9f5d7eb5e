"""Hands the linear rows of the store's blocks to the linear theory."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from smc_engine.oracles.cone_certificate import proves_infeasible
from smc_engine.oracles.cone_system import LINEAR, ConeSystem
from smc_engine.theories.convex.block import Block
from smc_engine.theories.linear.solver import LinearSolver, Suspicion
from smc_engine.theory import Conflict


class LinearPart(LinearSolver):
    def take(self, block: Block) -> None:
        if len(block.guard) <= 1:
            literal, require = block.guard[0] if block.guard else 0, self.rows.require
            for form, constant, equation in block.rows:
                require(literal, form, -constant, -constant if equation else math.inf)

    def decide(self, literals: Sequence[int]) -> Conflict | bool:
        """As `check`. Where columns have no bounds, a certificate gets the cones' exact test."""
        found = self.check(literals)
        if not isinstance(found, Suspicion):
            return found
        layout = np.full(len(found.b), LINEAR), np.zeros(len(found.b), np.intp)
        system = ConeSystem(found.rows, found.columns, -found.factors, found.b, *layout)
        if proves_infeasible(system, found.y):
            return self.noted(found.literals)
        self.distrust()
        return False
