"""The Keras layers that are read, as they behave at inference."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from nnverify.formats.networks import activations, gates, heads, layers, windows
from nnverify.formats.networks.keras_calls import decoded
from nnverify.formats.networks.tensor import Tensor, concatenate
from smc_engine.errors import InputError

Config = dict[str, Any]
Arrays = list[np.ndarray]
Merge = Callable[[list[Tensor], Config], Tensor]
Layer = Callable[[Tensor, Config, Arrays], Tensor]

_EPSILON = 1e-7  # the least standard deviation that Normalization divides by


def apply_layer(kind: str, config: Config, arrays: Arrays, inputs: list[Tensor]) -> Tensor:
    """The result of a layer of the class `kind` with these weights.

    Beside Keras's own settings, `config` has the major `keras_version`, or None for it.
    """
    _require_full_precision(config)
    if kind in _MERGES:
        return _MERGES[kind](inputs, config)
    if kind not in _LAYERS:
        raise InputError(f"the layer {kind} is not supported")
    if len(inputs) != 1:
        raise InputError("a call with a mask or other further arguments is not supported")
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
    if isinstance(given, dict) and given.get("module") == "keras.ops":
        given = "gelu_tanh" if given["config"] == "gelu" else given["config"]  # its default there
    if isinstance(given, dict):  # a layer, or a function of the user's, as the activation
        if not isinstance(given["config"], dict):
            raise InputError(f"the activation {given['config']!r} is a function of your own")
        inner = given["config"] | {"keras_version": config["keras_version"]}
        require_stock_class(given)
        return apply_layer(given["class_name"], inner, [], [x])
    if given == "leaky_relu":
        return activations.leaky_relu(x, 0.2)
    if given == "soft_shrink":
        return activations.soft_shrink(x, 0.5)
    if given == "hard_sigmoid":
        if config["keras_version"] is None:
            raise InputError(
                "hard_sigmoid has another slope in Keras 3 than in Keras 2, and the file does not "
                "record its version"
            )
        return activations.hard_sigmoid(x, 0.2 if config["keras_version"] < 3 else 1 / 6)
    return activations.named(x, given)


def require_stock_class(layer: Config) -> None:
    """Keras 3 gives a user's class its own module, or none and a registered name."""
    home = layer.get("module") or ("" if layer.get("registered_name") else "keras")
    if home.split(".")[0] not in ("keras", "tf_keras", "tensorflow"):
        raise InputError("it is of a class of your own, whose code is not in the file")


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
        "same": windows.same_padding(x.shape[2:], window, strides, dilations),
        "causal": [((window[0] - 1) * dilations[0], 0)],
    }[config["padding"]]
    kernel = np.moveaxis(kernel, (-1, -2), (0, 1))
    y = windows.convolution(x, kernel, strides, dilations, padding, config.get("groups", 1))
    y = y + Tensor(bias.reshape(-1, *[1] * len(window)))
    return _activation(_moved(y, 1, channels), config, [])


def pooled(kind: str, x: Tensor, config: Config) -> Tensor:
    """The "max" or "mean" of windows."""
    channels, ones = 1 if _channels_first(config) else -1, [1] * (len(x.shape) - 2)
    x = _moved(x, channels, 1)
    window = np.multiply(config["pool_size"], ones).tolist()
    strides = np.multiply(config.get("strides") or window, ones).tolist()
    padding = {
        "valid": [(0, 0)] * len(window),
        "same": windows.same_padding(x.shape[2:], window, strides, ones),
    }[config["padding"].lower()]
    return _moved(windows.pool(x, kind, window, strides, ones, padding), 1, channels)


def _space(x: Tensor, config: Config) -> range:
    return range(2, len(x.shape)) if _channels_first(config) else range(1, len(x.shape) - 1)


def _pool(kind: str) -> Layer:
    return lambda x, config, arrays: pooled(kind, x, config)


def _global_pool(kind: str) -> Layer:
    return lambda x, config, arrays: layers.reduced(
        x, kind, _space(x, config), config.get("keepdims", False)
    )


def _margins(key: str, sign: int) -> Layer:
    def apply(x: Tensor, config: Config, arrays: Arrays) -> Tensor:
        widths = np.zeros((len(x.shape), 2), int)
        widths[_space(x, config)] = sign * np.array(decoded(config[key]))
        return layers.padded(x, widths.tolist(), "constant", Tensor.of(0.0))

    return apply


def _relu(x: Tensor, config: Config, arrays: Arrays) -> Tensor:
    if config.get("threshold"):
        raise InputError("a threshold other than 0 makes it discontinuous")
    ceiling, slope = config.get("max_value"), config.get("negative_slope")
    positive = x.relu() if ceiling is None else activations.clip(x, 0.0, float(ceiling))
    return positive - Tensor.of(float(slope)) * (-x).relu() if slope else positive


def _leaky_relu(x: Tensor, config: Config, arrays: Arrays) -> Tensor:
    slope = config["negative_slope"] if "negative_slope" in config else config["alpha"]
    return activations.leaky_relu(x, Tensor.of(float(slope)))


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
        mean, variance = map(_numbers, given)
    shape = [1] * len(x.shape)
    if mean.size > 1 or variance.size > 1:
        shape[_only_axis(config)] = -1
    centre = Tensor(mean.reshape(shape))
    spread = Tensor(np.maximum(np.sqrt(variance), _EPSILON).reshape(shape))
    return x * spread + centre if config.get("invert") else (x - centre) / spread


def _numbers(value: Any) -> np.ndarray:
    return np.array(decoded(value), dtype=float)


def _rescaling(x: Tensor, config: Config, arrays: Arrays) -> Tensor:
    """Under Keras 3's global channels_first, `scale` gains axes at its end until it has three."""
    scale = _numbers(config["scale"])
    if scale.size > 1 and scale.ndim < 3 and len(x.shape) > 3:
        lengthened = scale.reshape(scale.shape + (1,) * (3 - scale.ndim))
        if _broadcasts(lengthened, x) and not _broadcasts(scale, x):
            scale = lengthened
        elif _broadcasts(lengthened, x):
            raise InputError(
                "its scale fits both the first and the last axis of a sample, and the file does "
                "not record whether Keras ran with channels_first; give the scale three axes"
            )
    return x * scale + _numbers(config["offset"])


def _broadcasts(array: np.ndarray, x: Tensor) -> bool:
    pairs = zip(array.shape[::-1], x.shape[::-1], strict=False)
    return all(size == own or 1 in (size, own) for size, own in pairs)


def _flatten(x: Tensor, config: Config, arrays: Arrays) -> Tensor:
    return (_moved(x, 1, -1) if _channels_first(config) else x).reshaped((1, -1))


def _unchanged(x: Tensor, config: Config, arrays: Arrays) -> Tensor:
    return x


_LAYERS: dict[str, Layer] = {
    "Activation": _activation,
    "ActivityRegularization": _unchanged,
    "AlphaDropout": _unchanged,
    "BatchNormalization": _batch_normalization,
    "Dense": _dense,
    "Dropout": _unchanged,
    "ELU": lambda x, config, arrays: activations.elu(x, float(config["alpha"])),
    "Flatten": _flatten,
    "GaussianDropout": _unchanged,
    "GaussianNoise": _unchanged,
    "Identity": _unchanged,
    "InputLayer": _unchanged,
    "LeakyReLU": _leaky_relu,
    "Normalization": _normalization,
    "PReLU": lambda x, config, arrays: activations.leaky_relu(x, Tensor(_counted(arrays, 1)[0])),
    "Permute": lambda x, config, arrays: x.transposed((0, *config["dims"])),
    "ReLU": _relu,
    "Rescaling": _rescaling,
    "Reshape": lambda x, config, arrays: x.reshaped((1, *config["target_shape"])),
    "RepeatVector": lambda x, config, arrays: x.reshaped((1, 1, -1)).broadcast((config["n"], 1)),
    "Softmax": lambda x, config, arrays: heads.softmax(x, config["axis"]),
    **{
        f"{name}{rank}D": layer
        for rank in (1, 2, 3)
        for name, layer in {
            "AveragePooling": _pool("mean"),
            "Conv": _conv,
            "Cropping": _margins("cropping", -1),
            "GlobalAveragePooling": _global_pool("mean"),
            "GlobalMaxPooling": _global_pool("max"),
            "MaxPooling": _pool("max"),
            "SpatialDropout": _unchanged,
            "ZeroPadding": _margins("padding", 1),
        }.items()
    },
}


def _same_rank(inputs: list[Tensor]) -> list[Tensor]:
    if len({len(x.shape) for x in inputs if x.terms}) > 1:  # Keras aligns these unlike numpy
        raise InputError("inputs with different numbers of axes are not supported")
    return inputs


def _folded(function: Callable[[Tensor, Tensor], Tensor]) -> Merge:
    return lambda inputs, config: functools.reduce(function, _same_rank(inputs))


_MERGES: dict[str, Merge] = {
    "Add": _folded(operator.add),
    "Average": lambda inputs, config: _MERGES["Add"](inputs, config) / len(inputs),
    "Concatenate": lambda inputs, config: concatenate(inputs, config["axis"]),
    "Maximum": _folded(layers.maximum),
    "Minimum": _folded(layers.minimum),
    "Multiply": _folded(gates.product),
    "Subtract": lambda inputs, config: operator.sub(*_same_rank(inputs)),
}
LAYER_NAMES, MERGE_NAMES = _LAYERS.keys(), _MERGES.keys()
