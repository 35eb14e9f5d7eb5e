"""Seeded small loops that mix every node, law and kind of shape, with a simulator of their own."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.stats import binom

import nnverify as nv
from tests.support.formulas import evaluated, mixed_network, random_formula

CUT_OFF = 60


def random_law(rng, discrete):
    size, kind = rng.uniform(0.05, 0.6), 3 if discrete else rng.integers(4)
    if kind == 0:
        return {"normal": [rng.normal(0, 0.1), size / 2]}
    if kind == 1:
        return {"uniform": [-size, size * rng.uniform(0.3, 1)]}
    if kind == 2:
        return {"triangular": [-size, rng.choice([0, -size, size, size / 3]), size]}
    count = rng.integers(2, 4)
    return {"values": rng.normal(0, size, count), "probabilities": rng.dirichlet(np.ones(count))}


def draw(law, rng, count):
    if "values" in law:
        return rng.choice(law["values"], count, p=law["probabilities"])
    ((kind, numbers),) = law.items()
    return getattr(rng, kind)(*numbers, count)


def random_region(rng, names, size, timed):
    """Return a shape, the formula of its margin (at most 0 inside), and its steps."""
    centre, kind = rng.uniform(-1.3, 1.3, len(names)).round(2), rng.integers(4)
    offsets = [f"({name} - {c})" for name, c in zip(names, centre, strict=True)]
    if kind == 0:
        box = np.column_stack([centre - size, centre + size])
        sides = [f"max({a} - {x}, {x} - {b})" for x, (a, b) in zip(names, box, strict=True)]
        shape, margin = nv.Shape.box(box), f"max({sides[0]}, {sides[-1]})"
        margin = f"max({margin}, {sides[len(sides) // 2]})"
    else:
        slanted = " + ".join(f"{rng.normal():.2f} * {name}" for name in names)
        bowl = " + ".join(f"{offset}**2" for offset in offsets)
        wavy = f"sqrt({bowl}) + 0.2 * sin(3 * {names[0]})"
        margin = [
            f"1.1 - ({slanted} + 0.011 * {names[0]})",
            f"{bowl} - {size}**2",
            f"{wavy} - {size}",
        ]
        margin = margin[kind - 1]
        shape = nv.Shape.where(f"{margin} <= 0")
    first = int(rng.integers(0, 4)) if timed and rng.random() < 0.6 else None
    steps = (
        (0, math.inf) if first is None else (first, [first, first + 2, math.inf][rng.integers(3)])
    )
    return (shape if first is None else shape.during(*steps)), margin, steps


@dataclass
class Case:
    problem: nv.Problem
    keywords: dict
    domain: str
    obstacles: list
    goals: list
    std: np.ndarray

    @property
    def is_discrete(self):
        return not self.std.any() and all("values" in w for w in self.keywords["random"].values())

    def step(self, states, draws):
        given, names = self.keywords, self.keywords["states"]

        def at(formulas, x, **more):
            known = dict(zip(names, x.T, strict=True)) | draws | more
            return np.column_stack([evaluated(f, **known) + 0 * x[:, 0] for f in formulas])

        readings = at(given.get("reads", names), states)
        outputs = given["controller"](np.nan_to_num(readings))
        if "actions" in given:
            head = given["controller"].head
            picks = outputs[:, 0].astype(int) if head == "argmax" else outputs.argmax(axis=1)
            outputs = given["actions"][picks]
        u = np.clip(outputs[:, 0], *given["limits"][0])
        if "next" in given:
            return at(given["next"], states, u=u)
        h, slope = given["period"] / given["substeps"], given["derivative"]
        for _ in range(given["substeps"]):
            k1 = at(slope, states, u=u)
            if given["integrator"] == "rk4":
                k2 = at(slope, states + h / 2 * k1, u=u)
                k3 = at(slope, states + h / 2 * k2, u=u)
                k1 = (k1 + 2 * k2 + 2 * k3 + at(slope, states + h * k3, u=u)) / 6
            states = states + h * k1
        return states

    def ends(self, states, step):
        """Return which states are unsafe, and which have arrived."""
        known = dict(zip(self.keywords["states"], states.T, strict=True))

        def inside(regions):
            found = [evaluated(m, **known) <= 0 for _, m, (a, b) in regions if a <= step <= b]
            return np.logical_or.reduce([np.zeros(len(states), bool), *found])

        unsafe = inside(self.obstacles) | ~(evaluated(self.domain, **known) <= 0)
        unsafe |= ~np.isfinite(states).all(axis=1)
        return unsafe, inside(self.goals) & ~unsafe

    def outcomes(self, state, steps, rng, runs):
        """Return the shares of runs that have crashed, and that have not arrived, by each step.

        With `runs` None every sequence of discrete draws is taken, and the shares are exact.
        """
        laws, states = self.keywords["random"], np.tile(state, (runs or 1, 1))
        weights, crashed, arrived = np.full(len(states), 1 / len(states)), [0.0], [0.0]
        for step in range(steps + 1):
            unsafe, home = self.ends(states, step)
            crashed.append(crashed[-1] + weights[unsafe].sum())
            arrived.append(arrived[-1] + weights[home].sum())
            states, weights = states[~unsafe & ~home], weights[~unsafe & ~home]
            if step == steps or not len(states):
                continue
            if runs:
                draws = {name: draw(law, rng, len(states)) for name, law in laws.items()}
            else:
                ways = [zip(w["values"], w["probabilities"], strict=True) for w in laws.values()]
                ways = np.array([*itertools.product(*ways)]).reshape(
                    -1 if laws else 1, len(laws), 2
                )
                draws = dict(zip(laws, np.tile(ways[:, :, 0], (len(states), 1)).T, strict=True))
                weights = np.outer(weights, ways[:, :, 1].prod(axis=1)).ravel()
                states = states.repeat(len(ways), axis=0)
            with np.errstate(all="ignore"):
                states = self.step(states, draws) + self.std * rng.normal(size=states.shape)
        return np.array(crashed[1:]), 1 - np.array(arrived[1:])


def random_case(seed):
    rng = np.random.default_rng(seed)
    names = ["x", "y", "z"][: [1, 2, 2, 1, 2, 3][seed % 6]]
    discrete, n = seed % 5 < 2, len(names)
    laws = {f"w{k}": random_law(rng, discrete) for k in range(rng.integers(0, 3))}
    std = rng.uniform(0.05, 0.4, n) * (rng.random(n) < 0.7) * (not discrete and rng.random() < 0.5)

    def formula(own):
        bend = random_formula(rng, [*names, "u", *laws], int(rng.integers(1, 3)), seed % 7 == 0)
        text = f"{rng.uniform(0.3, 0.9):.2f} * {own} + 0.3 * ({bend}) + 0.3 * u"
        text += "".join(f" + {w}" for w in laws if rng.random() < 0.6)
        return f"clip({text}, -2, 2)" if rng.random() < 0.25 else text

    given = {"states": names, "controls": ["u"], "random": laws, "limits": [[-1, 0.8]]}
    if rng.random() < 0.75:
        given["next"] = [formula(name) for name in names]
    else:
        given["derivative"] = [f"{formula(name)} - {name}" for name in names]
        given |= {"period": 0.7, "substeps": int(rng.integers(1, 3))}
        given["integrator"] = str(rng.choice(["rk4", "euler"]))
    if rng.random() < 0.4:
        given["reads"] = [random_formula(rng, [*names, *laws], 1) for _ in names]
    outputs, head = 1, None
    if rng.random() < 0.3:
        outputs, head = 3, [None, "softmax", "argmax"][rng.integers(3)]
        given["actions"] = rng.normal(size=(3, 1))
    given["controller"] = mixed_network(rng, n, outputs, head, width=4)

    timed = rng.random() < 0.35
    obstacles = [random_region(rng, names, 0.35, timed) for _ in range(rng.integers(0, 3))]
    goals = [random_region(rng, names, 0.5, timed) for _ in range(rng.integers(0, 2))]
    box = f"max(max(abs({names[0]}), abs({names[-1]})), abs({names[n // 2]})) - 2"
    ball = " + ".join(f"{name}**2" for name in names) + " - 4"
    domain, margin = [
        *[(nv.Shape.box([[-2, 2]] * n), box)] * 3,
        (nv.Shape.where(f"{ball} <= 0"), ball),
        (nv.Shape.box([[-math.inf, 1.2]], axes=[0]), "x - 1.2"),
        (None, "0 * x"),
    ][rng.integers(6)]
    starts = rng.uniform(-1, 1, (rng.integers(1, 3), n, 1)) + np.array([-0.1, 0.1])
    problem = nv.Problem(
        **given,
        noise=nv.Noise(std=std) if std.any() else None,
        domain=domain,
        obstacles=[shape for shape, _, _ in obstacles],
        goals=[shape for shape, _, _ in goals],
        initial=[nv.Shape.box(start) for start in starts],
        horizon=math.inf if rng.random() < 0.25 else int(rng.integers(1, 5)),
        threshold=[0.05, 0.05, 1e-6, 0][rng.integers(4)],
        kind="reach-avoid" if goals and rng.random() < 0.6 else "safety",
    )
    return Case(problem, given, margin, obstacles, goals, std)


def false_bounds(case, result, seed, runs=1500):
    """Yield each bound of `result` that exact enumeration or simulation contradicts."""
    problem, rng = case.problem, np.random.default_rng(seed)
    starts = [
        rng.uniform(*region.bounds.T, (2, problem.dimension)) for region in problem.initial_sets
    ]
    states = np.vstack([*starts, rng.uniform(-2, 2, (5, problem.dimension))])
    forever = problem.horizon == math.inf
    exact = case.is_discrete and not (forever and problem.random)
    steps = CUT_OFF if forever else problem.horizon
    for index, state in enumerate(states):
        crashed, late = case.outcomes(
            state, steps, rng, None if exact else runs // (1 + 3 * forever)
        )
        own = crashed if problem.kind == "safety" else late
        claims = [(k, own[k], own[k]) for k in range(min(steps, 4) + 1)]
        claims += [(math.inf, crashed[-1], late[-1])] * forever
        for k, at_least, at_most in claims:
            lower, upper = (bound[0] for bound in result.interval([state], k))
            if index < 2 * len(starts):
                upper = min(upper, result.initial_bounds(k).upper)
            count = runs // (1 + 3 * forever)
            if exact:
                wrong = upper < at_least - 1e-12 or lower > at_most + 1e-12
            else:
                too_low = binom.sf(round(at_least * count) - 1, count, upper)
                wrong = min(too_low, binom.cdf(round(at_most * count), count, lower)) < 1e-9
            if wrong or lower > upper:
                yield state, k, (lower, upper), (at_least, at_most)
