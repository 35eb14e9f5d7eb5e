"""Arguments that several commands share, and the notation for states and shapes."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from smc_engine.errors import InputError

if TYPE_CHECKING:
    from nnverify.geometry.polytope import Polytope

ProblemFile = Annotated[Path, Argument(metavar="PROBLEM", help="A problem file, TOML or JSON.")]
Horizon = Annotated[
    str | None, Option(metavar="K", help="Steps, or inf, in place of the file's horizon.")
]
TimeLimit = Annotated[float | None, Option(metavar="S", help="Stop after so many seconds.")]
Oracle = Annotated[str, Option(metavar="dense|ecos", help="The solver of the convex checks.")]
AsJson = Annotated[bool, Option("--json", help="Print the answer as JSON.")]
WorkerCount = Annotated[
    int | None, Option("--workers", metavar="N", help="Local cores to use. Default: up to 8.")
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Spread the work over this Dask cluster.")
]

SHAPE_NOTATION = "a box, low:high,low:high,... or the vertices of a convex set, [[x,y],[x,y],...]"


def means(count: int | None, scheduler: str | None) -> int | str | None:
    """Turn --workers and --scheduler into the library's one argument `workers`."""
    if count is not None and scheduler is not None:
        raise InputError("--workers: give either --workers or --scheduler, not both")
    return count if scheduler is None else scheduler


def parse_horizon(text: str | None) -> float | None:
    try:
        return None if text is None else math.inf if text.strip().lower() == "inf" else int(text)
    except ValueError:
        raise InputError(f"--horizon: expected a whole number or inf; got {text!r}") from None


def parse_state(text: str) -> list[float]:
    try:
        return [float(number) for number in text.strip("[]() ").replace(",", " ").split()]
    except ValueError:
        raise InputError(f"--state: expected numbers such as 1.5,-2; got {text!r}") from None


def parse_shape(text: str, flag: str) -> "Polytope":
    from nnverify.geometry.polytope import Polytope
    from nnverify.geometry.shape import ordered_intervals

    try:
        if ":" not in text:
            return Polytope.from_vertices(json.loads(text))
        ends = [[float(end) for end in side.split(":")] for side in text.split(",")]
        return Polytope.box(ordered_intervals(ends, "box"))
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{flag}: expected {SHAPE_NOTATION}; got {text!r}") from None
