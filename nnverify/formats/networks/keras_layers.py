"""The Keras layers that are affine or piecewise linear, as they behave at inference."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from nnverify.formats.networks import layers
from nnverify.formats.networks.tensor import Tensor, concatenate
from smc_engine.errors import InputError

Config = dict[str, Any]
Arrays = list[np.ndarray]

_EPSILON = 1e-7  # the least standard deviation that Normalization divides by


def apply_layer(kind: str, config: Config, arrays: Arrays, inputs: list[Tensor]) -> Tensor:
    """The result of a layer of the class `kind` with these weights."""
    _require_full_precision(config)
    if kind in _MERGES:
        return _MERGES[kind](inputs, config)
    if kind not in _LAYERS:
        raise InputError(
            f"the layer {kind} is not supported; a network must be made of affine and piecewise "
            "linear layers"
        )
    (x,) = inputs
    return _LAYERS[kind](x, config, arrays)


def _require_full_precision(config: Config) -> None:
    policy = config.get("dtype") or "float32"
    name = policy if isinstance(policy, str) else policy["config"].get("name", policy["class_name"])
    if name not in ("float32", "float64"):
        raise InputError(f"it computes in {name}; only float32 and float64 are supported")
    for option in ("lora_rank", "quantization_config"):
        if config.get(option):
            raise InputError(f"the option {option} is not supported")


def _counted(arrays: Arrays, count: int) -> Arrays:
    if len(arrays) != count:
        raise InputError(
            f"it needs {count} arrays of weights, but the file has {len(arrays)} for it"
        )
    return arrays


def _activation(x: Tensor, config: Config, arrays: Arrays) -> Tensor:
    given = config.get("activation") or "linear"
    if isinstance(given, dict):  # a layer, or a function of the user's, as the activation
        if not isinstance(given["config"], dict):
            raise InputError(f"the activation {given['config']!r} is a function of your own")
        return apply_layer(given["class_name"], given["config"], [], [x])
    if given == "leaky_relu":
        return layers.leaky_relu(x, Tensor.of(0.2))
    return layers.activation(x, given)


def _kernel_and_bias(config: Config, arrays: Arrays) -> tuple[np.ndarray, np.ndarray]:
    kernel, *bias = _counted(arrays, 1 + config.get("use_bias", True))
    width = config.get("units") or config.get("filters")
    if kernel.shape[-1] != width:
        raise InputError(f"it has {width} units, but its stored weights are for {kernel.shape[-1]}")
    return kernel, bias[0] if bias else np.zeros(width)


def _dense(x: Tensor, config: Config, arrays: Arrays) -> Tensor:
    kernel, bias = _kernel_and_bias(config, arrays)
    return _activation(layers.dense(x, kernel.T, bias), config, [])


def _channels_first(config: Config) -> bool:
    return config.get("data_format") == "channels_first"


def _moved(x: Tensor, source: int, destination: int) -> Tensor:
    return x.rearranged(lambda array: np.moveaxis(array, source, destination))


def _conv(x: Tensor, config: Config, arrays: Arrays) -> Tensor:
    kernel, bias = _kernel_and_bias(config, arrays)
    window, strides, dilations = kernel.shape[:-2], config["strides"], config["dilation_rate"]
    channels = 1 if _channels_first(config) else -1
    x = _moved(x, channels, 1)
    padding = {
        "valid": [(0, 0)] * len(window),
        "same": layers.same_padding(x.shape[2:], window, strides, dilations),
        "causal": [((window[0] - 1) * dilations[0], 0)],
    }[config["padding"]]
    kernel = np.moveaxis(kernel, (-1, -2), (0, 1))
    y = layers.convolution(x, kernel, strides, dilations, padding, config.get("groups", 1))
    y = y + Tensor(bias.reshape(-1, *[1] * len(window)))
    return _activation(_moved(y, 1, channels), config, [])


def _relu(x: Tensor, config: Config, arrays: Arrays) -> Tensor:
    if config.get("threshold"):
        raise InputError("a threshold other than 0 makes it discontinuous")
    ceiling, slope = config.get("max_value"), config.get("negative_slope")
    positive = x.relu() if ceiling is None else layers.clip(x, 0.0, float(ceiling))
    return positive - Tensor.of(float(slope)) * (-x).relu() if slope else positive


def _leaky_relu(x: Tensor, config: Config, arrays: Arrays) -> Tensor:
    slope = config["negative_slope"] if "negative_slope" in config else config["alpha"]
    return layers.leaky_relu(x, Tensor.of(float(slope)))


def _only_axis(config: Config) -> int:
    axes = np.ravel(config["axis"])
    if len(axes) != 1:
        raise InputError("statistics along several axes are not supported")
    return int(axes[0])


def _batch_normalization(x: Tensor, config: Config, arrays: Arrays) -> Tensor:
    scaled, centered = config.get("scale", True), config.get("center", True)
    *learned, mean, variance = _counted(arrays, 2 + scaled + centered)
    scale = learned[0] if scaled else np.ones_like(mean)
    shift = learned[-1] if centered else np.zeros_like(mean)
    statistics = (scale, shift, mean, variance)
    return layers.batch_normalization(x, statistics, config["epsilon"], _only_axis(config))


def _normalization(x: Tensor, config: Config, arrays: Arrays) -> Tensor:
    given = [config.get("mean"), config.get("variance")]
    if given[0] is None:
        mean, variance, _ = _counted(arrays, 3)
    else:
        mean, variance = map(stored_numbers, given)
    shape = [1] * len(x.shape)
    if mean.size > 1 or variance.size > 1:
        shape[_only_axis(config)] = -1
    centre = Tensor(mean.reshape(shape))
    spread = Tensor(np.maximum(np.sqrt(variance), _EPSILON).reshape(shape))
    return x * spread + centre if config.get("invert") else (x - centre) / spread


def stored_numbers(value: Any) -> np.ndarray:
    """A number or list in a layer's configuration; Keras 3 wraps arrays in a table."""
    return np.array(value["config"]["value"] if isinstance(value, dict) else value, dtype=float)


def _rescaling(x: Tensor, config: Config, arrays: Arrays) -> Tensor:
    return x * Tensor(stored_numbers(config["scale"])) + Tensor(stored_numbers(config["offset"]))


def _flatten(x: Tensor, config: Config, arrays: Arrays) -> Tensor:
    return (_moved(x, 1, -1) if _channels_first(config) else x).reshaped((1, -1))


def _unchanged(x: Tensor, config: Config, arrays: Arrays) -> Tensor:
    return x


_LAYERS: dict[str, Callable[[Tensor, Config, Arrays], Tensor]] = {
    "Activation": _activation,
    "ActivityRegularization": _unchanged,
    "AlphaDropout": _unchanged,
    "BatchNormalization": _batch_normalization,
    "Conv1D": _conv,
    "Conv2D": _conv,
    "Dense": _dense,
    "Dropout": _unchanged,
    "Flatten": _flatten,
    "GaussianDropout": _unchanged,
    "GaussianNoise": _unchanged,
    "Identity": _unchanged,
    "InputLayer": _unchanged,
    "LeakyReLU": _leaky_relu,
    "Normalization": _normalization,
    "PReLU": lambda x, config, arrays: layers.leaky_relu(x, Tensor(_counted(arrays, 1)[0])),
    "Permute": lambda x, config, arrays: x.transposed((0, *config["dims"])),
    "ReLU": _relu,
    "Rescaling": _rescaling,
    "Reshape": lambda x, config, arrays: x.reshaped((1, *config["target_shape"])),
}


def _same_rank(inputs: list[Tensor]) -> list[Tensor]:
    if len({len(x.shape) for x in inputs if x.terms}) > 1:  # Keras aligns these unlike numpy
        raise InputError("inputs with different numbers of axes are not supported")
    return inputs


_MERGES: dict[str, Callable[[list[Tensor], Config], Tensor]] = {
    "Add": lambda inputs, config: functools.reduce(operator.add, _same_rank(inputs)),
    "Subtract": lambda inputs, config: operator.sub(*_same_rank(inputs)),
    "Multiply": lambda inputs, config: functools.reduce(operator.mul, _same_rank(inputs)),
    "Divide": lambda inputs, config: operator.truediv(*inputs),
    "TrueDivide": lambda inputs, config: operator.truediv(*inputs),
    "Negative": lambda inputs, config: operator.neg(*inputs),
    "Concatenate": lambda inputs, config: concatenate(inputs, config["axis"]),
}
