"""SNN-SMC instances against independently computed suprema, closed forms and sampling."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import nnverify as nv
from nnverify.step.augmented import probability
from nnverify.step.source import sources
from smc_engine.oracles import ecos_lp
from smc_engine.oracles.program import INFEASIBLE
from tests.support.phase_patterns import depth, pieces, random_network

box = nv.Polytope.box
INF = np.inf
UNIT = box([[0, 1], [0, 1]])


def queries(cases, name):
    for entry in json.loads((cases / f"{name}.queries.json").read_text()):
        source, target = (nv.Polytope.from_vertices(entry[key]) for key in ("source", "target"))
        yield source, target, entry


def facet_probability(problem, target, states):
    deviations = np.sqrt(np.diag(target.A @ problem.covariance() @ target.A.T))
    return norm.cdf((target.b - problem.mean(states) @ target.A.T) / deviations).min(axis=1)


@pytest.fixture(scope="module")
def shifting():
    """The mean is x + (1, 0), and the noise has standard deviation 2."""
    return nv.Problem(
        A=np.eye(2),
        B=np.eye(2),
        c=[1, 0],
        noise=nv.Noise(std=2),
        controller=nv.Network([np.eye(2), np.zeros((2, 2))], [np.zeros(2), np.zeros(2)]),
        domain=nv.Shape.box([[-10, 10], [-10, 10]]),
        horizon=2,
        threshold=0.1,
    )


@pytest.mark.parametrize(
    ("name", "options", "stride"),
    [
        ("maze-32", {}, 1),
        ("maze-192", {}, 1),
        ("maze-32", {"conflicts": "iis"}, 1),
        ("maze-32", {"conflicts": "prefix"}, 1),
        ("maze-32", {"conflicts": "trivial"}, 1),
        ("maze-32", {"oracle": "ecos", "conflicts": "iis"}, 6),
    ],
)
def test_the_maze_queries(cases, name, options, stride):
    problem = nv.load_problem(cases / f"{name}.toml")
    for source, target, entry in list(queries(cases, name))[::stride]:
        answer = nv.solve_transition(problem, source, target, entry["sat_at"], **options)
        assert answer.status == "sat"
        assert source.contains(answer.state)
        assert facet_probability(problem, target, answer.state) >= entry["sat_at"] - 1e-9
        answer = nv.solve_transition(problem, source, target, entry["unsat_at"], **options)
        assert (answer.status, answer.state) == ("unsat", None)
        assert answer.statistics.conflicts > 0


@pytest.mark.parametrize("name", ["maze-32", "maze-192"])
@pytest.mark.parametrize("precision", [0.1, 1e-3, 1e-7])
def test_the_bound_is_within_its_precision(cases, name, precision):
    problem = nv.load_problem(cases / f"{name}.toml")
    for source, target, entry in queries(cases, name):
        bound = nv.transition_bound(problem, source, target, precision)
        assert entry["supremum"] - 1e-12 <= bound <= entry["supremum"] + precision


def test_a_source_over_several_faces_gets_the_largest_of_its_parts(maze):
    source, target = box([[8, 24], [14, 28]]), box([[26, 30], [21, 25]])
    parts = [
        nv.Polytope(np.vstack([source.A, face.region.A]), np.append(source.b, face.region.b - 1e-6))
        for face in maze.faces
    ]
    bounds = [nv.transition_bound(maze, part, target, 1e-5) for part in parts]
    bound = nv.transition_bound(maze, source, target, 1e-5)
    assert len(set(bounds)) > 3
    assert bound == pytest.approx(max(bounds), abs=2e-5)
    states = np.random.default_rng(0).uniform(*source.bounds.T, (20_000, 2))
    assert bound - 0.05 < facet_probability(maze, target, states).max() <= bound
    answer = nv.solve_transition(maze, source, target, bound - 1e-3)
    assert facet_probability(maze, target, answer.state) >= bound - 1e-3 - 1e-9


def test_states_without_a_reading_do_not_count(maze):
    everywhere, target = box([[-INF, INF]] * 2), box([[-3, -1], [-3, -1]])
    assert nv.transition_bound(maze, box([[20, 25], [33, 38]]), everywhere) == 0
    bound = nv.transition_bound(maze, everywhere, target)
    assert bound == pytest.approx(nv.transition_bound(maze, box([[0, 60]] * 2), target), abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_limits_a_linear_sensor_and_correlated_noise_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    factor, source = rng.normal(size=(3, 3)), box([[-1, 1]] * 3)
    problem = nv.Problem(
        A=rng.normal(size=(3, 3)),
        B=rng.normal(size=(3, 1)),
        c=rng.normal(size=3),
        noise=nv.Noise(covariance=factor @ factor.T),
        controller=random_network(rng, (2, 4, 1)),
        limits=[[-0.5, 0.7]],
        sensor=nv.LinearSensor(rng.normal(size=(2, 3)), rng.normal(size=2)),
        domain=source,
        horizon=1,
        threshold=0.1,
    )
    target = nv.Polytope(rng.normal(size=(4, 3)), rng.normal(size=4))
    deviations = np.linalg.norm(target.A @ factor, axis=1)
    a, b = target.A / deviations[:, None], target.b / deviations
    parts = pieces(problem.control_network(problem.faces[0]), source.A, source.b)
    z = max(depth(part, a @ problem.A, a @ problem.B, b - a @ problem.c) for part in parts)
    assert -1e-9 <= nv.transition_bound(problem, source, target, 1e-5) - norm.cdf(z) <= 1e-5
    [part] = sources(problem, source)
    bound = part.bound(target, precision=0.02)
    assert z - 1e-7 <= bound.upper <= z + 0.02 + 1e-7
    assert facet_probability(problem, target, bound.witness) == pytest.approx(norm.cdf(bound.lower))
    means, image = problem.mean(rng.uniform(-1, 1, (2000, 3))), part.image_box()
    assert ((image[:, 0] <= means) & (means <= image[:, 1])).all()


@pytest.mark.parametrize("oracle", ["dense", "ecos"])
@pytest.mark.parametrize(
    ("source", "target", "z"),
    [
        (UNIT, box([[4, INF], [-INF, INF]]), -1),
        (UNIT, box([[1.5, 1.5], [0, 1]]), 0),
        (UNIT, nv.Polytope([[-1e-200, 0]], [-4e-200]), -1),
        (UNIT, nv.Polytope([[1, 0], [-1, 0]], [0.5, -2.5]), -0.5),
        (box([[1, 1], [0, 0]]), box([[0, 5], [-9, 9]]), 1),
        (nv.Polytope.from_vertices([[0, 0], [3, 1]]), box([[-9, 9], [2, 9]]), -0.5),
        (nv.Polytope([[1, 1], [-1, 0], [0, -1]], [1, 0, 0]), box([[4, 99], [-99, 99]]), -1),
    ],
)
def test_odd_shapes_against_closed_forms(shifting, source, target, z, oracle):
    def status(q):
        return nv.solve_transition(shifting, source, target, q, oracle=oracle).status

    q = norm.cdf(z)
    assert [status(p) for p in (0, q - 1e-5, q + 1e-5, 1)] == ["sat", "sat", "unsat", "unsat"]
    assert q <= nv.transition_bound(shifting, source, target, 1e-4, oracle=oracle) <= q + 1e-4


def test_empty_sources_and_extreme_targets(shifting):
    everywhere, nowhere = box([[-INF, INF]] * 2), nv.Polytope([[0, 0]], [-1])
    for empty in nv.Polytope([[1, 1], [-1, -1]], [0, -1]), nowhere:
        assert nv.solve_transition(shifting, empty, everywhere, 0).status == "unsat"
        assert nv.transition_bound(shifting, empty, everywhere) == 0
    assert nv.solve_transition(shifting, UNIT, everywhere, 1).status == "sat"
    assert nv.transition_bound(shifting, UNIT, everywhere) == 1
    assert nv.transition_bound(shifting, UNIT, nowhere) == 0
    assert 0 < nv.transition_bound(shifting, UNIT, box([[1e6, INF], [0, 1]])) <= 1e-3
    assert nv.transition_bound(shifting, UNIT, box([[-1e9, 1e9]] * 2), 1e-300) == 1


@pytest.mark.parametrize("q", [0, 0.5, 1])
def test_a_facet_without_noise_does_not_move(shifting, q):
    problem = replace(shifting, noise=nv.Noise(covariance=[[0.1, 0.1], [0.1, 0.1]]))
    for side, status in (-1.99, "sat"), (-2, "sat"), (-2.01, "unsat"):
        target = nv.Polytope([[-1, 1]], [side])
        assert nv.solve_transition(problem, UNIT, target, q).status == status
        assert nv.transition_bound(problem, UNIT, target) == (status == "sat")


def test_noisy_and_quiet_facets_together(shifting):
    problem = replace(shifting, noise=nv.Noise(std=[2, 0]))
    source = nv.Polytope.from_vertices([[0, 0], [3, 0], [0, 3]])
    bound = nv.transition_bound(problem, source, box([[4, INF], [2, 2]]), 1e-4)
    assert norm.cdf(-1) <= bound <= norm.cdf(-1) + 1e-4
    assert nv.transition_bound(problem, source, box([[0, 1], [3.5, 4]])) == 0


def test_each_step_has_its_own_noise(shifting):
    problem = replace(shifting, noise=[nv.Noise(std=2), nv.Noise(std=1)])
    bound = nv.transition_bound(problem, UNIT, box([[4, INF], [-INF, INF]]), 1e-6, step=1)
    assert bound == pytest.approx(norm.cdf(-2), abs=1e-6)


def test_a_spent_limit_or_a_lying_oracle_leaves_the_bound_valid(maze, cases, monkeypatch):
    def lying(program, cost):
        program.multipliers[:], program.point[:] = 1.0, program.box[0]
        return INFEASIBLE

    monkeypatch.setattr(ecos_lp, "minimize", lying)
    for source, target, entry in list(queries(cases, "maze-32"))[:3]:
        answer = nv.solve_transition(maze, source, target, entry["unsat_at"], time_limit=0)
        assert (answer.status, answer.reason) == ("unknown", "the time limit ran out")
        for options in {"time_limit": 0}, {"time_limit": 0.1, "oracle": "ecos"}:
            assert entry["supremum"] <= nv.transition_bound(maze, source, target, **options) <= 1
            answer = nv.solve_transition(maze, source, target, entry["sat_at"], **options)
            assert answer.status != "unsat"


def test_probabilities_round_up_and_never_underflow():
    for z in np.linspace(-45, 9, 500):
        assert max(norm.cdf(z), 5e-324) <= probability(z) <= norm.cdf(z) * (1 + 1e-8) + 1e-300


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("q", -0.1),
        ("q", np.nan),
        ("q", "0.5"),
        ("source", [[0, 1], [0, 1]]),
        ("source", box([[0, INF], [0, 1]])),
        ("target", box([[0, 1]])),
        ("problem", "maze-32.toml"),
        ("step", -1),
        ("time_limit", -1),
        ("oracle", "cplex"),
        ("conflicts", "shortest"),
        ("theory", "exact"),
        ("precision", 0),
    ],
)
def test_a_bad_argument_is_refused_by_name(shifting, field, value):
    arguments = {"problem": shifting, "source": UNIT, "target": UNIT, field: value}
    if field != "precision":
        with pytest.raises(nv.InputError, match=f"^{field}"):
            nv.solve_transition(**{"q": 0.5, **arguments})
    if field != "q":
        with pytest.raises(nv.InputError, match=f"^{field}"):
            nv.transition_bound(**arguments)


@pytest.mark.filterwarnings("error")
def test_the_largest_floats_as_sides_of_a_target(shifting):
    problem, most = replace(shifting, noise=nv.Noise(std=0.1)), np.finfo(float).max
    half, far = box([[2, most], [-most, most]]), box([[most / 2, most], [0, 1]])
    assert 0.5 <= nv.transition_bound(problem, UNIT, half) <= 0.501
    assert nv.solve_transition(problem, UNIT, half, 0.4).status == "sat"
    assert nv.solve_transition(problem, UNIT, far, 1e-300).status == "unsat"


@pytest.mark.parametrize("conflicts", ["support", "iis", "prefix", "trivial"])
def test_an_empty_augmented_set_is_seen_without_visiting_every_piece(cases, conflicts):
    problem = nv.load_problem(cases / "hover-4d.toml")
    source = box([[-2, 0], [-1, 1], [0, 2], [-1, 1]])
    slab = box([[-2, 0], [-2, 2], [0.9, 1.1], [-2, 2]])  # Its middle is 0.5 deviations deep.
    below, above = (
        nv.solve_transition(problem, source, slab, norm.cdf(z), conflicts=conflicts)
        for z in (0.49, 0.500001)
    )
    assert (below.status, above.status) == ("sat", "unsat")
    assert above.statistics.decisions < 150
