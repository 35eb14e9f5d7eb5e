"""A network's proven distance from a plane on the initial box: by tiles, and by the SMC engine."""

import time
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

import nnverify as nv
import smc_engine as smc
from benchmarks.harness import Bench, WrongAnswer
from nnverify.graph.layers import pack
from nnverify.graph.regions import Tiling, bent
from nnverify.graph.second_order import laid_out
from nnverify.methods.sets.regions import aimed
from smc_engine.arrays import Array

_LOOPS = Path(__file__).parents[1] / "loops"
_NAMES = ("lane", "ball-beam", "arm", "quadcopter", "heating")
_WORK, _QUICK_WORK = 1e11, 1e9
_ENGINE_SECONDS = 10.0
_POINTS = 100_000


def run(bench: Bench) -> None:
    work, names = (_QUICK_WORK, _NAMES[:2]) if bench.quick else (_WORK, _NAMES)
    problems = {name: nv.load_problem(_LOOPS / f"{name}.toml") for name in names}
    _row(problems["ball-beam"], 0.0)  # compiles
    bench.table("enclosures", [{"loop": name} | _row(p, work) for name, p in problems.items()])


def _row(problem: nv.Problem, work: float) -> dict[str, Any]:
    """Distances are shares of half an output's range, at the output where that is greatest."""
    network, (low, high) = problem.controller, problem.initial_sets[0].bounds.T
    origin, basis, box = (
        (low + high) / 2,
        np.diag(high - low) / 2,
        np.tile([-1.0, 1], (len(low), 1)),
    )
    net = bent(laid_out(pack(network)))
    plane, targets, _ = aimed(net, network, origin, basis, box, work)
    started, tiling = time.process_time(), Tiling(net, origin, basis, box, plane)
    proven = tiling.distance(targets, 10**8)
    seconds = time.process_time() - started
    places = np.clip(np.random.default_rng(1).uniform(-1.5, 1.5, (_POINTS, len(low))), -1, 1)
    outputs = network(origin + places @ basis)
    left, half = outputs - plane[:, 0] - places @ plane[:, 1:].T, np.ptp(outputs, axis=0) / 2
    if (np.abs(left) > proven).any():
        raise WrongAnswer(f"{problem.name}: a point lies beyond the proven distance")
    row = {
        "sampled %": 50 * (np.ptp(left, axis=0) / half).max(),
        "proven %": 100 * (proven / half).max(),
    }
    row |= {"tiles": tiling.tiles, "seconds": seconds}
    if all(name == "relu" for layer in network.activations for name in layer):
        row["engine"] = _by_engine(network, origin, basis, plane, proven)
    return row


def _by_engine(network: nv.Network, origin: Array, basis: Array, plane: Array, far: Array) -> str:
    """Ask once whether any point is so `far` from the plane: the last step of a bisection."""
    place, outputs, solver = cp.Variable(len(origin)), cp.Variable(len(plane)), smc.Solver()
    left = outputs - plane[:, 0] - plane[:, 1:] @ place
    solver.add(place >= -1, place <= 1, smc.maps(network, origin + basis @ place, outputs))
    solver.add(smc.any_of([side * left[j] >= far[j] for j in range(len(far)) for side in (-1, 1)]))
    started, status = time.process_time(), solver.solve(time_limit=_ENGINE_SECONDS).status
    if status == "sat":
        raise WrongAnswer("the engine finds a point beyond the proven distance")
    return f"{status} in {time.process_time() - started:.2g} s"
