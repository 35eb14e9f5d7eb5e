"""Seeded random problems for the Solver, and their answers by brute force with other solvers."""

import itertools
import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog

import smc_engine as smc


def random_formula(rng, booleans, depth):
    """A formula, and a function that evaluates it on {Bool: bool}."""
    if depth == 0:
        boolean = booleans[rng.integers(len(booleans))]
        return (
            (boolean, lambda v: v[boolean])
            if rng.random() < 0.6
            else (~boolean, lambda v: not v[boolean])
        )
    parts, truths = zip(
        *(random_formula(rng, booleans, rng.integers(depth)) for _ in range(3)), strict=True
    )
    k = int(rng.integers(4))
    formula, rule = [
        (smc.any_of(parts), any),
        (parts[0] & parts[1] | parts[2], lambda t: (t[0] and t[1]) or t[2]),
        (~smc.all_of(parts), lambda t: not all(t)),
        (smc.implies(parts[:2], parts[2]), lambda t: t[2] or not (t[0] and t[1])),
        (smc.at_least(k, parts), lambda t: sum(t) >= k),
        (smc.at_most(k, parts), lambda t: sum(t) <= k),
        (smc.exactly(k, parts), lambda t: sum(t) == k),
    ][rng.integers(7)]
    return formula, lambda v: rule([truth(v) for truth in truths])


def random_network(rng, sizes):
    pairs = list(itertools.pairwise(sizes))
    return smc.Network(
        [rng.normal(size=(out, into)) for into, out in pairs],
        [rng.normal(size=out) / 2 for _, out in pairs],
    )


def pieces(network):
    """Each phase pattern as (A, b, W, c): where A x <= b, the network is W x + c."""
    sizes = [len(bias) for bias in network.biases[:-1]]
    for pattern in itertools.product([0.0, 1.0], repeat=sum(sizes)):
        W, c, rows = np.eye(network.inputs), np.zeros(network.inputs), []
        layers = zip(
            network.weights,
            network.biases,
            np.split(np.array(pattern), np.cumsum(sizes)),
            strict=True,
        )
        for weight, bias, on in layers:
            W, c = weight @ W, weight @ c + bias
            if len(on):
                rows.append((1 - 2 * on)[:, None] * np.column_stack((W, -c)))
                W, c = on[:, None] * W, on * c
        table = np.vstack(rows)
        yield table[:, :-1], table[:, -1], W, c


def linear_minimum(cost, rows, equations=None):
    """min cost.x over the rows [a, b], which mean a.x <= b or a.x = b; inf if there is no x."""
    rows = np.reshape(rows, (-1, len(cost) + 1))
    equal = {} if equations is None else {"A_eq": equations[:, :-1], "b_eq": equations[:, -1]}
    result = linprog(cost, rows[:, :-1], rows[:, -1], bounds=(None, None), **equal)
    return {0: result.fun, 2: np.inf, 3: -np.inf}[result.status]


def convex_minimum(objective, constraints):
    with warnings.catch_warnings(action="ignore"):
        return cp.Problem(cp.Minimize(objective), constraints).solve(solver=cp.CLARABEL)


def random_convex(rng, x):
    n = x.size
    a, centre, size = rng.normal(size=n), rng.normal(size=n) * 1.5, rng.uniform(0.5, 2)
    return [
        a @ x <= rng.normal(),
        a @ x == rng.normal(),
        cp.norm(x - centre) <= size,
        cp.norm(x - centre, 1) <= size,
        cp.sum_squares(rng.normal(size=(n, n)) @ (x - centre)) <= size,
        cp.square(x[0] - centre[0]) <= a @ x,
        cp.exp(a @ x) <= x[0] + size,
        cp.log_sum_exp(x - centre) <= size - 1,
        cp.log(x[1] - centre[1]) >= a @ x,
    ][rng.integers(9)]


@dataclass
class Mixed:
    """Random formulas over Bools, each of whose two values may imply a constraint."""

    solver: smc.Solver
    booleans: list
    truths: list
    implied: dict  # (Bool, value) -> what `make` gave beside the constraint

    @staticmethod
    def random(rng, make, count=4, **options):
        booleans = [smc.Bool(f"b{i}") for i in range(count)]
        problem = Mixed(smc.Solver(**options), booleans, [], {})
        for boolean, value in itertools.product(booleans, (True, False)):
            if rng.random() < 0.75:
                constraint, problem.implied[boolean, value] = make()
                problem.solver.add(smc.implies(boolean if value else ~boolean, constraint))
        formula, truth = random_formula(rng, booleans, 2)
        problem.solver.add(formula, [b | ~b for b in booleans])
        problem.truths.append(truth)
        return problem

    def cases(self):
        """Each assignment that meets the formulas, with what it implies."""
        for values in itertools.product((False, True), repeat=len(self.booleans)):
            assignment = dict(zip(self.booleans, values, strict=True))
            if all(truth(assignment) for truth in self.truths):
                yield (
                    values,
                    [self.implied[key] for key in assignment.items() if key in self.implied],
                )

    def enumerated(self):
        answers = list(self.solver.models(self.booleans))
        assert [answer.reason for answer in answers if answer.status != "sat"] == []
        return sorted(tuple(answer[b] for b in self.booleans) for answer in answers)
