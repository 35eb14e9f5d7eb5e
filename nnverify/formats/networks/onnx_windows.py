"""ONNX's convolution and pools. Parameters are as in `onnx_operators.py`."""

from __future__ import annotations

from collections.abc import Sequence

from nnverify.formats.networks import layers, windows
from nnverify.formats.networks.onnx_layout import Operator
from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError


def _conv(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    /,
    *,
    auto_pad: str = "NOTSET",
    dilations: Sequence[int] = (),
    group: int = 1,
    kernel_shape: Sequence[int] = (),
    pads: Sequence[int] = (),
    strides: Sequence[int] = (),
) -> Tensor:
    kernel = weight.constant("the kernel")
    window = kernel.shape[2:]
    if kernel_shape and tuple(kernel_shape) != window:
        raise InputError(f"kernel_shape is {list(kernel_shape)}, but the kernel is {list(window)}")
    rank = len(window)
    strides, dilations = strides or [1] * rank, dilations or [1] * rank
    if auto_pad.startswith("SAME"):
        # Where the last window ends well short of the input's end, onnxruntime shifts them all.
        _require_agreement(_unread(x, window, strides) < 3)
    padding = _padding(x, auto_pad, pads, window, strides, dilations)
    y = windows.convolution(x, kernel, strides, dilations, padding, group)
    return y if bias is None else y + bias.reshaped((len(kernel),) + (1,) * rank)


def _pool(kind: str) -> Operator:
    def apply(
        x: Tensor,
        /,
        *,
        kernel_shape: Sequence[int],
        auto_pad: str = "NOTSET",
        ceil_mode: int = 0,
        count_include_pad: int = 0,
        dilations: Sequence[int] = (),
        pads: Sequence[int] = (),
        storage_order: int = 0,
        strides: Sequence[int] = (),
    ) -> Tensor:
        ones = [1] * len(kernel_shape)
        layout = kernel_shape, strides or ones, dilations or ones
        if auto_pad.startswith("SAME"):
            _require_agreement(_unread(x, *layout[:2]) <= 0 and set(dilations) <= {1})
        _require_agreement(auto_pad != "VALID" or not ceil_mode)
        padding = _padding(x, auto_pad, pads, *layout)
        zeros = bool(count_include_pad) and kind == "mean"
        return windows.pool(
            x, kind, *layout, padding, overhang=bool(ceil_mode), count_padding=zeros
        )

    return apply


def _global_pool(kind: str) -> Operator:
    return lambda x, /: layers.reduced(x, kind, range(2, len(x.shape)), keepdims=True)


def _padding(
    x: Tensor, mode: str, pads: Sequence[int], window: Sequence[int], *spacing: Sequence[int]
) -> list[tuple[int, int]]:
    if mode in ("SAME_UPPER", "SAME_LOWER"):
        padding = windows.same_padding(x.shape[2:], window, *spacing)
        return padding if mode == "SAME_UPPER" else [(after, before) for before, after in padding]
    if mode in ("NOTSET", "") or (mode == "VALID" and not any(pads)):
        pads = pads or [0] * (2 * len(window))
        return list(zip(pads[: len(window)], pads[len(window) :], strict=True))
    raise InputError(f"auto_pad = {mode!r} with pads = {list(pads)} is not supported")


def _unread(x: Tensor, window: Sequence[int], strides: Sequence[int]) -> int:
    """The most entries that lie beyond the last window of an axis."""
    axes = zip(x.shape[2:], window, strides, strict=True)
    return max((size - 1) % stride + 1 - width for size, width, stride in axes)


def _require_agreement(agreed: bool) -> None:
    if not agreed:
        raise InputError(
            "with windows laid out like these, runtimes disagree on auto_pad; "
            "export it with explicit pads"
        )


OPERATORS: dict[str, Operator] = {
    "AveragePool": _pool("mean"),
    "Conv": _conv,
    "GlobalAveragePool": _global_pool("mean"),
    "GlobalMaxPool": _global_pool("max"),
    "MaxPool": _pool("max"),
}
