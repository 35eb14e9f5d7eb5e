"""Seeded random QF_LRA scripts, and their comparison with Z3."""

from __future__ import annotations

import random
from collections import Counter

from smc_engine.smtlib.script import run_script


def random_script(seed: int) -> str:
    """Few variables and tiny coefficients, so that strict and degenerate cases are common."""
    rng = random.Random(seed)
    reals = [f"x{i}" for i in range(rng.randint(1, 5))]

    def number() -> str:
        size = rng.choice(["0", "1", "1", "2", "3", "0.5", "(/ 1 3)"])
        return f"(- {size})" if rng.random() < 0.4 else size

    def term(depth: int) -> str:
        if depth and rng.random() < 0.1:
            return f"(ite {formula(depth - 1)} {term(depth - 1)} {term(depth - 1)})"
        parts = [f"(* {number()} {rng.choice(reals)})" for _ in range(rng.randint(1, 3))]
        return rng.choice(
            [number(), rng.choice(reals), f"({rng.choice('+-')} {' '.join(parts)} 1)"]
        )

    def formula(depth: int) -> str:
        kind = rng.random()
        if kind < 0.08:
            return rng.choice("pq")
        if depth == 0 or kind < 0.5:
            relation = rng.choice(["<", "<=", ">", ">=", "=", "distinct"])
            return f"({relation} {' '.join(term(depth) for _ in range(rng.choice([2, 2, 2, 3])))})"
        if kind < 0.6:
            bindings = f"({rng.choice(reals)} {term(depth - 1)}) (p {formula(depth - 1)})"
            return f"(let ({bindings}) {formula(depth - 1)})"
        name = rng.choice(["and", "or", "or", "=>", "xor", "=", "not", "ite"])
        count = {"not": 1, "ite": 3}.get(name, rng.randint(2, 3))
        return f"({name} {' '.join(formula(depth - 1) for _ in range(count))})"

    lines = [f"(declare-const {name} Real)" for name in reals]
    lines += [f"(declare-const {name} Bool)" for name in "pq"]
    lines += [f"(assert {formula(3)})" for _ in range(rng.randint(1, 6))]
    return "\n".join(lines)


def compare_with_z3(count: int) -> Counter[str]:
    """Count our answers; "wrong" counts disagreements, and models that Z3 finds false."""
    import z3

    def z3_answer(script: str) -> str:
        solver = z3.SolverFor("QF_LRA")
        solver.from_string(script)
        return str(solver.check())

    tally: Counter[str] = Counter()
    for seed in range(count):
        script = random_script(seed)
        answer, model = run_script(f"{script}(check-sat)(get-model)", f"seed {seed}")
        tally[answer] += 1
        if answer == "sat":  # The model's definitions take the place of the declarations.
            script = model[1:-1] + script[script.index("(assert") :]
        tally["wrong"] += answer != "unknown" and answer != z3_answer(script)
    return tally
