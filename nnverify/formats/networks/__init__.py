"""Reads networks from the files that training frameworks write, without those frameworks."""

from __future__ import annotations

import importlib
from os import PathLike
from pathlib import Path

import numpy as np

from nnverify.formats.messages import located
from nnverify.formats.networks.lowering import lower
from nnverify.formats.networks.torch_module import trace_module
from smc_engine.errors import InputError
from smc_engine.float_errors import default_float_errors
from smc_engine.network import Network
from smc_engine.text import unpacked_name

# Each module has `trace(path, output) -> Tensor`, and is imported only when a file needs it.
_READERS = {
    ".onnx": "onnx_file",
    ".h5": "keras_file",
    ".hdf5": "keras_file",
    ".keras": "keras_file",
    ".nnet": "nnet",
    ".mat": "mat",
    ".npz": "npz",
}
_PICKLES = (".pt", ".pth", ".pkl", ".pickle", ".joblib", ".ckpt", ".zip")


@default_float_errors
def load_network(source: str | PathLike[str] | object, output: str | int | None = None) -> Network:
    """Read a network from a file, or from a `torch.nn.Sequential`.

    The suffix tells the format: .onnx, .h5, .keras, .nnet, .mat or .npz, perhaps followed by .gz.
    `output` picks one of several outputs, by name or position. Inputs and outputs are flattened in
    row-major order. Whatever cannot be written as a Network raises an InputError that names it.
    """
    # An overflow ends as a weight that is not finite, which `lower` refuses.
    with np.errstate(all="ignore"):
        if not isinstance(source, str | PathLike):
            return lower(trace_module(source, output))
        path = Path(source)
        with located(path):
            reader = importlib.import_module(f"{__name__}.{_reader_of(path)}")
            return lower(reader.trace(path, output))


def _reader_of(path: Path) -> str:
    suffix = unpacked_name(path).suffix.lower()
    if suffix in _PICKLES:
        raise InputError(
            f"{suffix} files hold pickles, which can run code when loaded and are never read; "
            "export the network to ONNX"
        )
    if suffix not in _READERS:
        raise InputError(f"not a known network format; the suffixes are {', '.join(_READERS)}")
    return _READERS[suffix]
