"""`python -m benchmarks`: lists the suites, and runs some or all."""

import argparse
import pkgutil
import sys
import time
from importlib import import_module
from pathlib import Path

from benchmarks import suites
from benchmarks.harness import Bench, WrongAnswer
from smc_engine.errors import InputError

_PICKING = ("certification", "field", "sampled", "sets")  # the suites that know --only


def suite_names() -> list[str]:
    modules = pkgutil.iter_modules(suites.__path__)
    return [module.name for module in modules if not module.name.startswith("_")]


def main(arguments: list[str] | None = None) -> int:
    """Return the exit status: 1 if an answer was wrong, 2 for bad input, 130 if interrupted."""
    options = _parse(arguments)
    if not options.suites and not options.quick:
        for name in suite_names():
            summary = str(import_module(f"benchmarks.suites.{name}").__doc__).splitlines()[0]
            print(f"{name:14} {summary}")
        print("\nRun some with `python -m benchmarks NAME ...`, or `all`; see --help.")
        return 0
    chosen = suite_names() if options.suites in ([], ["all"]) else options.suites
    try:
        return max(_run(name, options) for name in chosen)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


def _run(name: str, options: argparse.Namespace) -> int:
    started = time.perf_counter()
    bench = Bench(name, options.out, options.quick, options.data, options.problem, options.only)
    try:
        import_module(f"benchmarks.suites.{name}").run(bench)
    except WrongAnswer as error:
        print(f"{name}: WRONG ANSWER: {error}", file=sys.stderr)
        return 1
    print(f"{name}: took {time.perf_counter() - started:.0f} s; see {options.out / name}\n")
    return 0


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help="suites to run, or `all`; none lists them")
    add("--quick", action="store_true", help="fewer and smaller cases; alone, runs every suite")
    add("--data", type=Path, metavar="DIR", help="other people's: DIR/{acasxu,arch,loops,...}")
    add("--problem", type=Path, action="append", default=[], metavar="FILE", help="your own")
    add("--only", nargs="+", default=[], metavar="NAME", help="some cases of one suite")
    add("--out", type=Path, default=Path("benchmark-results"), metavar="DIR", help="for results")
    options = parser.parse_args(arguments)
    if options.suites != ["all"] and (unknown := set(options.suites) - set(suite_names())):
        parser.error(f"no suite {min(unknown)!r}; the suites are {', '.join(suite_names())}")
    if options.only and (options.suites not in ([name] for name in _PICKING) or options.problem):
        parser.error(f"--only: it needs one suite of {', '.join(_PICKING)}, and no --problem")
    if options.data and not options.data.is_dir():
        parser.error(f"--data: {options.data} is not a folder")
    return options


if __name__ == "__main__":
    sys.exit(main())
