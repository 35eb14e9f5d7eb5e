"""Saved results: `result.json`, and the `.npz` file that it names.

The arrays go down first, under a new name, and replacing `result.json` commits them. So whenever
the writer is stopped, the folder holds the earlier result or the new one, whole.
"""

import hashlib
import json
import math
import re
import uuid
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from nnverify import certificates
from nnverify.certificates import Certificate, Unrecorded
from nnverify.formats import packing
from nnverify.formats.atomic import atomic_writer, write_atomically
from nnverify.formats.folder import owning
from nnverify.formats.stored_problem import restore_problem, store_problem, stored_number
from nnverify.model import result as answers
from nnverify.model.barrier_bounds import BarrierBounds
from nnverify.model.bounds import Bounds
from nnverify.model.box_bounds import BoxBounds
from nnverify.model.cell_bounds import CellBounds
from nnverify.model.grid_bounds import GridBounds
from nnverify.model.problem import Problem
from smc_engine.arrays import checked_array
from smc_engine.errors import InputError
from smc_engine.float_errors import default_float_errors
from smc_engine.text import read_text

MANIFEST = "result.json"
FORMAT = 3
SUMMARY_FORMAT = 1

_MARK = "nnverify result"
_ARRAYS = re.compile(r"arrays-[0-9a-f]{12}\.npz")
_KINDS: dict[str, type[Bounds]] = {
    bounds.kind: bounds for bounds in (GridBounds, CellBounds, BarrierBounds, BoxBounds)
}
_PLAIN_FIELDS: dict[str, Any] = {"method": str, "horizon": int | float, "cells": int}
_PLAIN_FIELDS |= {"seconds": int | float, "finished": bool, "stopped": str, "advice": str}
_PLAIN_FIELDS |= {"version": str}
_PART: dict[str, Any] = {"bounds": int, "state": dict}
_PART |= {key: _PLAIN_FIELDS[key] for key in ("cells", "finished", "stopped", "advice")}
_GRID_NUMBERS = ("work", "settling", "widenings")  # of its state in formats 1 and 2
_SEALED = ("horizon", "settings", "problem", "arrays", "bounds", "state")

Value = TypeVar("Value")


class Result(answers.Result):
    """Proven bounds on the probability of failing within k steps, for every k up to `horizon`."""

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the result into `folder`, atomically, for `load_result`."""
        save_result(self, folder)


class Evidence(NamedTuple):
    """What an audit reads of a saved result. The stored bounds are no part of it."""

    problem: Problem
    horizon: int
    verdict: str | None  # as claimed
    confidence: float  # likewise
    method: str
    settings: dict[str, Any]
    certificates: list[Certificate]
    unreadable: list[str]  # what is wrong with each of the others


def summary(result: answers.Result) -> dict[str, Any]:
    """Return the answers as JSON: what `--json` prints, and what `result.json` opens with."""
    initial, worst = result.initial_bounds(), result.worst_state
    return {
        "format": SUMMARY_FORMAT,
        "name": result.problem.name,
        "kind": result.problem.kind,
        "threshold": result.problem.threshold,
        "verdict": result.verdict,
        "confidence": result.confidence,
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
    proofs = result.certificates or [Unrecorded()] * len(result.bounds)
    for index, proof in enumerate(proofs):
        arrays |= {f"certificates.{index}.{name}": a for name, a in proof.to_arrays().items()}
    name = f"arrays-{uuid.uuid4().hex[:12]}.npz"
    manifest = {
        "type": _MARK,
        **summary(result),
        "format": FORMAT,
        "arrays": name,
        "bounds": [bounds.kind for bounds in result.bounds],
        "certificates": [proof.kind for proof in proofs],
        "problem": problem,
        "state": result.state,
    }
    text = json.dumps(manifest | {"seal": _seal(manifest)}, indent=1)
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


def _seal(manifest: dict[str, Any]) -> str:
    """Tie the bounds to what they are about. It shows an edit; only an audit shows a forgery."""
    return hashlib.sha256(json.dumps([manifest[key] for key in _SEALED]).encode()).hexdigest()


def holds_result(folder: Path) -> bool:
    with suppress(OSError):
        return (folder / MANIFEST).exists()
    return False


@default_float_errors
def load_result(folder: str | PathLike[str]) -> Result:
    """Read a result that `Result.save` or `nnverify verify --out` wrote into `folder`."""
    return _read(Path(folder) / MANIFEST, _result)


@default_float_errors
def load_evidence(folder: str | PathLike[str]) -> Evidence:
    return _read(Path(folder) / MANIFEST, _evidence)


def _read(path: Path, restored: Callable[[dict[str, Any], dict[str, Any]], Value]) -> Value:
    manifest = _read_manifest(path)
    while True:
        try:
            return restored(manifest, _read_arrays(path.parent, manifest["arrays"]))
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
        # A run that is still going may have replaced the arrays meanwhile.
        tried, manifest = manifest, _read_manifest(path)
        if manifest.get("arrays") == tried.get("arrays"):
            raise InputError(f"{path}: the saved result is damaged: {cause}")


def _result(manifest: dict[str, Any], arrays: dict[str, Any]) -> Result:
    fields: dict[str, Any] = {"version": "", **manifest} | {
        "horizon": _horizon(manifest["horizon"])
    }
    _check_types(fields, _PLAIN_FIELDS | {"settings": dict, "state": dict})
    parts = fields["state"].get("parts", {})
    _check_types({"parts": parts}, {"parts": dict}, "state.")
    _check_types(parts, dict.fromkeys(parts, dict), "state.parts.")
    for name, part in parts.items():
        _check_types(part, _PART, f"state.parts.{name}.")
    fields["settings"] = fields["settings"] | {"horizon": fields["horizon"]}
    kinds = manifest["bounds"]
    bounds = [_KINDS[k].from_arrays(_under(f"bounds.{i}.", arrays)) for i, k in enumerate(kinds)]
    problem = restore_problem(manifest["problem"], arrays)
    horizon = problem.checked_horizon(fields["horizon"])
    agrees = manifest["settings"].get("horizon", manifest["horizon"]) == manifest["horizon"]
    if not agrees or not all(each.reaches(horizon, bool(problem.goals)) for each in bounds):
        raise ValueError("horizon: is not the one for which the bounds were made")
    if manifest["format"] < 3:
        fields["state"] = _migrated(fields["state"], problem.dimension, len(bounds))
    elif manifest["seal"] != _seal(manifest):
        raise ValueError(f"one of {', '.join(_SEALED)} has been changed since it was written")
    return Result(
        problem,
        bounds=tuple(bounds),
        certificates=tuple(_certificate(manifest, i, arrays) for i in range(len(kinds))),
        **{field: fields[field] for field in (*_PLAIN_FIELDS, "settings", "state")},
    )


def _migrated(state: dict[str, Any], dimension: int, bounds: int) -> dict[str, Any]:
    """Return what can be resumed of a `state` of format 1 or 2, which has no seal to guard it."""
    if "parts" not in state:
        return _grid_state(state, dimension, "state.")
    counts = [part["bounds"] for part in state["parts"].values()]
    if sum(counts) != bounds or min(counts, default=0) < 0:
        raise ValueError("state.parts: do not share out the bounds")
    parts = {
        "sets" if name == "forward" else name: part
        | {"state": _grid_state(part["state"], dimension, f"state.parts.{name}.state.")}
        for name, part in state["parts"].items()
        if name != "forward" or part["bounds"]  # where it found nothing, sets may do better
    }
    return {"parts": parts}


def _grid_state(state: dict[str, Any], dimension: int, within: str) -> dict[str, Any]:
    """Only a grid goes on from such a state. Other searches keep their bounds, and start again."""
    kept = {key: value for key, value in state.items() if key in _GRID_NUMBERS}
    _check_types(kept, dict.fromkeys(kept, int | float), within)
    checked_array(list(kept.values()), within[:-1], 1)
    if "region" in state:
        region = checked_array(state["region"], f"{within}region", 2)
        if region.shape != (dimension, 2) or not (region[:, 0] < region[:, 1]).all():
            raise ValueError(f"{within}region: is not a box of states")
        kept["region"] = region.tolist()
    return kept


def _evidence(manifest: dict[str, Any], arrays: dict[str, Any]) -> Evidence:
    manifest = {"confidence": 1.0} | manifest
    _check_types(manifest, {"verdict": str | None, "method": str, "settings": dict})
    _check_types(manifest, {"confidence": int | float})
    found, unreadable = [], []
    for index in range(len(manifest.get("certificates", ()))):
        try:
            found.append(_certificate(manifest, index, arrays))
        except (LookupError, TypeError, ValueError, ArithmeticError) as error:
            unreadable.append(f"certificate {index} cannot be read: {error!r}")
    problem = restore_problem(manifest["problem"], arrays)
    horizon = problem.checked_horizon(_horizon(manifest["horizon"]))
    claims = manifest["verdict"], manifest["confidence"], manifest["method"]
    settings = manifest["settings"] | {"horizon": horizon}
    return Evidence(problem, horizon, *claims, settings, found, unreadable)


def _certificate(manifest: dict[str, Any], index: int, arrays: dict[str, Any]) -> Certificate:
    kind = manifest["certificates"][index] if manifest["format"] >= 3 else Unrecorded.kind
    return certificates.KINDS[kind].from_arrays(_under(f"certificates.{index}.", arrays))


def _horizon(stored: Any) -> Any:
    return math.inf if stored == "inf" else stored


def _check_types(table: dict[str, Any], types: dict[str, Any], within: str = "") -> None:
    for key, kind in types.items():
        if not isinstance(table[key], kind):
            raise TypeError(f"{within}{key}: cannot be {table[key]!r:.40}")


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
