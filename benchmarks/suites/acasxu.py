"""VNN-LIB properties of the ACAS Xu networks, on `nnverify check` and on Marabou.

The instances are listed in DATA/acasxu/expected.csv, as network, property and answer. Without
them, the suite runs on seeded properties of the controllers that ship with it. Our time includes
reading both files; Marabou's is that of its solve calls alone.
"""

import csv
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import nnverify as nv
from benchmarks.cactus import draw_cactus, solved, summary
from benchmarks.harness import CASES, Bench, WrongAnswer
from benchmarks.peers.network_query import NetworkQuery, Peer, Timed
from nnverify.check import check_property
from nnverify.check.relaxation import relax
from nnverify.formats.vnnlib import read_property
from smc_engine.arrays import Array
from smc_engine.theories.relu.query import compile_kernels

_PEER_TOLERANCE = 1e-4
_FLOAT32_TOLERANCE = 1e-6


class Instance(NamedTuple):
    """`answer` is None where nobody knows it beforehand."""

    network: Path
    claim: Path
    answer: str | None

    def queries(self) -> list[NetworkQuery]:
        """One for each of the property's sets of inputs."""
        network = nv.load_network(self.network)
        relaxed = (relax(case, network) for case in read_property(self.claim).cases)
        return [NetworkQuery(network, q.box, q.A, q.b, q.alternatives) for q in relaxed if q]


def run(bench: Bench) -> None:
    limit = 2.0 if bench.quick else 60.0
    replay, marabou = bench.has_peer("onnxruntime"), bench.has_peer("maraboupy")
    compile_kernels()
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        instances = _listed(bench) or list(_seeded(Path(folder)))
        instances = instances[3::4] if bench.quick and len(instances) > 8 else instances
        runs = {"nnverify": [_ours(instance, limit, replay) for instance in instances]}
        if marabou:
            with closing(Peer("marabou_network")) as peer:
                pairs = zip(instances, runs["nnverify"], strict=True)
                runs["Marabou"] = [_theirs(peer, instance, ours, limit) for instance, ours in pairs]
    rows: list[dict[str, object]] = [
        {"network": instance.network.stem, "property": instance.claim.stem}
        for instance in instances
    ]
    for solver, timed in runs.items():
        for row, one in zip(rows, timed, strict=True):
            row.update({solver: str(one.status), f"{solver} s": one.seconds})
    bench.table("instances", rows)
    bench.table("totals", [{"solver": name, **summary(runs[name], limit)} for name in runs])
    figure = Figure(figsize=(6.5, 4.5), layout="constrained")
    axes = figure.subplots()
    draw_cactus(axes, runs, limit, "ACAS Xu" if instances[0].answer else "Seeded properties")
    axes.legend()
    bench.figure("cactus", figure)


def _ours(instance: Instance, limit: float, replay: bool) -> Timed:
    start = time.perf_counter()
    answer = check_property(instance.network, instance.claim, time_limit=limit)
    seconds = time.perf_counter() - start
    name = f"{instance.claim.name} on {instance.network.name}"
    if answer.status == "unknown" or seconds > limit:
        return Timed("timeout" if seconds > limit else "unknown", min(seconds, limit))
    if instance.answer not in (None, answer.status):
        raise WrongAnswer(f"{answer.status} for {name}")
    if answer.counterexample and replay:
        point = np.array(answer.counterexample.inputs, dtype=float)
        outputs = _onnxruntime_outputs(instance.network, point)
        if min(query.miss(point, outputs) for query in instance.queries()) > _FLOAT32_TOLERANCE:
            raise WrongAnswer(f"the counterexample to {name} does not replay in onnxruntime")
    return Timed(answer.status, seconds)


def _theirs(peer: Peer, instance: Instance, ours: Timed, limit: float) -> Timed:
    timed, seconds, miss = Timed("unsat", 0.0), 0.0, 0.0
    for query in instance.queries():
        timed = peer.solve(query, limit - seconds)
        seconds += timed.seconds
        if timed.point is not None:
            miss = query.miss(timed.point, query.network(timed.point))
        if timed.status != "unsat":
            break
    if timed.status == "sat" and miss <= 0 and ours.status == "unsat":
        raise WrongAnswer(f"Marabou refutes our unsat for {instance.claim.name}")
    truth = instance.answer or (ours.status if solved(ours) else timed.status)
    wrong = solved(timed) and (timed.status != truth or miss > _PEER_TOLERANCE)
    return Timed("wrong" if wrong else timed.status, seconds)


def _onnxruntime_outputs(path: Path, point: Array) -> Array:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    [port] = session.get_inputs()
    shape = [size if isinstance(size, int) else 1 for size in port.shape]
    return session.run(None, {port.name: point.astype(np.float32).reshape(shape)})[0].ravel()


def _listed(bench: Bench) -> list[Instance]:
    folders = [bench.data / "acasxu", bench.data] if bench.data else []
    for folder in folders:
        if (folder / "expected.csv").is_file():
            with (folder / "expected.csv").open(encoding="utf-8-sig", newline="") as file:
                return [
                    Instance(folder / row["network"], folder / row["property"], row["answer"])
                    for row in csv.DictReader(file)
                ]
    bench.skip("ACAS Xu", "acasxu/expected.csv is not under --data, so seeded properties stand in")
    return []


def _seeded(folder: Path) -> Iterator[Instance]:
    """Can the first output reach a level a little below, or above, its largest sampled value?"""
    rng = np.random.default_rng(0)
    for name, radius in ("hover-4d", 3.0), ("maze-32", 5.0), ("maze-192", 1.0):
        path = CASES / f"{name}.onnx"
        network = nv.load_network(path)
        low = rng.normal(size=network.inputs) - radius
        samples = network(low + 2 * radius * rng.random((20_000, network.inputs)))[:, 0]
        for label, share in ("near", -0.02), ("far", 0.4):
            lines = [f"(declare-const X_{i} Real)" for i in range(network.inputs)]
            lines += [f"(declare-const Y_{j} Real)" for j in range(network.outputs)]
            for i, end in enumerate(low):
                lines.append(f"(assert (and (>= X_{i} {end:f}) (<= X_{i} {end + 2 * radius:f})))")
            lines.append(f"(assert (>= Y_0 {samples.max() + share * np.ptp(samples):f}))")
            claim = folder / f"{name}-{label}.vnnlib"
            claim.write_text("\n".join(lines))
            yield Instance(path, claim, None)
