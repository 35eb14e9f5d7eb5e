"""Opens Keras models: a whole model in .h5 or .keras, or .h5 weights with a .json beside them."""

from __future__ import annotations

import io
import json
import re
import zipfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from nnverify.formats.messages import parsing
from nnverify.formats.networks.budget import MAX_FILE_BYTES, require_size
from nnverify.formats.networks.keras_model import Spec, Weights, trace_model
from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError
from smc_engine.text import read_bytes, read_text, unpacked_name


def trace(path: Path, output: str | int | None) -> Tensor:
    """The chosen output of the model, for one sample."""
    data = read_bytes(path, MAX_FILE_BYTES)
    with parsing("Keras file"):
        config, version = None, None
        if data.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                config, data = _member(archive, "config.json"), _member(archive, "model.weights.h5")
                if "metadata.json" in archive.namelist():
                    version = json.loads(_member(archive, "metadata.json")).get("keras_version")
        with h5py.File(io.BytesIO(data), "r") as file:
            model = json.loads(config or file.attrs.get("model_config") or _config_beside(path))
            version = version or model.get("keras_version") or file.attrs.get("keras_version")
            return trace_model(model, _weights_in(file), output, _major(version, model))


def _major(version: str | bytes | None, model: Spec) -> int | None:
    """The major version of the Keras that wrote the file, if that can be told."""
    if match := re.match(r"\d+", version.decode() if isinstance(version, bytes) else version or ""):
        return int(match[0])
    return 3 if "module" in model else None  # the `to_json` of Keras 2 states its version


def architecture_file(path: Path) -> Path:
    """Where the layers of a file that holds only weights are described."""
    path = unpacked_name(path)
    beside = path.with_suffix(".json")
    if not beside.exists() and path.stem.endswith(".weights"):
        return path.with_suffix("").with_suffix(".json")
    return beside


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    if name not in archive.namelist():
        raise InputError(f"the archive holds no {name}")
    if archive.getinfo(name).file_size > MAX_FILE_BYTES:
        raise InputError(f"{name}: the file size is over the limit of {MAX_FILE_BYTES >> 20} MiB")
    return archive.read(name)


def _config_beside(path: Path) -> str:
    beside = architecture_file(path)
    if not beside.exists():
        raise InputError(
            f"it holds weights but no layers, and {beside.name} is missing; "
            "save model.to_json() beside it under that name"
        )
    return read_text(beside)


def _weights_in(file: h5py.File) -> Weights:
    if "model_weights" in file or any(name.startswith("layer_names") for name in file.attrs):
        return _NamedWeights(_child(file, "model_weights") if "model_weights" in file else file)
    arrays: dict[str, h5py.Dataset] = {}

    def collect(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset):
            # Keras on Windows joined these paths with backslashes, and 2.13 had a longer name.
            name = name.replace("\\", "/").replace("_layer_checkpoint_dependencies", "layers")
            arrays[name] = item

    file.visititems(collect)  # follows no links to other files
    return _NumberedWeights(arrays)


def _child(group: h5py.Group, name: str) -> Any:
    """A member of the group, reached by no link that could lead to another file."""
    for part in name.split("/"):
        if not isinstance(group.get(part, getlink=True), h5py.HardLink):
            raise InputError(f"the file holds no weights named {name!r}")
        group = group[part]
    return group


def _array(dataset: h5py.Dataset) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{dataset.name} keeps its values in another file")
    require_size(dataset.shape)
    return Tensor.of(dataset[()]).offset


@dataclass(frozen=True)
class _NamedWeights:
    """The layout of Keras 2: a group for each outermost layer, which lists its weights in order."""

    group: h5py.Group
    path: tuple[str, ...] = ()

    def of(self, layers: list[Spec]) -> list[Weights]:
        return [_NamedWeights(self.group, (*self.path, each["config"]["name"])) for each in layers]

    def arrays(self) -> list[np.ndarray]:
        outer, *inner = self.path
        if outer not in self.group:
            return []
        group = _child(self.group, outer)
        names = [n.decode() if isinstance(n, bytes) else n for n in group.attrs["weight_names"]]
        if inner:
            names = [name for name in names if name.split("/")[-2:-1] == inner[-1:]]
        return [_array(_child(group, name)) for name in names]


@dataclass(frozen=True)
class _NumberedWeights:
    """The layout of Keras 3: the second Dense layer is layers/dense_1, whatever its name."""

    datasets: dict[str, h5py.Dataset]
    prefix: str = ""

    def of(self, layers: list[Spec]) -> list[Weights]:
        seen: Counter[str] = Counter()
        found: list[Weights] = []
        for layer in layers:
            words = re.sub(r"(.)([A-Z][a-z]+)", r"\1_\2", layer["class_name"])
            name = re.sub(r"([a-z])([A-Z])", r"\1_\2", words).lower()
            suffix = f"_{seen[name]}" if seen[name] else ""
            seen[name] += 1
            found.append(_NumberedWeights(self.datasets, f"{self.prefix}layers/{name}{suffix}/"))
        return found

    def arrays(self) -> list[np.ndarray]:
        arrays: list[np.ndarray] = []
        while (name := f"{self.prefix}vars/{len(arrays)}") in self.datasets:
            arrays.append(_array(self.datasets[name]))
        return arrays
