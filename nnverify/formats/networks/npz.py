"""Reads dense layers from a numpy archive: W0, b0, W1, ..., a state dict, or unnamed arrays."""

from __future__ import annotations

import io
import itertools
import re
import zipfile
from pathlib import Path

import numpy as np

from nnverify.formats.messages import located, parsing
from nnverify.formats.networks.budget import MAX_FILE_BYTES, require_size
from nnverify.formats.networks.outputs import require_only_output
from nnverify.formats.networks.stack import trace_stack
from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError
from smc_engine.text import read_bytes

_NAME = re.compile(r"(|.*[^a-z])(w|weights?|kernel|b|bias|biases)([^a-z]*)", re.IGNORECASE)


def trace(path: Path, output: str | int | None) -> Tensor:
    """The network that the archive's arrays describe."""
    require_only_output(output)
    with parsing(".npz file"):
        arrays = _arrays(read_bytes(path, MAX_FILE_BYTES))
        named = arrays.pop("activations", None)
        activations = None if named is None else named.astype(str).ravel().tolist()
        pairs = _pairs(list(arrays))
        weights = [arrays[weight] for weight, _ in pairs]
        biases = [arrays[bias] for _, bias in pairs]
        if _is_transposed(weights, biases, pairs[0][0]):
            weights = [weight.T for weight in weights]
        return trace_stack(weights, biases, activations)


def _arrays(data: bytes) -> dict[str, np.ndarray]:
    arrays = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
            raise InputError(f"the unpacked size is over the limit of {MAX_FILE_BYTES >> 20} MiB")
        for member in archive.namelist():
            with archive.open(member) as file, located(member.removesuffix(".npy")):
                version = np.lib.format.read_magic(file)
                header = getattr(np.lib.format, f"read_array_header_{min(version[0], 2)}_0")
                shape, _, kind = header(file)
                require_size(shape)
                if kind.hasobject:
                    raise InputError(
                        "it is a pickle, which can run code when loaded and is never read; "
                        "save each layer as arrays of its own: W0, b0, W1, b1, ..."
                    )
                file.seek(0)
                arrays[member.removesuffix(".npy")] = np.lib.format.read_array(file)
    return arrays


def _pairs(names: list[str]) -> list[tuple[str, str]]:
    """The names of each layer's weights and bias, from the first layer to the last."""
    if not names:
        raise InputError("the archive holds no weights")
    if len(names) % 2 == 0 and names == [f"arr_{i}" for i in range(len(names))]:
        return list(zip(names[::2], names[1::2], strict=True))
    layers: dict[str, dict[bool, str]] = {}
    for name in names:
        match = _NAME.fullmatch(name)
        if match is None:
            raise InputError(f"{name}: not a weight or a bias; name the arrays W0, b0, W1, b1, ...")
        layer = layers.setdefault(match[1] + match[3], {})
        if layer.setdefault(match[2][0] in "bB", name) != name:
            raise InputError(f"{name}: its layer has two such arrays")
    for layer in layers.values():
        if len(layer) == 1:
            raise InputError(f"{layer.popitem()[1]}: its layer needs both weights and a bias")
    order = list(layers)
    # Names that differ only in their numbers tell the order; other names keep that of the file.
    if len({re.sub(r"\d+", "", key) for key in order}) == 1:
        order.sort(key=lambda key: [int(digits) for digits in re.findall(r"\d+", key)])
    return [(layers[key][False], layers[key][True]) for key in order]


def _is_transposed(weights: list[np.ndarray], biases: list[np.ndarray], first_name: str) -> bool:
    """Whether the matrices are (inputs, outputs), as in Keras. Shapes tell, or else the names."""

    def fits(shapes: list[tuple[int, ...]]) -> bool:
        sized = all(s[:1] == (bias.size,) for s, bias in zip(shapes, biases, strict=True))
        return sized and all(a[:1] == b[1:] for a, b in itertools.pairwise(shapes))

    plain, transposed = fits([w.shape for w in weights]), fits([w.shape[::-1] for w in weights])
    if not (plain and transposed):
        return transposed
    if first_name.startswith("arr_"):
        raise InputError(
            "every matrix is square, so rows and columns cannot be told apart; name them W0, W1, "
            "... for (outputs, inputs), or kernel0, kernel1, ... for (inputs, outputs)"
        )
    return "kernel" in first_name.lower()
