"""Reads a problem file. Keys and types are checked here; shapes and values by `Problem`."""

from __future__ import annotations

import hashlib
import os
from contextlib import suppress
from pathlib import Path, PureWindowsPath

from nnverify import clock
from nnverify.formats.document import Table, parse_document
from nnverify.formats.messages import located
from nnverify.formats.networks import load_network
from nnverify.geometry.shape import Shape
from nnverify.model.laws import KEYS as LAW_KEYS
from nnverify.model.noise import Noise
from nnverify.model.problem import Problem
from nnverify.model.property import KINDS
from nnverify.model.sensors import Lidar, LinearSensor, Sensor
from nnverify.model.validation import within
from nnverify.suggestions import suggestion
from smc_engine.errors import InputError
from smc_engine.float_errors import default_float_errors
from smc_engine.outcome import OutOfTime
from smc_engine.text import read_text, unpacked_name

FORMAT = 1
MAX_FILE_BYTES = 4 * 2**20

_TABLES = ("dynamics", "noise", "controller", "sensor", "domain", "obstacle", "goal", "initial")
_PLANT_KEYS = ("A", "B", "c", "next", "derivative", "period", "substeps", "integrator")
_NOISE_KEYS = ("variance", "std", "covariance")
_SHAPE_KEYS = ("box", "polygon", "A", "b", "where", "axes", "steps")
_SENSOR_KEYS = {"linear": ("C", "offset"), "lidar": ("rays", "angles_deg", "axes")}


@default_float_errors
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
        problem = _problem(
            Table(content, "", ("format", "name", *_TABLES, "let", "random", "property")), file
        )
        # This gets none of a command's overtime. If it is cut short, the run stops at once.
        with suppress(OutOfTime), clock.within(clock.seconds_left()):
            _ = problem.faces  # laid now, so that a map which cannot be partitioned names its file
        return problem


def _check_format(content: object) -> None:
    """The version comes before the keys, since a later format may have keys unknown here."""
    for key, version in content.items() if isinstance(content, dict) else ():
        if key.lower() == "format" and (isinstance(version, bool) or version not in (FORMAT, None)):
            raise InputError(f"format: this release reads format {FORMAT}, not {version!r:.40}")


def _problem(top: Table, file: Path) -> Problem:
    dynamics = top.table("dynamics", (*_PLANT_KEYS, "states", "controls"))
    controller = top.table("controller", ("file", "output", "limits", "actions"))
    claim = top.table("property", ("kind", "horizon", "threshold"))
    sensor, reads = _sensor(top)
    lone = "initial" in top and not isinstance(top.value("initial"), list)
    starts = [top.table("initial", _SHAPE_KEYS)] if lone else top.tables("initial", _SHAPE_KEYS)
    unbounded = claim.value("horizon") == "inf"
    arguments = {
        **{key: dynamics.numbers(key) for key in ("A", "B", "c", "period")},
        **{key: dynamics.value(key) for key in ("states", "controls", "next", "derivative")},
        "substeps": dynamics.integers("substeps"),
        "integrator": dynamics.text("integrator"),
        "let": top.value("let"),
        "random": _random(top),
        "noise": _noise(top),
        "actions": controller.numbers("actions"),
        "limits": controller.numbers("limits"),
        "sensor": sensor,
        "reads": reads,
        "domain": _shape(top.table("domain", _SHAPE_KEYS)) if "domain" in top else None,
        "obstacles": [_shape(table) for table in top.tables("obstacle", _SHAPE_KEYS)],
        "goals": [_shape(table) for table in top.tables("goal", _SHAPE_KEYS)],
        "initial": [_shape(table) for table in starts],
        "horizon": "inf" if unbounded else claim.integers("horizon", required=True),
        "threshold": claim.numbers("threshold", required=True),
        "kind": _kind(claim, tuple(KINDS)) if "kind" in claim else "safety",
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


def _random(top: Table) -> object:
    given = top.value("random")
    if not isinstance(given, dict):
        return given
    tables = {name: Table(law, f"random.{name[:60]}", LAW_KEYS) for name, law in given.items()}
    return {name: {key: law.numbers(key) for key in LAW_KEYS} for name, law in tables.items()}


def _noise(top: Table) -> Noise | list[Noise] | None:
    def one(table: Table) -> Noise:
        given = {key: table.numbers(key) for key in _NOISE_KEYS}
        with within(table.place):
            return Noise(**given)

    if isinstance(top.value("noise"), list):
        return [one(table) for table in top.tables("noise", _NOISE_KEYS)]
    return one(top.table("noise", _NOISE_KEYS)) if "noise" in top else None


def _sensor(top: Table) -> tuple[Sensor, object]:
    """Return the sensor, or else the formulas that it reads."""
    if "sensor" not in top:
        return None, None
    others = ("kind", *_SENSOR_KEYS["linear"], *_SENSOR_KEYS["lidar"])
    table = top.table("sensor", (*others, "reads"))
    if "reads" in table:
        for key in filter(table.__contains__, others):
            raise table.error(key, "cannot stand beside reads, which says all that is read")
        return None, table.value("reads")
    kind = _kind(table, tuple(_SENSOR_KEYS))
    for other, keys in _SENSOR_KEYS.items():
        for key in keys:
            if other != kind and key in table:
                raise table.error(key, f'belongs to kind = "{other}", not to "{kind}"')
    gain, offset = table.numbers("C", required=kind == "linear"), table.numbers("offset")
    rays, angles, axes = table.integers("rays"), table.numbers("angles_deg"), table.integers("axes")
    with within("sensor"):
        if kind == "linear":
            return LinearSensor(gain, offset), None
        return Lidar(rays=rays, angles_deg=angles, axes=axes), None


def _shape(table: Table) -> Shape:
    by_formulas = "where" in table and not any(key in table for key in _SHAPE_KEYS[:4])
    if by_formulas and "axes" in table:
        raise table.error("axes", "is not needed, as where names the states")
    shape, steps = Shape() if by_formulas else _polytope(table), table.integers("steps")
    with within(table.place):
        if "where" in table:
            shape = Shape.where(table.value("where"), shape)
        if steps is not None and not (isinstance(steps, list) and len(steps) == 2):
            raise InputError("steps: expected [first, last], such as [10, 20]")
        return shape if steps is None else shape.during(*steps)


def _polytope(table: Table) -> Shape:
    box, polygon, axes = table.numbers("box"), table.numbers("polygon"), table.integers("axes")
    by_rows = "A" in table or "b" in table
    if by_rows == (box is not None or polygon is not None):
        given = [key for key in _SHAPE_KEYS[:4] if key in table]
        raise InputError(
            f"{table.place}: give one of box, polygon, and A with b, or where; "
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
