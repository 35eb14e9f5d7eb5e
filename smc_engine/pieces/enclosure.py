"""A network on a box, as one affine map and a bound on what that map leaves out."""

from typing import NamedTuple

import numpy as np

from smc_engine.arrays import Array
from smc_engine.network import Network, require_piecewise_linear
from smc_engine.pieces.kernel import enclose_boxes


class Enclosures(NamedTuple):
    """|network(x) - values[i] - jacobians[i] (x - centres[i])| <= errors[i] for x in box i."""

    values: Array  # (N, outputs)
    jacobians: Array  # (N, outputs, inputs)
    errors: Array  # (N, outputs)
    work: int  # multiplications: a measure of cost that does not depend on the machine


def enclose(network: Network, centres: Array, radii: Array) -> Enclosures:
    """Enclose `network` on the boxes `centres` ± `radii`, both of shape (N, inputs).

    On a box that lies in one affine piece the map is that piece, and the error is rounding alone.
    Elsewhere each unstable ReLU is held between two parallel lines. Boxes that are neighbours
    should be consecutive, for they then share the work of finding their piece.
    """
    require_piecewise_linear(network, "an enclosure by affine pieces")
    centres, radii = (np.array(part, dtype=np.float64, order="C") for part in (centres, radii))
    count, outputs = len(centres), network.outputs
    layers = np.concatenate(
        [
            part.ravel()
            for weight, bias in zip(network.weights, network.biases, strict=True)
            for part in (weight.T, bias)
        ]
    )
    widths = np.array([network.inputs, *map(len, network.biases)], dtype=np.int64)
    values, errors = np.empty((count, outputs)), np.empty((count, outputs))
    jacobians = np.empty((count, outputs, network.inputs))
    work = enclose_boxes(layers, widths, centres, radii, values, jacobians, errors)
    errors += rounding_error(network, np.max(np.abs(centres) + radii, axis=0, initial=0.0))
    # An overflow proves nothing.
    lost = ~np.isfinite(values + errors + jacobians.sum(axis=2))
    values[lost], jacobians[lost], errors[lost] = 0.0, 0.0, np.inf
    return Enclosures(values, jacobians, errors, work)


def rounding_error(network: Network, magnitudes: Array) -> Array:
    """Bound, for each output, the effect of rounding on inputs with |x| <= `magnitudes`.

    Rounding in a layer acts like a change of its pre-activations by a small multiple of the sizes
    of their terms. A ReLU does not enlarge a change, and one that is never active stops it. A
    relaxed ReLU's range is no larger in magnitude than the true one's, so this covers it too.
    """
    longest_sum = network.inputs + sum(map(len, network.biases))
    relative = 4 * (longest_sum + 64) * np.finfo(np.float64).eps
    error = passed_on = relative * magnitudes
    for weight, bias in zip(network.weights, network.biases, strict=True):
        terms = np.abs(weight) @ magnitudes
        error = np.abs(weight) @ passed_on + relative * (terms + np.abs(bias))
        magnitudes = np.maximum(terms + bias + error, 0.0)
        passed_on = np.where(magnitudes > 0.0, error, 0.0)
    return error
