"""The plant: matrices, formulas for the next state, or a sampled differential equation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from gmpy2 import mpq

from nnverify.graph.builder import Builder, Value
from nnverify.graph.formula import Formula
from smc_engine.arrays import Array

INTEGRATORS = ("rk4", "euler")

Field = Callable[[Sequence[Formula], list[Value]], list[Value]]
"""Evaluates formulas at a state, under the step's controls and draws."""


@dataclass(frozen=True, eq=False)
class LinearPlant:
    A: Array
    B: Array
    c: Array

    formulas = ()

    def advance(
        self, builder: Builder, state: list[Value], controls: list[Value], _: Field
    ) -> list[Value]:
        values = [*state, *controls]
        rows = zip(self.A.tolist(), self.B.tolist(), self.c.tolist(), strict=True)
        return [builder.sum(zip(a + b, values, strict=True), c) for a, b, c in rows]


@dataclass(frozen=True, eq=False)
class FormulaPlant:
    """`formulas` give the next state, or with a `period` the state's derivative."""

    formulas: tuple[Formula, ...]
    period: float | None = None
    substeps: int = 1
    integrator: str = INTEGRATORS[0]

    def advance(
        self, builder: Builder, state: list[Value], _: list[Value], field: Field
    ) -> list[Value]:
        if self.period is None:
            return field(self.formulas, state)
        h = mpq(self.period) / self.substeps

        def moved(*slopes: tuple[object, list[Value]]) -> list[Value]:
            return [
                builder.sum([(1, x), *((weight, slope[d]) for weight, slope in slopes)])
                for d, x in enumerate(state)
            ]

        for _substep in range(self.substeps):
            first = field(self.formulas, state)
            if self.integrator == "euler":
                state = moved((h, first))
                continue
            second = field(self.formulas, moved((h / 2, first)))
            third = field(self.formulas, moved((h / 2, second)))
            fourth = field(self.formulas, moved((h, third)))
            state = moved((h / 6, first), (h / 3, second), (h / 3, third), (h / 6, fourth))
        return state


Plant = LinearPlant | FormulaPlant
