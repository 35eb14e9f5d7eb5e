"""SNN-SMC instances on our oracles and conflict kinds, Marabou, Z3 and a big-M MILP on HiGHS.

Each instance is within 0.02 standard deviations of its threshold. Our time is the whole of
`solve_transition`, which keeps nothing about a source between calls. A peer gets the face's sensor
map folded into the first layer and bounds on the inputs, and only its solve call is timed.
"""

import json
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import nnverify as nv
from benchmarks.cactus import charged, draw_cactus, solved, summary
from benchmarks.harness import Bench, WrongAnswer
from benchmarks.peers.network_query import NetworkQuery, Peer, Timed
from nnverify.step.augmented import AugmentedSet, probability, quantile
from nnverify.step.faces import faces_met
from nnverify.step.source import Source

OURS = "dense, support (default)"
VARIANTS = {
    OURS: ("dense", "support"),
    **{
        f"{oracle}, {conflicts}": (oracle, conflicts)
        for oracle in ("dense", "ecos")
        for conflicts in ("iis", "prefix", "trivial")
    },
}
PEERS = {
    "Marabou": ("maraboupy", "marabou_network"),
    "Z3": ("z3", "z3_network"),
    "HiGHS big-M": ("scipy", "highs_network"),
}
_MARGIN = 0.02
_PEER_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Instance:
    """A query whose source lies on one face, and its answer."""

    problem: nv.Problem
    source: nv.Polytope
    target: nv.Polytope
    q: float
    answer: str

    def for_peers(self) -> NetworkQuery:
        problem, source = self.problem, self.source
        face = faces_met(problem, source)[0]
        facets = AugmentedSet(self.target, problem.covariance()).facets(quantile(self.q))
        rows = Source(problem, source, face).rows(*facets)
        network = problem.control_network(face)
        return NetworkQuery(network, source.bounds, source.A, source.b, [rows])


def run(bench: Bench) -> None:
    peers = [name for name, (module, _) in PEERS.items() if bench.has_peer(module)]
    instances = {path.stem: _instances(path) for path in bench.problems("maze-32", "maze-192")}
    for name in [name for name, found in instances.items() if not found]:
        bench.skip(name, "no source on one face has a target at a moderate probability")
        del instances[name]
    if not instances:
        return
    with threadpool_limits(1):
        _against_marabou(bench, instances, "Marabou" in peers)
        _all_solvers(bench, dict(islice(instances.items(), 1 if bench.quick else None)), peers)


def _against_marabou(bench: Bench, instances: dict[str, list[Instance]], marabou: bool) -> None:
    limit, rows = 2.0 if bench.quick else 10.0, []
    for name, every in instances.items():
        chosen = every[:6] if bench.quick else every
        runs = {solver: _time(solver, chosen, limit) for solver in [OURS, "Marabou"][: 1 + marabou]}
        ours = geometric_mean(charged(runs[OURS], limit))
        for solver, timed in runs.items():
            ratio = geometric_mean(charged(timed, limit)) / ours
            rows.append(
                {"problem": name, "solver": solver, **summary(timed, limit), "ratio": ratio}
            )
    bench.table("against-marabou", rows)


def _all_solvers(bench: Bench, instances: dict[str, list[Instance]], peers: list[str]) -> None:
    """On a few instances and with a short limit, because the slower solvers use all of it."""
    count, limit = (4, 0.5) if bench.quick else (10, 2.0)
    figure, rows = Figure(figsize=(2 + 5 * len(instances), 4.5), layout="constrained"), []
    panels = figure.subplots(1, len(instances), sharey=True, squeeze=False)[0]
    for axes, (name, every) in zip(panels, instances.items(), strict=True):
        runs = {solver: _time(solver, every[:count], limit) for solver in [*VARIANTS, *peers]}
        rows += [{"problem": name, "solver": s, **summary(runs[s], limit)} for s in runs]
        draw_cactus(axes, runs, limit, name)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
    bench.table("all-solvers", rows)
    bench.figure("cactus", figure)


def _time(solver: str, instances: Sequence[Instance], limit: float) -> list[Timed]:
    if solver in VARIANTS:
        _ours(instances[-1], *VARIANTS[solver], limit)  # loads the kernels
        return [_ours(instance, *VARIANTS[solver], limit) for instance in instances]
    with closing(Peer(PEERS[solver][1])) as peer:
        return [_theirs(peer, instance, limit) for instance in instances]


def _ours(instance: Instance, oracle: str, conflicts: str, limit: float) -> Timed:
    problem, source, target, q = instance.problem, instance.source, instance.target, instance.q
    start = time.perf_counter()
    answer = nv.solve_transition(
        problem, source, target, q, oracle=oracle, conflicts=conflicts, time_limit=limit
    )
    seconds = time.perf_counter() - start
    if answer.status == "unknown" or seconds > limit:
        return Timed("timeout" if seconds > limit else "unknown", seconds)
    if answer.status != instance.answer:
        raise WrongAnswer(f"{answer.status} at q = {q} with {oracle} and {conflicts}")
    if answer.state is not None:
        depth = AugmentedSet(target, problem.covariance()).depths(problem.mean(answer.state))[0]
        if not (source.contains(answer.state)[0] and depth >= quantile(q) - 1e-9):
            raise WrongAnswer(f"the witness {answer.state} at q = {q} does not replay")
    return Timed(answer.status, seconds)


def _theirs(peer: Peer, instance: Instance, limit: float) -> Timed:
    query = instance.for_peers()
    timed = peer.solve(query, limit)
    point = timed.point
    replays = point is None or query.miss(point, query.network(point)) <= _PEER_TOLERANCE
    if solved(timed) and not (timed.status == instance.answer and replays):
        return timed._replace(status="wrong")
    return timed


def _instances(path: Path) -> list[Instance]:
    """Those of NAME.queries.json beside the problem, or else seeded ones."""
    problem, listed = nv.load_problem(path), path.with_suffix(".queries.json")
    if not listed.is_file():
        return list(islice(_seeded(problem), 40))
    return [
        Instance(
            problem,
            nv.Polytope.from_vertices(entry["source"]),
            nv.Polytope.from_vertices(entry["target"]),
            entry[f"{answer}_at"],
            answer,
        )
        for entry in json.loads(listed.read_text())
        for answer in ("sat", "unsat")
    ]


def _seeded(problem: nv.Problem) -> Iterator[Instance]:
    """Boxes and targets beside their images. The thresholds are ours; the peers confirm them."""
    rng, (low, high) = np.random.default_rng(0), problem.domain.bounds.T
    deviations = np.sqrt(np.diag(problem.covariance()))
    for _ in range(1000):
        centre, radius = rng.uniform(low, high), (high - low) * rng.uniform(0.005, 0.1)
        source = nv.Polytope.box(np.column_stack([centre - radius, centre + radius]))
        faces = faces_met(problem, source)
        if len(faces) != 1 or problem.is_unsafe(centre)[0]:
            continue
        region = faces[0].region
        if (region.A @ centre + np.abs(region.A) @ radius > region.b).any():
            continue
        middle = problem.mean(centre)[0] + radius * rng.normal(size=len(low))
        reach = radius / 2 + deviations
        target = nv.Polytope.box(np.column_stack([middle - reach, middle + reach]))
        bound = Source(problem, source, faces[0]).bound(target, precision=_MARGIN / 10)
        if -4 < bound.lower <= bound.upper < 4:
            yield Instance(problem, source, target, probability(bound.lower - _MARGIN), "sat")
            yield Instance(problem, source, target, probability(bound.upper + _MARGIN), "unsat")
