"""A plain stack of dense layers, as .mat and .npz files hold it."""

from collections.abc import Sequence

import numpy as np

from nnverify.formats.messages import located
from nnverify.formats.networks import layers
from nnverify.formats.networks.activations import named
from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError


def trace_stack(
    weights: Sequence[np.ndarray], biases: Sequence[np.ndarray], activations: Sequence[str] | None
) -> Tensor:
    """Apply `weights` (out, in) in turn; by default with a ReLU after each but the last."""
    if activations is None:
        activations = ["relu"] * (len(weights) - 1) + ["linear"]
    if not len(weights) == len(biases) == len(activations):
        raise InputError(
            f"it has {len(weights)} weight matrices, {len(biases)} bias vectors and "
            f"{len(activations)} activations; each layer needs one of each"
        )
    x = Tensor.input(weights[0].shape[-1:])
    for layer, (weight, bias, name) in enumerate(zip(weights, biases, activations, strict=True)):
        with located(place := f"layer {layer + 1}"):
            x = layers.dense(x, Tensor.of(weight).offset, Tensor.of(bias).offset.ravel())
            x = named(x, name).made_at(place)
    return x
