"""Reads a problem file. Keys and types are checked here; shapes and values by `Problem`."""

from __future__ import annotations

import hashlib
import os
from contextlib import suppress
from pathlib import Path, PureWindowsPath

from nnverify.formats.document import Table, parse_document
from nnverify.formats.messages import located, suggestion
from nnverify.formats.networks import load_network
from nnverify.geometry.shape import Shape
from nnverify.model.noise import Noise
from nnverify.model.problem import KINDS, Problem
from nnverify.model.sensors import Lidar, LinearSensor, Sensor
from nnverify.model.validation import within
from smc_engine.errors import InputError
from smc_engine.outcome import OutOfTime
from smc_engine.text import read_text, unpacked_name

FORMAT = 1
MAX_FILE_BYTES = 4 * 2**20

_TABLES = ("dynamics", "noise", "controller", "sensor", "domain", "obstacle", "goal", "initial")
_NOISE_KEYS = ("variance", "std", "covariance")
_SHAPE_KEYS = ("box", "polygon", "A", "b", "axes")
_SENSOR_KEYS = {"linear": ("C", "offset"), "lidar": ("rays", "angles_deg", "axes")}


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """Read a problem from a TOML or JSON file, with the controller that it names.

    Anything wrong raises an InputError that names the file, the field and the cause.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: expected the path of a problem file, got {type(path).__name__}")
    file = Path(path)
    with located(file):
        content = parse_document(read_text(file, MAX_FILE_BYTES), file.suffix)
        _check_format(content)
        problem = _problem(Table(content, "", ("format", "name", *_TABLES, "property")), file)
        with suppress(OutOfTime):  # a command's time limit; the run then stops at once
            _ = problem.faces  # laid now, so that a map which cannot be partitioned names its file
        return problem


def _check_format(content: object) -> None:
    """The version comes before the keys, since a later format may have keys unknown here."""
    for key, version in content.items() if isinstance(content, dict) else ():
        if key.lower() == "format" and (isinstance(version, bool) or version not in (FORMAT, None)):
            raise InputError(f"format: this release reads format {FORMAT}, not {version!r:.40}")


def _problem(top: Table, file: Path) -> Problem:
    dynamics = top.table("dynamics", ("A", "B", "c"))
    controller = top.table("controller", ("file", "output", "limits"))
    claim = top.table("property", ("kind", "horizon", "threshold"))
    arguments = {
        "A": dynamics.numbers("A", required=True),
        "B": dynamics.numbers("B", required=True),
        "c": dynamics.numbers("c"),
        "noise": _noise(top),
        "limits": controller.numbers("limits"),
        "sensor": _sensor(top),
        "domain": _shape(top.table("domain", _SHAPE_KEYS)),
        "obstacles": [_shape(table) for table in top.tables("obstacle", _SHAPE_KEYS)],
        "goals": [_shape(table) for table in top.tables("goal", _SHAPE_KEYS)],
        "initial": _shape(top.table("initial", _SHAPE_KEYS)) if "initial" in top else None,
        "horizon": claim.integers("horizon", required=True),
        "threshold": claim.numbers("threshold", required=True),
        "kind": _kind(claim, KINDS) if "kind" in claim else "safety",
        "name": top.text("name") or file.stem,
    }
    network_file = _network_file(controller, file.parent)
    with located(controller.field("file")):
        network = load_network(network_file, controller.value("output"))
    return Problem(**arguments, controller=network, sources=_checksums(file, network_file))


def _kind(table: Table, kinds: tuple[str, ...]) -> str:
    kind: str = table.text("kind", required=True)
    if kind.lower() not in kinds:
        raise table.error("kind", f"unknown kind {kind!r:.60}; {suggestion(kind[:60], kinds)}")
    return kind.lower()


def _noise(top: Table) -> Noise | list[Noise]:
    def one(table: Table) -> Noise:
        given = {key: table.numbers(key) for key in _NOISE_KEYS}
        with within(table.place):
            return Noise(**given)

    if isinstance(top.value("noise"), list):
        return [one(table) for table in top.tables("noise", _NOISE_KEYS)]
    return one(top.table("noise", _NOISE_KEYS))


def _sensor(top: Table) -> Sensor:
    if "sensor" not in top:
        return None
    table = top.table("sensor", ("kind", *_SENSOR_KEYS["linear"], *_SENSOR_KEYS["lidar"]))
    kind = _kind(table, tuple(_SENSOR_KEYS))
    for other, keys in _SENSOR_KEYS.items():
        for key in keys:
            if other != kind and key in table:
                raise table.error(key, f'belongs to kind = "{other}", not to "{kind}"')
    gain, offset = table.numbers("C", required=kind == "linear"), table.numbers("offset")
    rays, angles, axes = table.integers("rays"), table.numbers("angles_deg"), table.integers("axes")
    with within("sensor"):
        if kind == "linear":
            return LinearSensor(gain, offset)
        return Lidar(rays=rays, angles_deg=angles, axes=axes)


def _shape(table: Table) -> Shape:
    box, polygon, axes = table.numbers("box"), table.numbers("polygon"), table.integers("axes")
    by_rows = "A" in table or "b" in table
    if by_rows == (box is not None or polygon is not None):
        given = [key for key in _SHAPE_KEYS[:-1] if key in table]
        raise InputError(
            f"{table.place}: give one of box, polygon, and A with b; "
            f"got {', '.join(given) or 'none'}"
        )
    normals, offsets = table.numbers("A", required=by_rows), table.numbers("b", required=by_rows)
    with within(table.place):
        if by_rows:
            return Shape.halfspaces(normals, offsets, axes)
        return Shape.box(box, axes) if polygon is None else Shape.polygon(polygon, axes, box)


def _network_file(controller: Table, folder: Path) -> Path:
    written: str = controller.text("file", required=True)
    path = folder / written.replace("\\", "/")
    if os.path.exists(path):  # noqa: PTH110  (Path.exists raises on a name that is too long)
        return path
    if PureWindowsPath(written).drive and not Path(written).is_absolute():
        cause = "is a Windows path that does not exist here; make it relative to the problem file"
        raise controller.error("file", f"{written!r} {cause}")
    raise controller.error("file", f"{path}: no such file (paths are relative to the problem file)")


def _checksums(problem_file: Path, network_file: Path) -> dict[str, str]:
    """The SHA-256 of both files, and of those that by convention complete the network's."""
    unpacked = unpacked_name(network_file)
    files = [problem_file, network_file, unpacked.with_name(unpacked.name + ".data")]
    if unpacked.suffix.lower() in (".h5", ".hdf5"):
        from nnverify.formats.networks.keras_file import architecture_file  # it imports h5py

        files.append(architecture_file(network_file))
    checksums = {}
    for path in filter(os.path.isfile, files):
        with path.open("rb") as file:
            checksums[path.name] = hashlib.file_digest(file, "sha256").hexdigest()
    return checksums
