"""Saved results: `result.json`, and the `.npz` file that it names.

The arrays go down first, under a new name, and replacing `result.json` commits them. So whenever
the writer is stopped, the folder holds the earlier result or the new one, whole.
"""

import json
import math
import re
import uuid
import zipfile
import zlib
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from nnverify.formats import packing
from nnverify.formats.atomic import atomic_writer, write_atomically
from nnverify.formats.folder import owning
from nnverify.formats.stored_problem import (
    fits_first_format,
    restore_problem,
    store_problem,
    stored_number,
)
from nnverify.model import result as answers
from nnverify.model.barrier_bounds import BarrierBounds
from nnverify.model.bounds import Bounds
from nnverify.model.cell_bounds import CellBounds
from nnverify.model.grid_bounds import GridBounds
from smc_engine.errors import InputError
from smc_engine.float_errors import default_float_errors
from smc_engine.text import read_text

MANIFEST = "result.json"
FORMAT = 2  # a result that format 1 can hold is still written in that
SUMMARY_FORMAT = 1

_MARK = "nnverify result"
_ARRAYS = re.compile(r"arrays-[0-9a-f]{12}\.npz")
_KINDS: dict[str, type[Bounds]] = {
    bounds.kind: bounds for bounds in (GridBounds, CellBounds, BarrierBounds)
}
_PLAIN_FIELDS = ("method", "horizon", "cells", "seconds", "finished", "stopped", "advice")


class Result(answers.Result):
    """Proven bounds on the probability of failing within k steps, for every k up to `horizon`."""

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the result into `folder`, atomically, for `load_result`."""
        save_result(self, folder)


def summary(result: answers.Result) -> dict[str, Any]:
    """Return the answers as JSON: what `--json` prints, and what `result.json` opens with."""
    initial, worst = result.initial_bounds(), result.worst_state
    return {
        "format": SUMMARY_FORMAT,
        "name": result.problem.name,
        "kind": result.problem.kind,
        "threshold": result.problem.threshold,
        "verdict": result.verdict,
        "initial": initial and initial._asdict(),
        "worst_state": None if worst is None else worst.tolist(),
        "shares": result.shares._asdict(),
        **{field: stored_number(getattr(result, field)) for field in _PLAIN_FIELDS},
        "settings": {key: stored_number(value) for key, value in result.settings.items()},
    }


@default_float_errors
def save_result(result: answers.Result, folder: str | PathLike[str], *, pack: bool = True) -> None:
    """Write `result` into `folder`, in place of any earlier one. Packing takes seconds."""
    with owning(Path(folder)):
        _write(result, Path(folder) / MANIFEST, pack)


def _write(result: answers.Result, path: Path, pack: bool) -> None:
    if holds_result(path.parent):
        _read_manifest(path)  # refuses to write over a file that is not ours to replace
    problem, arrays = store_problem(result.problem)
    size = sum(array.nbytes for bounds in result.bounds for array in bounds.to_arrays().values())
    is_large = pack and size > packing.LARGE_BYTES
    for index, bounds in enumerate(
        map(packing.shortened, result.bounds) if is_large else result.bounds
    ):
        arrays |= {f"bounds.{index}.{name}": array for name, array in bounds.to_arrays().items()}
    name = f"arrays-{uuid.uuid4().hex[:12]}.npz"
    manifest = {
        "type": _MARK,
        **summary(result),
        "format": _format_for(result),
        "arrays": name,
        "bounds": [bounds.kind for bounds in result.bounds],
        "problem": problem,
        "state": result.state,
    }
    text = json.dumps(manifest, indent=1)
    with atomic_writer(path.parent / name) as file:
        if is_large:
            packing.write_compressed(file, arrays)
        else:
            np.savez(file, **arrays)  # type: ignore[arg-type]
    try:
        write_atomically(path, text)
    except InputError:
        with suppress(OSError):
            (path.parent / name).unlink()
        raise
    _tidy(path.parent, keep=name)


def _format_for(result: answers.Result) -> int:
    plain = fits_first_format(result.problem) and math.isfinite(result.horizon)
    return max([1 if plain else FORMAT, *(bounds.format for bounds in result.bounds)])


def holds_result(folder: Path) -> bool:
    with suppress(OSError):
        return (folder / MANIFEST).exists()
    return False


@default_float_errors
def load_result(folder: str | PathLike[str]) -> Result:
    """Read a result that `Result.save` or `nnverify verify --out` wrote into `folder`."""
    path = Path(folder) / MANIFEST
    manifest = _read_manifest(path)
    while True:
        try:
            return _restored(path, manifest)
        except InputError:  # a run that is still going may have replaced the arrays meanwhile
            tried, manifest = manifest, _read_manifest(path)
            if manifest.get("arrays") == tried.get("arrays"):
                raise


def _restored(path: Path, manifest: dict[str, Any]) -> Result:
    try:
        arrays = _read_arrays(path.parent, manifest["arrays"])
        if manifest["horizon"] == "inf":
            manifest["horizon"] = manifest["settings"]["horizon"] = math.inf
        return Result(
            restore_problem(manifest["problem"], arrays),
            bounds=tuple(
                _KINDS[kind].from_arrays(_under(f"bounds.{index}.", arrays))
                for index, kind in enumerate(manifest["bounds"])
            ),
            **{field: manifest[field] for field in (*_PLAIN_FIELDS, "settings", "state")},
        )
    except KeyError as error:
        raise InputError(f"{path}: the saved result is damaged: {error} is missing") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{path}: the saved result is damaged: {error}") from None


def _read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError):
        manifest = None
    if not isinstance(manifest, dict) or manifest.get("type") != _MARK:
        raise InputError(f"{path}: is damaged, or is not a saved result; it was left as it is")
    if manifest.get("format") not in range(1, FORMAT + 1):
        raise InputError(
            f"{path}: format: is {manifest.get('format')!r}, but this release reads formats "
            f"up to {FORMAT}; upgrade nnverify"
        )
    return manifest


def _read_arrays(folder: Path, name: str) -> dict[str, Any]:
    if not _ARRAYS.fullmatch(name):
        raise ValueError(f"arrays: {name!r} is not the name of an array file")
    try:
        with (folder / name).open("rb") as file, np.load(file, allow_pickle=False) as archive:
            return {key: np.asarray(archive[key], order="C") for key in archive}
    except (OSError, EOFError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{name}: {getattr(error, 'strerror', None) or error}") from None


def _under(prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}


def _tidy(folder: Path, keep: str) -> None:
    """Remove the arrays of earlier results."""
    for path in folder.iterdir():
        if path.name != keep and _ARRAYS.fullmatch(path.name):
            with suppress(OSError):
                path.unlink()
