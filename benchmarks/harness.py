"""What every suite is given: its problems, its peers, and where its figures go."""

import csv
import io
import json
import os
import platform
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import PackageNotFoundError, packages_distributions, version
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nnverify.formats.atomic import atomic_writer, write_atomically
from smc_engine.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CASES = Path(__file__).parent / "cases"
DEMOS = Path(__file__).parent.parent / "nnverify" / "demo"
RESULTS_FORMAT = 1

Row = Mapping[str, Any]


class WrongAnswer(Exception):
    """One of our answers failed its check, so no time of this suite counts."""


@dataclass
class Bench:
    """One run of one suite. It writes into `out / suite` as it goes."""

    suite: str
    out: Path
    quick: bool = False
    data: Path | None = None  # other people's files, in problems/, loops/, arch/ and acasxu/
    own_problems: Sequence[Path] = ()  # the user's, which replace a suite's own
    only: Sequence[str] = ()  # names of the cases to run, in place of the usual ones
    _record: dict[str, Any] = field(default_factory=lambda: {"tables": {}, "skipped": []})

    def problems(self, *names: str) -> list[Path]:
        """Return the user's problem files, or else those of `names` that can be found."""
        if self.own_problems:
            return list(self.own_problems)
        found = {name: self.find(name) for name in names}
        for name in (name for name, path in found.items() if path is None):
            self.skip(name, f"problems/{name}.toml is not under --data")
        return [path for path in found.values() if path is not None]

    def chosen(self, known: Collection[str], usual: Iterable[str]) -> list[str]:
        """Return the names that were asked for, or else the `usual` ones."""
        if unknown := [name for name in self.only if name not in known]:
            raise InputError(f"--only: expected some of {', '.join(known)}; got {unknown[0]!r}")
        return list(dict.fromkeys(self.only or usual))

    def find(self, name: str) -> Path | None:
        """Return the problem file of a case that ships with the benchmarks, or is under --data."""
        folders = [CASES, *([self.data / "problems", self.data] if self.data else [])]
        return next((p for folder in folders if (p := folder / f"{name}.toml").is_file()), None)

    def has_peer(self, module: str) -> bool:
        """Say whether a peer is installed. Its version is recorded, or that it was skipped."""
        if find_spec(module) is None:
            self.skip(module, "it is not installed")
            return False
        self._record.setdefault("peers", {})[module] = _version(module)
        return True

    def skip(self, name: str, reason: str) -> None:
        if {"name": name, "reason": reason} not in self._record["skipped"]:
            self._record["skipped"].append({"name": name, "reason": reason})
            print(f"Skipped {name}: {reason}.", flush=True)
            self._write_record()

    def table(self, name: str, rows: Sequence[Row], show: bool = True) -> None:
        """Record rows as JSON, CSV and Markdown, and print them unless they are only detail."""
        self._record["tables"][name] = list(rows)
        self._write_record()
        text = _markdown(rows)
        write_atomically(self.out / self.suite / f"{name}.md", text)
        write_atomically(self.out / self.suite / f"{name}.csv", _csv(rows))
        if show:
            print(f"\n{self.suite}: {name}\n\n{text}", flush=True)

    def figure(self, name: str, figure: "Figure") -> None:
        with atomic_writer(self.out / self.suite / f"{name}.png") as file:
            figure.savefig(file, format="png", dpi=130, bbox_inches="tight")

    def _write_record(self) -> None:
        record = {
            "format": RESULTS_FORMAT,
            "suite": self.suite,
            "quick": self.quick,
            "machine": {"platform": platform.platform(), "cores": os.cpu_count()},
            "python": platform.python_version(),
            **self._record,
        }
        text = json.dumps(record, indent=1, default=lambda number: number.tolist())
        write_atomically(self.out / self.suite / "results.json", text)


def _version(module: str) -> str:
    try:
        return version(packages_distributions().get(module, [module])[0])
    except PackageNotFoundError:
        return "unknown"


def _columns(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


def _markdown(rows: Sequence[Row]) -> str:
    columns = _columns(rows)
    lines = [columns, *([_cell(row.get(column)) for column in columns] for row in rows)]
    widths = [max(3, *(len(line[index]) for line in lines)) for index in range(len(columns))]
    lines.insert(1, ["-" * width for width in widths])
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.3g}"
    text = "" if value is None else " ".join(str(value).split())
    return text.replace("|", "\\|").replace("<", "\\<")


def _csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, _columns(rows))
    writer.writeheader()
    writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)
    return text.getvalue()


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from reading a problem's name as a formula."""
    formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if formula else value
