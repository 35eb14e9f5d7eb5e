"""Reads a `torch.nn.Sequential` by its attributes, so that torch is never imported here."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nnverify.formats.messages import located, parsing
from nnverify.formats.networks import activations, gates, heads, layers
from nnverify.formats.networks.outputs import require_only_output
from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError


def trace_module(module: Any, output: str | int | None) -> Tensor:
    """The module's output, for a batch of one vector."""
    if not any(_is_torch_class(base) for base in type(module).__mro__):
        raise InputError(
            f"network: expected a path or a torch.nn.Sequential, not {type(module).__name__}"
        )
    require_only_output(output)
    if _has_hooks(sys.modules.get("torch.nn.modules.module"), "_global"):
        raise InputError("network: a global forward hook is registered, and may change any layer")
    chain = list(_chain(module, "network"))
    widths = [getattr(m, "in_features", None) or getattr(m, "num_features", 0) for _, m in chain]
    if not any(widths):
        raise InputError("network: it has no Linear layer to tell the size of its input")
    x = Tensor.input((1, next(filter(None, widths))))
    for place, layer in chain:
        with located(place), parsing("layer"):
            x = _LAYERS[type(layer).__name__](x, layer).made_at(place)
    return x


def _is_torch_class(kind: type) -> bool:
    return kind.__module__.startswith("torch.nn")


def _has_hooks(owner: object, prefix: str = "") -> bool:
    return any(getattr(owner, f"{prefix}_forward{when}_hooks", None) for when in ("", "_pre"))


def _chain(module: Any, path: str) -> Iterator[tuple[str, Any]]:
    """The layers in the order in which they run, each with its place."""
    name = type(module).__name__
    place = f"{path} ({name})"
    if not type(module).__module__.startswith("torch.nn.modules") or "forward" in vars(module):
        raise InputError(
            f"{place}: it is not one of torch's own layers, so its forward may do anything; "
            "pass a plain torch.nn.Sequential, or export the model to ONNX"
        )
    if _has_hooks(module):
        raise InputError(f"{place}: it has a forward hook, which may change its result")
    if name == "Sequential":
        for position, child in enumerate(module):  # children() would skip a layer used twice
            yield from _chain(child, f"{path}[{position}]")
    elif name in _LAYERS:
        yield place, module
    else:
        raise InputError(
            f"{place}: the layer {name} is not supported; the layers are {', '.join(_LAYERS)}"
        )


def _array(parameter: Any) -> np.ndarray:
    kind = str(parameter.dtype).removeprefix("torch.")
    if kind not in ("float32", "float64"):
        raise InputError(f"it computes in {kind}; only float32 and float64 are supported")
    return parameter.detach().cpu().numpy().astype(np.float64)


def _linear(x: Tensor, layer: Any) -> Tensor:
    return layers.dense(x, _array(layer.weight), None if layer.bias is None else _array(layer.bias))


def _in_evaluation(x: Tensor, layer: Any) -> Tensor:
    if layer.training:
        raise InputError("it is in training mode; call .eval() on the network first")
    return x


def _batch_norm(x: Tensor, layer: Any) -> Tensor:
    if layer.running_mean is None:
        raise InputError("it keeps no running statistics, so its result depends on the batch")
    mean, variance = _array(layer.running_mean), _array(layer.running_var)
    scale = np.ones_like(mean) if layer.weight is None else _array(layer.weight)
    shift = np.zeros_like(mean) if layer.bias is None else _array(layer.bias)
    statistics = (scale, shift, mean, variance)
    return layers.batch_normalization(_in_evaluation(x, layer), statistics, layer.eps, axis=1)


def _softplus(x: Tensor, layer: Any) -> Tensor:
    if layer.threshold < gates.SOFTPLUS_THRESHOLD:
        raise InputError(f"a threshold under {gates.SOFTPLUS_THRESHOLD} makes it jump")
    return activations.softplus(x, layer.beta)


def _named(name: str) -> Callable[[Tensor, Any], Tensor]:
    return lambda x, layer: activations.named(x, name)


def _scores_axis(layer: Any) -> int:
    return 1 if layer.dim is None else layer.dim


_LAYERS: dict[str, Callable[[Tensor, Any], Tensor]] = {
    "Linear": _linear,
    "ReLU": lambda x, layer: x.relu(),
    "LeakyReLU": lambda x, layer: activations.leaky_relu(x, Tensor.of(layer.negative_slope)),
    "PReLU": lambda x, layer: activations.leaky_relu(x, Tensor(_array(layer.weight))),
    "Hardtanh": lambda x, layer: activations.clip(x, layer.min_val, layer.max_val),
    "ReLU6": lambda x, layer: activations.clip(x, layer.min_val, layer.max_val),
    "Hardsigmoid": lambda x, layer: activations.hard_sigmoid(x, 1 / 6),
    "Softshrink": lambda x, layer: activations.soft_shrink(x, layer.lambd),
    **{name: _named(name) for name in ("Tanh", "Sigmoid", "SiLU", "SELU")},
    "LogSigmoid": _named("log_sigmoid"),
    "Tanhshrink": _named("tanh_shrink"),
    "ELU": lambda x, layer: activations.elu(x, layer.alpha),
    "CELU": lambda x, layer: activations.celu(x, layer.alpha),
    "GELU": lambda x, layer: activations.gelu(x, getattr(layer, "approximate", "none")),
    "Softplus": _softplus,
    "Softmax": lambda x, layer: heads.softmax(x, _scores_axis(layer)),
    "BatchNorm1d": _batch_norm,
    "Dropout": _in_evaluation,
    "Flatten": lambda x, layer: x,
    "Identity": lambda x, layer: x,
}
