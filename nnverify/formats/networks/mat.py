"""Reads the .mat files of NNV and ARCH-COMP: cell arrays of weights, biases and activations."""

from __future__ import annotations

import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from nnverify.formats.messages import parsing
from nnverify.formats.networks.budget import MAX_FILE_BYTES, require_size
from nnverify.formats.networks.outputs import require_only_output
from nnverify.formats.networks.stack import trace_stack
from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError
from smc_engine.text import read_bytes

_WEIGHTS, _BIASES = ("w", "weights"), ("b", "bias", "biases")
_ACTIVATIONS = re.compile(r"^act|activation|transfer")
_ACTIVATION_WORDS = re.compile(
    r"\b(?:tanh|tansig|logsig|sigmoid|softmax|softplus|swish|silu|poslin|purelin|satlins?"
    r"|(?:leaky_?)?[rsgc]?elu)\b",
    re.IGNORECASE,
)
_SCALING = re.compile(r"scal|offset|mean|range|norm|std|sigma|gain|(?:^|_)mu(?:$|_)")


def trace(path: Path, output: str | int | None) -> Tensor:
    """The network that the file's variables, or those of a struct in it, describe."""
    require_only_output(output)
    data = read_bytes(path, MAX_FILE_BYTES)
    if data.startswith(b"MATLAB 7.3"):
        raise InputError("MAT-files of version 7.3 are not supported; save it again with -v7")
    with parsing("MAT-file"):
        for _, shape, _ in scipy.io.whosmat(io.BytesIO(data)):
            require_size(shape)
        _require_survivable(data)
        variables = _variables(scipy.io.loadmat(io.BytesIO(data)))
        scaling = [name for name in variables if _SCALING.search(name)]
        if scaling:
            raise InputError(
                f"the variables {', '.join(scaling)} suggest a scaling, but the format does not "
                "say how it applies; fold it into the weights, or remove them"
            )
        weights, biases = _cells(variables, _WEIGHTS), _cells(variables, _BIASES)
        return trace_stack(weights, biases, _activations(variables))


def _require_survivable(data: bytes) -> None:
    """Read the file in another process first: a damaged tag crashes scipy's compiled reader."""
    trial = "import io, sys, scipy.io; scipy.io.loadmat(io.BytesIO(sys.stdin.buffer.read()))"
    command = [sys.executable, "-P", "-c", trial]
    # Status 1 is an exception, which the second reading raises again.
    if subprocess.run(command, input=data, capture_output=True, check=False).returncode not in (
        0,
        1,
    ):
        raise InputError("not a valid MAT-file (it is damaged)")


def _variables(contents: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The variables by their names in lower case, with the fields of structs among them."""
    found: dict[str, np.ndarray] = {}
    for name, value in contents.items():
        if name.startswith("__"):
            continue
        fields = value.dtype.names if value.size == 1 else None
        for key, item in [(f, value[f].item()) for f in fields] if fields else [(name, value)]:
            if key.lower() in found and key.lower() in (*_WEIGHTS, *_BIASES):
                raise InputError(f"it holds more than one {key}; keep one network in a file")
            found[key.lower()] = item
    return found


def _cells(variables: dict[str, np.ndarray], names: tuple[str, ...]) -> list[np.ndarray]:
    present = [name for name in names if name in variables]
    if len(present) != 1:
        raise InputError(
            "expected the cell arrays W and b (or weights and bias), "
            f"found {', '.join(variables) or 'no variables'}"
        )
    value = variables[present[0]]
    if value.dtype == object:
        return [_dense(cell) for cell in value.ravel()]
    # scipy's savemat stacks arrays of equal shape, where MATLAB would write a cell array.
    return list(value) if value.ndim == 3 else [_dense(value)]


def _dense(matrix: np.ndarray | scipy.sparse.spmatrix) -> np.ndarray:
    require_size(matrix.shape)
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _activations(variables: dict[str, np.ndarray]) -> list[str] | None:
    names = [name for name in variables if _ACTIVATIONS.search(name)]
    if len(names) > 1:
        raise InputError(f"both {names[0]} and {names[1]} may name the activations; keep one")
    if names:
        return _words(variables[names[0]])
    for name, value in variables.items():
        if any(map(_ACTIVATION_WORDS.search, _words(value))):
            raise InputError(
                f"{name} names an activation; list one for each layer in a variable act_fcns"
            )
    return None


def _words(value: object) -> list[str]:
    """The text in a character array, or in cells and structs of them."""
    if isinstance(value, str):
        return [value]
    if isinstance(value, np.ndarray) and value.dtype.kind in "UOV":
        value = value.ravel().tolist()
    parts = value if isinstance(value, list | tuple) else ()
    return [word for part in parts for word in _words(part)]
