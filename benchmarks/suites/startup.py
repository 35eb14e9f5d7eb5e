"""How long the commands take from a shell: --help, and the demo on its first and later runs."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from matplotlib.figure import Figure

from benchmarks.harness import Bench, WrongAnswer

_ANNOUNCEMENT = "Compiling"


def run(bench: Bench) -> None:
    repeats = 2 if bench.quick else 5
    with tempfile.TemporaryDirectory() as folder:
        # Empty caches of kernels and of fonts stand for a fresh installation.
        caches = {} if bench.quick else {"NUMBA_CACHE_DIR": folder, "MPLCONFIGDIR": folder}
        first, said = _timed(["demo", folder], "Verdict: holds", caches)
        if caches and _ANNOUNCEMENT not in said:
            raise WrongAnswer("the first demo did not say that it was compiling")
        seconds = {
            "--help": [_timed(["--help"], "Usage:", {})[0] for _ in range(repeats)],
            "demo, again": [
                _timed(["demo", folder], "Verdict: holds", caches)[0] for _ in range(repeats)
            ],
        } | ({"demo, first": [first]} if caches else {})
    medians = {command: statistics.median(times) for command, times in seconds.items()}
    bench.table(
        "commands",
        [
            {"nnverify": name, "median s": medians[name], "runs": len(seconds[name])}
            for name in medians
        ],
    )
    figure = Figure(figsize=(6, 2.2), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh(list(medians), list(medians.values())), fmt="%.2f", padding=3)
    axes.set(xlabel="seconds", xlim=(0, 1.15 * max(medians.values())))
    bench.figure("commands", figure)


def _timed(arguments: list[str], opening: str, variables: dict[str, str]) -> tuple[float, str]:
    """Run a command whose output must start with `opening`; return its time and its notes."""
    command, started = [sys.executable, "-m", "nnverify", *arguments], time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | variables)
    if done.returncode or not done.stdout.startswith(opening):
        raise WrongAnswer(f"nnverify {arguments[0]} printed {done.stdout + done.stderr!r}")
    return time.perf_counter() - started, done.stderr
