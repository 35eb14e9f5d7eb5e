"""Random formulas with their own evaluation in numpy, and random networks."""

import numpy as np

from smc_engine.network import ACTIVATIONS, Network

NUMPY = {
    **{
        name: getattr(np, name)
        for name in ["sin", "cos", "tan", "tanh", "exp", "abs", "sign", "hypot", "sqrt", "pi"]
    },
    "atan": np.arctan,
    "atan2": lambda y, x: np.arctan2(y + 0.0, x + 0.0),
    "log": lambda x: np.log(np.where(x > 0, x, np.nan)),
    "min": np.minimum,
    "max": np.maximum,
    "clip": np.clip,
    "where": np.where,
}
TOTAL = [
    *("sin({})", "cos({})", "atan({})", "tanh({})", "exp(-({})**2)", "abs({})", "sign({})"),
    *("({})**3", "clip({}, -0.5, 0.75)", "sqrt(abs({}))", "log(1 + ({})**2)", "tan(tanh({}))"),
    *("({}) * ({})", "{} + 0.7 * ({})", "{} - ({})", "({}) / (2 + sin({}))", "atan2({}, {})"),
    *("hypot({}, {})", "min({}, {})", "max({}, {})"),
]
PARTIAL = ["sqrt({})", "log({})", "1 / ({})", "tan({})", "({})**1.5"]


def random_formula(rng, names, depth, partial=False):
    if depth == 0:
        return f"({rng.uniform(0.3, 1.5):.2f} * {rng.choice(names)} + {rng.normal(0, 0.4):.2f})"
    if rng.random() < 0.12:  # numpy would turn an undefined condition into False
        sign, branches = rng.choice(["<=", "<", ">=", ">"]), (depth - 1, depth - 1)
        parts = [random_formula(rng, names, d, partial) for d in branches]
        tested = random_formula(rng, names, 0)
        return f"where({tested} {sign} {rng.normal(0, 0.3):.2f}, {parts[0]}, {parts[1]})"
    pattern = rng.choice(PARTIAL if partial and rng.random() < 0.2 else TOTAL)
    depths = [depth - 1, int(rng.integers(depth))][: pattern.count("{}")]
    return pattern.format(*(random_formula(rng, names, d, partial) for d in depths))


def evaluated(formula, **values):
    with np.errstate(all="ignore"):
        return eval(formula, {"__builtins__": {}}, NUMPY | values)


def mixed_network(rng, inputs, outputs, head=None, width=5):
    widths = [inputs, *[width] * int(rng.integers(0, 4)), outputs]
    pairs = list(zip(widths[1:], widths, strict=False))
    choices = [["relu"], [rng.choice(list(ACTIVATIONS))], list(ACTIVATIONS)][rng.integers(3)]
    return Network(
        [rng.normal(0, 1.2 / np.sqrt(i), (o, i)) for o, i in pairs],
        [rng.normal(0, 0.3, o) for o, _ in pairs],
        [rng.choice(choices, w).tolist() for w in widths[1:-1]],
        head,
    )
