"""The rule for barriers: what it accepts, near misses, and damage. NNVERIFY_LOOPS=500 runs all."""

import json
import math
import os
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
from scipy.stats import norm

import nnverify as nv
from nnverify.certificates.barrier import Barriers, Frame
from nnverify.checker import Checker
from nnverify.checker.barrier.inequality import Subdivision
from nnverify.checker.barrier.quadratic import lowered, raised
from nnverify.methods.barrier import search
from nnverify.methods.barrier.cover import TubeCover
from nnverify.parallel import Workers
from tests.support.known_loops import bounds_the_truth, known_loop, verified

box = nv.Shape.box
LOOPS = int(os.environ.get("NNVERIFY_LOOPS", 12))
STD, DRIFT = 0.05, 0.1


def walk(wall=1.35, **changes):
    """x is regulated, and y drifts: after k steps it is normal."""
    arguments = {
        "states": ["x", "y"],
        "controls": ["u"],
        "next": ["0.5 * x + 0.1 * sin(u)", f"y + {DRIFT}"],
        "controller": nv.Network([[[-1.0, 0.0]]], [[0.0]]),
        "noise": nv.Noise(std=STD),
        "obstacles": [box([[wall, 9]], axes=[1])],
        "initial": box([[-0.1, 0.1], [0, 0.02]]),
        "horizon": 6,
        "threshold": 1e-4,
    }
    return nv.Problem(**arguments | changes)


GOAL = {"goals": [box([[0.1, 9]], axes=[1])], "kind": "reach-avoid", "obstacles": [], "horizon": 9}
JITTER = {"reads": ["x + jitter", "y"], "random": {"jitter": {"normal": [0, 0.05]}}}
PROBLEMS = {
    "tube": lambda: walk(9),
    "separation": lambda: walk(obstacles=[nv.Shape.where("y**3 >= 200")]),
    "end": lambda: walk(9, goals=GOAL["goals"], noise=nv.Noise(std=0.005)),
    "chains": walk,
    "long chain": lambda: walk(3.6, horizon=22),
    "goal": lambda: walk(**GOAL),
    "draw": lambda: walk(**JITTER),
    "invariant": lambda: walk(2.1, threshold=1e-2),
}


@cache
def found(name):
    """A problem, and the barrier that the search finds for it."""
    problem = PROBLEMS[name]()
    with patch.object(search, "_FIRST_LOOK", 0 if name == "invariant" else math.inf):
        needs_chains = True if name == "invariant" else TubeCover.needs_chains
        with patch.object(TubeCover, "needs_chains", needs_chains):
            result = nv.verify(problem, "barrier", until="verdict", workers=1)
    assert result.verdict == "holds"
    return problem, result.certificates[0].barriers[-1], result.initial_bounds().upper


def checked(problem, barrier, **means):
    checker = Checker(problem, problem.horizon, **means)
    return checker.result([Barriers((barrier,))]), " ".join(checker.rejections)


@pytest.mark.parametrize(
    ("name", "has_its_part"),
    {
        "tube": lambda b: len(b.tube) == 6 and not b.chains and not b.separations,
        "separation": lambda b: b.separations,
        "end": lambda b: b.tube[-1].proof.excess == -math.inf,
        "chains": lambda b: b.tube and b.chains,
        "long chain": lambda b: any(link.hull for chain in b.chains for link in chain.links),
        "goal": lambda b: b.goal and b.chains,
        "draw": lambda b: len(b.start.centre) == 3 and b.chains,
        "invariant": lambda b: b.invariant is not None and any(c.repeat for c in b.chains),
    }.items(),
)
def test_it_accepts_and_finds_the_same_bound_afresh(name, has_its_part):
    problem, barrier, upper = found(name)
    assert has_its_part(barrier)
    (stored,) = Barriers.from_arrays(Barriers((barrier,)).to_arrays()).barriers
    with Workers(2) as threads:
        result, _ = checked(problem, stored, workers=threads)
    assert result.initial_bounds().upper == pytest.approx(upper, rel=1e-9)


def with_chain(barrier, index=0, **changes):
    chains = list(barrier.chains)
    chains[index] = replace(chains[index], **changes)
    return replace(barrier, chains=tuple(chains))


def with_base(barrier, **changes):
    base, *rest = barrier.chains[0].links
    return with_chain(barrier, links=(replace(base, **changes), *rest))


def base_of(barrier):
    return barrier.chains[0].links[0]


def shifted(q, axis):
    return replace(q, centre=q.centre + 1e-9 * np.eye(len(q.centre))[axis])


def sloped(link):
    return replace(link, q=replace(link.q, offsets=link.q.offsets + 1e-3))


def without(chains, unwanted):
    return tuple(chain for chain in chains if not unwanted(chain))


UNEVEN = [nv.Noise(std=STD * (1 - k / 99)) for k in range(22)]
NEAR_MISSES = [  # of a barrier, or of the problem
    ("tube", lambda b: replace(b, tube=b.tube[:-1]), "not covered"),
    ("tube", lambda b: replace(b, tube=b.tube[:-1], last=5), "short of the horizon"),
    ("tube", lambda b: replace(b, start=None), "cannot go on"),
    ("tube", lambda b: replace(b, last=10**12), "out of range"),
    ("tube", lambda b: replace(b, start=replace(b.start, rows=b.start.rows[:-1])), "right kind"),
    ("tube", lambda b: replace(b, start=replace(b.start, rows=0 * b.start.rows)), "out of range"),
    ("tube", {"horizon": 7}, "short of the horizon"),
    ("tube", {"obstacles": [box([[0.6, 9]], axes=[1])]}, "not covered"),
    ("tube", {"goals": [box([[8, 9]] * 2)], "kind": "reach-avoid"}, "runs arrive"),
    ("tube", {"noise": nv.Noise(std=20 * STD)}, "too steep"),
    ("tube", {"next": ["0.5 * x + 1e-9 * log(x + 0.2 + 0 * u)", "y + 0.1"]}, "no finite excess"),
    ("separation", lambda b: replace(b, separations=b.separations[1:]), "not covered"),
    ("separation", {"obstacles": [nv.Shape.where("y**3 >= 0.2")]}, "may meet a hazard"),
    ("end", lambda b: replace(b, tube=b.tube[:-1]), "not covered"),
    ("end", lambda b: replace(b, tube=(*b.tube, b.tube[-1])), "cannot go on"),
    ("chains", lambda b: replace(b, chains=b.chains[1:]), "not covered"),
    ("chains", lambda b: with_chain(b, hazard=-1), "no such"),
    ("chains", lambda b: with_chain(b, links=b.chains[0].links[:-1]), "too short"),
    ("chains", lambda b: with_chain(b, multipliers=np.ones(1)), "right kind"),
    ("chains", lambda b: with_base(b, q=lowered(base_of(b).q, 9)), "start from its hazard"),
    ("chains", lambda b: with_base(b, proof=replace(base_of(b).proof, floor=0.0)), "start from"),
    ("chains", lambda b: with_base(b, proof=replace(base_of(b).proof, excess=math.nan)), "range"),
    ("long chain", lambda b: with_chain(b, steps=(1, 1, 22)), "not in order"),
    ("long chain", lambda b: replace(b, tube=tuple(map(sloped, b.tube))), "about its centre"),
    ("long chain", {"noise": UNEVEN}, "changes with time"),
    ("goal", lambda b: replace(b, goal=(), chains=()), "runs arrive"),
    ("goal", {"goals": [GOAL["goals"][0].during(0, 2)]}, "goal does not count"),
    ("draw", lambda b: replace(b, start=shifted(b.start, 2)), "draws' means"),
    ("invariant", lambda b: replace(b, invariant=b.invariant[:, ::-1]), "flat"),
    (
        "invariant",
        lambda b: replace(b, chains=without(b.chains, lambda c: c.steps == (0,))),
        "not covered",
    ),
    ("invariant", lambda b: with_chain(b, 1, repeat=None), "too short"),
]


@pytest.mark.parametrize(("name", "change", "cause"), NEAR_MISSES)
def test_it_rejects_a_near_miss(name, change, cause):
    problem, barrier, _ = found(name)
    is_of_problem = isinstance(change, dict)
    result, rejections = checked(
        replace(problem, **change) if is_of_problem else problem,
        barrier if is_of_problem else change(barrier),
    )
    assert cause in rejections
    assert result.initial_bounds().upper == 1


def with_links(barrier, change):
    """Change each chain's links but the first."""
    chains = (replace(c, links=(c.links[0], *map(change, c.links[1:]))) for c in barrier.chains)
    return replace(barrier, chains=tuple(chains))


@pytest.mark.parametrize("claimed", [0.0, -9.0, -math.inf])
def test_a_link_that_claims_too_much_is_raised_again(claimed):
    def sunk(link):
        return replace(link, q=lowered(link.q, 4.0), proof=replace(link.proof, excess=claimed))

    problem, barrier, upper = found("chains")
    result, rejections = checked(problem, with_links(barrier, sunk))
    assert not rejections
    assert result.initial_bounds().upper > upper / 2


def test_a_section_that_claims_too_much_is_widened():
    problem, barrier, upper = found("tube")
    tube = tuple(replace(link, q=raised(link.q, 1e3)) for link in barrier.tube)
    assert checked(problem, replace(barrier, tube=tube))[0].initial_bounds().upper == upper
    near = walk(0.7)  # a tube that kept those thin sections would miss this wall
    assert "not covered" in checked(near, replace(barrier, tube=tube))[1]


def test_a_machine_that_rounds_otherwise_finds_the_same_bound():
    def nudged(link):
        frame = Frame(link.proof.frame.origin, link.proof.frame.basis * (1 + 1e-13))
        return replace(link, proof=replace(link.proof, frame=frame))

    problem, barrier, upper = found("long chain")
    other = replace(with_links(barrier, nudged), tube=tuple(map(nudged, barrier.tube)))
    assert checked(problem, other)[0].initial_bounds().upper == pytest.approx(upper, rel=1e-3)


@pytest.mark.parametrize("name", ["separation", "chains", "invariant"])
def test_a_run_proves_nothing_twice(name, monkeypatch):
    monkeypatch.setattr(Subdivision, "follow", lambda *_: pytest.fail("a proof was gone over"))
    found.__wrapped__(name)


def damaged(certificate, rng):
    """Change some numbers of its saved form, or one entry of its layout."""
    arrays = {name: array.copy() for name, array in certificate.to_arrays().items()}
    numbers, splits, kind = arrays["numbers"], arrays["splits"], rng.integers(6)
    places = rng.integers(len(numbers), size=rng.choice([1, 3, 30]))
    if kind < 2:
        numbers[places] *= 1 + rng.normal(size=len(places)) * 10 ** rng.uniform(-4, 0.5)
    elif kind == 2:
        numbers[places[0]] = rng.choice([np.nan, np.inf, 0.0, 1e99, -1e30, 1e-170, -50.0])
    elif kind == 3:
        splits[rng.integers(len(splits), size=len(places))] = rng.integers(-1, 3, len(places))
    else:
        layout = json.loads(arrays["layout"].tobytes())
        parent, key = layout, 0
        while isinstance(part := parent[key], dict | list) and part and rng.random() < 0.93:
            keys = list(part) if isinstance(part, dict) else range(len(part))
            parent, key = part, keys[rng.integers(len(keys))]
        if isinstance(part, list):
            parent[key] = [part[:-1], part[1:], part[::-1], part * 2][rng.integers(4)]
        elif isinstance(part, int):
            parent[key] = part + int(rng.choice([-1, 1, 10**9]))
        else:
            parent[key] = [None, -math.inf, -30.0, 0.0][rng.integers(4)]
        arrays["layout"] = np.frombuffer(json.dumps(layout).encode(), dtype=np.uint8)
    return Barriers.from_arrays(arrays)


@cache
def donor(seed):
    """A known loop, and the certificates that a short search finds for it."""
    problem, states, truth = known_loop(seed)
    with patch.object(search, "_MOST_WORK", (2e9,)):
        return problem, states, cache(truth), verified(problem, truth).certificates


@pytest.mark.parametrize("seed", range(LOOPS))
def test_no_damage_gives_a_false_bound(seed):
    rng, own = np.random.default_rng(seed), (0, 1, 3)[seed % 3] + 6 * (seed // 24)
    problem, states, truth, certificates = donor(own)
    assert certificates or own > 3
    for certificate in certificates * 2:
        try:
            broken = damaged(certificate, rng)
        except (KeyError, TypeError, ValueError):  # which the reader of a result reports as damage
            continue
        assert bounds_the_truth(Checker(problem, problem.horizon).result([broken]), states, truth)


@pytest.mark.parametrize("seed", range(LOOPS))
def test_no_other_problem_gets_a_false_bound(seed):
    """The wall, the drift and the noise are changed a little, all for the worse."""
    rng, name = np.random.default_rng(seed), ["chains", "draw", "invariant", "tube"][seed % 4]
    (problem, barrier, _), harm = found(name), 10 ** rng.uniform(-3, 0, 3)
    wall = problem.obstacles[0].bounds[1, 0] * (1 - 0.9 * harm[0])
    drift, std = DRIFT * (1 + harm[1]), STD * (1 + harm[2] / 2)
    other = walk(
        wall,
        next=["0.5 * x + 0.1 * sin(u)", f"y + {drift}"],
        noise=nv.Noise(std=std),
        **JITTER if name == "draw" else {},
    )
    states = np.column_stack([np.zeros(30), np.linspace(-0.5, wall - 1e-3, 30)])
    result, _ = checked(other, barrier)
    for k in (1, 3, 6):
        assert (
            result.upper(states, k) >= norm.sf(wall, states[:, 1] + k * drift, std * k**0.5)
        ).all()
