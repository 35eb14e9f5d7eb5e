"""Random 3-SAT, written as a ReLU network on the unit cube."""

from typing import NamedTuple

import numpy as np
from pysat.solvers import Minisat22

from smc_engine.network import Network

CLAUSES_PER_VARIABLE = 4.3  # where half of the formulas are sat, and they are hardest


class Formula(NamedTuple):
    """Clauses of three literals, each a variable from 1 on or its negative."""

    variables: int
    clauses: list[list[int]]

    @staticmethod
    def random(variables: int, seed: int) -> "Formula":
        rng = np.random.default_rng([variables, seed])
        clauses = [
            ((rng.choice(variables, 3, replace=False) + 1) * rng.choice([-1, 1], 3)).tolist()
            for _ in range(round(CLAUSES_PER_VARIABLE * variables))
        ]
        return Formula(variables, clauses)

    def answer(self) -> str:
        """What MiniSat says of the clauses themselves."""
        with Minisat22(bootstrap_with=self.clauses) as solver:
            return "sat" if solver.solve() else "unsat"

    def holds(self, point: list[float]) -> bool:
        """Whether the point is a corner of the cube at which every clause is true."""
        true = {i if x == 1 else -i for i, x in enumerate(point, 1)}
        return set(point) <= {0, 1} and all(map(true.intersection, self.clauses))

    def network(self) -> Network:
        """Its outputs sum what the clauses lack, and min(x, 1 - x). Both are 0 at a solution only.

        A clause lacks relu(1 - its literals' sum), and min(x, 1 - x) = relu(x) - relu(2 x - 1).
        """
        n, literals = self.variables, np.array(self.clauses)
        lacks = np.zeros((len(literals), n))
        np.put_along_axis(lacks, np.abs(literals) - 1, -np.sign(literals), axis=1)
        hidden = np.vstack([lacks, np.eye(n), 2 * np.eye(n)])
        bias = np.concatenate([1 - (literals < 0).sum(axis=1), np.zeros(n), -np.ones(n)])
        sums = np.repeat([[1.0, 0.0, 0.0], [0.0, 1.0, -1.0]], [len(lacks), n, n], axis=1)
        return Network([hidden, sums], [bias, np.zeros(2)])

    def vnnlib(self) -> str:
        """The property that the network's outputs are both at most 0."""
        inputs, outputs = [f"X_{i}" for i in range(self.variables)], ["Y_0", "Y_1"]
        lines = [f"(declare-const {name} Real)" for name in inputs + outputs]
        lines += [f"(assert (and (>= {name} 0) (<= {name} 1)))" for name in inputs]
        return "\n".join(lines + [f"(assert (<= {name} 0))" for name in outputs])
