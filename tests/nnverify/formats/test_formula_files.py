"""Problem files with formulas: what they mean, how they may be saved, and what is refused."""

import json
import math
import re
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binomtest

import nnverify as nv
from nnverify.formats.stored_problem import fingerprint
from nnverify.model.initial import initial_set
from tests.support.commands import nnverify

LOOPS = Path(__file__).resolve().parents[4] / "shared" / "loops"
TEXT = """\
[dynamics]
states = ["angle", "Speed"]
controls = ["torque"]
next = ["angle + dt * v", "v"]

[let]
v = "Speed + dt * (sin(angle) + power * torque) + gust"
dt = 0.1

[random]
gust = { uniform = [-0.1, 0.3] }
power = { values = [0, 1], probabilities = [0.25, 0.75] }

[sensor]
reads = ["angle^2", "Speed"]

[controller]
file = "policy.npz"

[domain]
box = [[-2, 2], [-inf, inf]]

[[obstacle]]
where = ["hypot(angle - 1, Speed) <= 0.5", "Speed >= 0"]

[[goal]]
where = "angle / 3 <= -0.5"
steps = [2, inf]

[[initial]]
box = [[0, 0.2], [0, 0.1]]

[[initial]]
box = [[-1, -0.9], [0, 0]]

[property]
horizon = inf
threshold = 0.05
"""


@pytest.fixture
def load(tmp_path):
    np.savez(tmp_path / "policy.npz", W0=[[-1.0, -2.0]], b0=[0.0])

    def load(text=TEXT, name="loop.toml", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return nv.load_problem(tmp_path / name)

    return load


def test_the_file_means_what_it_says(load):
    problem = load()
    speed = 0.3 + 0.1 * (math.sin(0.5) + 0.75 * (-0.25 - 0.6)) + 0.1
    np.testing.assert_allclose(problem.mean([[0.5, 0.3]]), [[0.5 + 0.1 * speed, speed]])
    assert problem.is_unsafe([[1, 0.5], [1, -0.1], [0, 1e9], [2.1, 0]]).tolist() == [1, 0, 0, 1]
    assert [problem.is_goal([[-1.5, 0]], step)[0] for step in (1, 2, 10**6)] == [0, 1, 1]
    assert initial_set(problem).middle.tolist() == [0.1, 0.05]
    assert fingerprint(replace(problem, name="copy")) == fingerprint(problem)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("space", [" ", "\t", "\u00a0", "  "])
def test_it_reads_the_same_however_it_is_saved(load, encoding, ending, space):
    other = load(TEXT.replace(" ", space).replace("\n", ending), "other.toml", encoding)
    assert fingerprint(other) == fingerprint(load())


def test_json_spells_infinity_as_text(load):
    text = re.sub(r"(-?)Infinity", r'"\1inf"', json.dumps(tomllib.loads(TEXT)))
    assert fingerprint(load(text, "loop.json")) == fingerprint(load())


FAULTS = [
    (
        "dt * v",
        "dt * speed",
        "dynamics.next[0]: column 14: unknown name 'speed'; did you mean 'Speed'",
    ),
    ("dt = 0.1", 'dt = "v / 2"', "is defined by itself, in the cycle"),
    ('v", "v"]', 'v"]', "dynamics.next: has 1 formulas for 2 states"),
    ("0.25, 0.75", "0.25, 0.7", "random.power.probabilities: must sum to 1, but sum to 0.95"),
    ("[-0.1, 0.3]", "[0.3, -0.1]", "random.gust.uniform: expected [low, high] in rising order"),
    ("uniform", "unifrom", "random.gust.unifrom: unknown key; did you mean 'uniform'"),
    ('"angle^2"', '"torque"', "sensor.reads[0]: column 1: torque cannot be used here"),
    ('"angle^2", ', "", "the network takes 2 inputs, but sensor.reads has 1 formulas"),
    ('"Speed >= 0"', '"Speed"', "obstacle[0].where[1]: expected an inequality"),
    ('"Speed >= 0"', '"v >= 0"', "let.v: column 28: power cannot be used in where[1]"),
    ('["torque"]', '["angle"]', "dynamics.controls: angle is already a name in dynamics.states"),
    ('["torque"]', '["sin"]', "dynamics.controls[0]: sin is a function"),
    ("next =", "period = 1\nnext =", "dynamics.period: belongs to derivative"),
    ("next =", "derivative =", "dynamics.period: is missing"),
    ("next =", "period = 1\nsubsteps = 1e6\nderivative =", "substeps: 1000000 is over the limit"),
    ("next =", "A = [[1]]\nnext =", "dynamics: give one of A with B, next, and derivative"),
    ("[2, inf]", "[3, 2]", "goal[0].steps: the first, 3, comes after the last, 2"),
    ("[0, 0.1]]", "[0, inf]]", "initial[0]: must be bounded on axis 1"),
    ("[0, 0.1]]", "[0, 0.1]]\nsteps = [0, 1]", "initial[0].steps: only an obstacle or a goal"),
    ('npz"', 'npz"\nactions = [[1], [2]]', "actions: has 2 rows, but the network picks among 1"),
    ("[sensor]", "[[noise]]\nstd = 1\n[sensor]", "noise: is given for 1 steps"),
    ('reads = ["angle^2", "Speed"]', 'kind = "lidar"\nrays = 1', "a LiDAR needs a bounded domain"),
]


@pytest.mark.parametrize(("old", "new", "message"), FAULTS, ids=[fault[2] for fault in FAULTS])
def test_faults_name_the_file_the_field_and_the_cause(load, old, new, message):
    assert old in TEXT
    with pytest.raises(nv.InputError, match=rf"loop\.toml: .*{re.escape(message)}"):
        load(TEXT.replace(old, new, 1))


def test_methods_that_cannot_take_a_problem_name_the_cause(load, tmp_path):
    problem, box = load(), nv.Polytope.box([[0, 1], [0, 1]])
    with pytest.raises(nv.InputError, match=r"^dynamics\.next: the paper's method .*auto"):
        nv.verify(problem, "paper")
    with pytest.raises(nv.InputError, match=r"^dynamics\.next: an SNN-SMC query"):
        nv.transition_bound(problem, box, box)
    with pytest.raises(nv.InputError, match=r"^property\.horizon: an interval Markov chain"):
        nv.verify(problem, "imc")
    status, _, error = nnverify(
        "export", tmp_path / "loop.toml", "--drn", tmp_path / "a.drn", "--cells", 4, "--horizon", 3
    )
    assert status == 2 and "domain: an interval Markov chain cannot take an open domain" in error


def test_simulate_says_where_it_cuts_an_unbounded_horizon_off(load, tmp_path):
    load()
    status, out, _ = nnverify("simulate", tmp_path / "loop.toml", "--runs", 20, "--json")
    answer = json.loads(out)
    assert (status, answer["horizon"], answer["cut_off"]) == (0, "inf", 1002)
    assert answer["failures"] + answer["unfinished"] <= 20


@pytest.mark.parametrize(
    ("margin", "unsafe", "doubt"), [(-1e-4, True, True), (1e-4, False, False), (1e-17, False, True)]
)
def test_an_initial_set_beside_a_curved_obstacle(load, margin, unsafe, doubt):
    disc = nv.Shape.where(f"hypot(angle - 0.1 / 3, Speed - 1) + {margin} <= 0.9")
    problem = replace(load(), obstacles=[disc])
    initial = initial_set(problem)
    assert (initial.meets_unsafe, initial.may_meet_unsafe) == (unsafe, doubt)
    assert nv.verify(problem, horizon=0).initial_bounds() == (unsafe, doubt)


def test_a_curved_domain_is_bounded_by_its_own_box(load):
    problem = replace(load(), domain=nv.Shape.where("angle**2 + 4 * (Speed - 1)**2 <= 9"))
    excess = (problem.domain.bounds - [[-3, 3], [-0.5, 2.5]]) * [-1, 1]
    assert np.all((excess >= 0) & (excess < 0.01))


@pytest.mark.skipif(not LOOPS.is_dir(), reason="the published loops are not beside the checkout")
@pytest.mark.parametrize("name", [path.stem for path in sorted(LOOPS.glob("*.toml"))])
def test_the_published_loops_simulate_as_their_references_do(name):
    problem = nv.load_problem(LOOPS / f"{name}.toml")
    reference = json.loads((LOOPS / f"{name}.reference.json").read_text())["simulated"]
    shares = np.array(reference["failures"]) / reference["runs"]
    for index in {0, int(np.abs(shares - 0.5).argmin())}:
        failures = nv.simulate(problem, reference["states"][index], 300).failures
        chance = np.clip(shares[index], 1e-3, 1 - 1e-3)
        assert binomtest(failures, 300, chance).pvalue > 1e-4


def test_the_callers_floating_point_settings_change_nothing(load):
    def answers():
        problem = replace(load(), horizon=3, noise=nv.Noise(std=0.01))
        result = nv.verify(problem, cells=12, workers=1)
        return result.initial_bounds(), result.shares, nv.simulate(problem, [0, 0], 50)

    expected = answers()
    with np.errstate(all="raise"):
        assert answers() == expected
