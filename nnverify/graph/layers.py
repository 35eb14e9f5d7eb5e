"""A network on affine forms: packed once, and then pushed through by a compiled loop.

A layer's values are the columns of `forms`. Row 0 holds their centres, and each later row their
coefficients of one unknown in [-1, 1]. An unstable ReLU adds a row. That would cost a smooth layer
the cube of its width, so its errors are pooled into one radius on the way forward, and weighed by
one backward pass an output at the end.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnverify.graph.functions import ACTIVATION_CODES, relax
from smc_engine.arrays import EPSILON, Array
from smc_engine.kernels import allocating, inner
from smc_engine.network import Network

Integers = NDArray[np.int64]

RELU, _LINEAR = -1, -2  # beside the codes of the smooth functions
_STEEPEST = 1.13  # no activation has a greater slope
_MOST_SYMBOLS = 1024  # unstable ReLUs beyond so many are pooled too


class Layers(NamedTuple):
    """A packed network. If it has a head, its outputs are its scores less the first score."""

    numbers: Array  # each layer's transposed weights, then its bias
    widths: Integers
    kinds: Integers  # of the hidden neurons
    lipschitz: Array  # (outputs, inputs): bounds the effect of a change in each input
    rounding: Array  # (outputs, inputs + 1): times (|inputs|, 1), bounds the effect of rounding


class Scratch(NamedTuple):
    forms: Array  # (2, rows, widest): the input's forms go into the first
    vectors: Array  # (4, widest): two pooled radii, and the last hidden layer's lows and highs
    neurons: Array  # (2, hidden neurons): their slopes, and their pooled errors
    results: Array  # (3, outputs): errors beside the rows that came in, lows and highs
    places: Integers  # (widest,)


def pack(network: Network | None) -> Layers:
    if network is None:
        return pack(Network([[[0.0]]], [[0.0]]))
    weights, biases = [weight.copy() for weight in network.weights], list(network.biases)
    sizes, bias_sizes = [np.abs(w) for w in weights], [np.abs(b) for b in biases]
    if network.head is not None:
        weights[-1], biases[-1] = weights[-1] - weights[-1][0], biases[-1] - biases[-1][0]
        sizes[-1], bias_sizes[-1] = sizes[-1] + sizes[-1][0], bias_sizes[-1] + bias_sizes[-1][0]
    kinds = [np.array([ACTIVATION_CODES.get(n, RELU) for n in ns]) for ns in network.activations]
    for layer, kind in enumerate(kinds):
        for kept, freed in _opposites(weights[layer], biases[layer], kind):
            # a relu(z) + b relu(-z) = (a + b) relu(z) + b (-z), and a + b is often 0.
            weights[layer + 1][:, kept] += weights[layer + 1][:, freed]
            sizes[layer + 1][:, kept] += sizes[layer + 1][:, freed]
            kind[freed] = _LINEAR
        kind[~weights[layer + 1].any(axis=0) & (kind == RELU)] = _LINEAR
    numbers = [part.ravel() for w, b in zip(weights, biases, strict=True) for part in (w.T, b)]
    return Layers(
        np.concatenate(numbers),
        np.array([network.inputs, *map(len, biases)], dtype=np.int64),
        np.concatenate([[], *kinds]).astype(np.int64),
        *_sensitivities(sizes, bias_sizes, kinds),
    )


def _opposites(weight: Array, bias: Array, kinds: Integers) -> list[tuple[int, int]]:
    """Return pairs of ReLUs whose inputs are exact opposites."""
    waiting: dict[bytes, list[int]] = defaultdict(list)
    pairs = []
    for neuron in np.flatnonzero(kinds == RELU).tolist():
        row = np.append(weight[neuron], bias[neuron])
        if partners := waiting.get((0.0 - row).tobytes()):
            pairs.append((partners.pop(), neuron))
        else:
            waiting[(row + 0.0).tobytes()].append(neuron)
    return pairs


@np.errstate(over="ignore", invalid="ignore", under="ignore")
def _sensitivities(
    weights: list[Array], biases: list[Array], kinds: list[Integers]
) -> tuple[Array, Array]:
    """Return `Layers.lipschitz` and `Layers.rounding`, given the sizes of all numbers.

    Rounding in a layer acts like a change of its sums by a small share of the sizes of their terms.
    A relaxed ReLU is no larger than its input, and any other activation under 3 (|input| + 1).
    """
    inputs = weights[0].shape[1]
    relative = 4 * (inputs + sum(map(len, biases)) + 64) * EPSILON
    gains, sizes = weights[0], np.column_stack([weights[0], biases[0]])
    errors = relative * sizes
    for weight, bias, kind in zip(weights[1:], biases[1:], kinds, strict=True):
        smooth = kind >= 0
        sizes = sizes + errors
        sizes[smooth, -1] += 1
        sizes[smooth] *= 3
        sizes, passed = weight @ sizes, weight * np.where(smooth, _STEEPEST, 1.0)
        sizes[:, -1] += bias
        gains, errors = passed @ gains, passed @ errors + relative * sizes
    return np.ascontiguousarray(gains * (1 + relative)), errors


@allocating
def scratch_for(layers: Layers, incoming: int) -> Scratch:
    """Make room for forms that come in with so many rows."""
    widest, hidden = 0, len(layers.kinds)
    for width in layers.widths:
        widest = max(widest, width)
    return Scratch(
        np.empty((2, incoming + min(hidden, _MOST_SYMBOLS), widest)),
        np.empty((4, widest)),
        np.empty((2, hidden)),
        np.empty((3, layers.widths[-1])),
        np.empty(widest, np.int64),
    )


@inner
def _affine(
    forms: Array, rows: int, layer: Array, inputs: int, outputs: int, out: Array, found: Integers
) -> int:
    """Apply a packed layer, and return the multiplications spent."""
    spent, bias = 0, layer[inputs * outputs :]
    for row in range(rows):
        source, target, held = forms[row], out[row], 0
        for j in range(outputs):
            target[j] = bias[j] if row == 0 else 0.0
        # The inputs that are not 0 are added four at a time, which spares loads and stores.
        for i in range(inputs):
            found[held] = i
            held += source[i] != 0.0
        for k in range(0, held - 3, 4):
            a, b, c, d = found[k], found[k + 1], found[k + 2], found[k + 3]
            va, vb, vc, vd = source[a], source[b], source[c], source[d]
            wa, wb = layer[a * outputs :], layer[b * outputs :]
            wc, wd = layer[c * outputs :], layer[d * outputs :]
            for j in range(outputs):
                target[j] += (va * wa[j] + vb * wb[j]) + (vc * wc[j] + vd * wd[j])
        for k in range(held - held % 4, held):
            value, weights = source[found[k]], layer[found[k] * outputs :]
            for j in range(outputs):
                target[j] += value * weights[j]
        spent += held * outputs
    return spent + rows * (inputs + outputs)


@inner
def _activate(
    forms: Array, rows: int, kinds: Integers, vectors: Array, slopes: Array, errors: Array
) -> tuple[int, bool]:
    """Relax a layer in place. Return its number of rows, and whether any error was pooled.

    `vectors[0]` holds the pooled radii, of the sums before and of the activations after.
    """
    known, width, pooled = rows, len(kinds), False
    radii, spreads = vectors[0], vectors[1]
    for j in range(width):
        spreads[j] = radii[j]
    for row in range(1, known):
        for j in range(width):
            spreads[j] += abs(forms[row, j])
    for j in range(width):
        low, high = forms[0, j] - spreads[j], forms[0, j] + spreads[j]
        slope, offset, error = 1.0, 0.0, 0.0
        if kinds[j] >= 0:
            slope, offset, error, low, high = relax(kinds[j], 0.0, 0.0, low, high)
        elif kinds[j] == RELU and not low >= 0.0:
            # On [low, high], relu(t) - slope t lies in [0, -slope low]. The width may overflow.
            slope = 0.0 if high <= 0.0 else high / 2 / (high / 2 - low / 2)
            offset = error = 0.0 if high <= 0.0 else -0.5 * slope * low
            low, high = 0.0, max(high, 0.0)
            if error != 0.0 and rows < len(forms):
                for i in range(width):
                    forms[rows, i] = 0.0
                forms[rows, j], error = error, 0.0
                rows += 1
        forms[0, j] = slope * forms[0, j] + offset
        slopes[j], errors[j], radii[j] = slope, error, abs(slope) * radii[j] + error
        vectors[2, j], vectors[3, j] = low, high
        pooled = pooled or error != 0.0
    for row in range(1, known):
        for j in range(width):
            forms[row, j] *= slopes[j]
    return rows, pooled


@inner
def _weighed_errors(layers: Layers, scratch: Scratch, output: int) -> float:
    """Return the effect of the pooled errors on one output, by a pass backward."""
    widths, weights, earlier = layers.widths, scratch.vectors[0], scratch.vectors[1]
    for j in range(widths[-1]):
        weights[j] = 1.0 if j == output else 0.0
    total, stop, neuron = 0.0, len(layers.numbers), len(layers.kinds)
    for depth in range(len(widths) - 1, 1, -1):
        inputs, outputs = widths[depth - 1], widths[depth]
        stop, neuron = stop - (inputs + 1) * outputs, neuron - inputs
        for i in range(inputs):
            column = layers.numbers[stop + i * outputs :]
            # Four sums, so that the additions overlap.
            a = b = c = d = 0.0
            for j in range(0, outputs - 3, 4):
                a, b = a + weights[j] * column[j], b + weights[j + 1] * column[j + 1]
                c, d = c + weights[j + 2] * column[j + 2], d + weights[j + 3] * column[j + 3]
            for j in range(outputs - outputs % 4, outputs):
                a += weights[j] * column[j]
            weight = (a + b) + (c + d)
            total += abs(weight) * scratch.neurons[1, neuron + i]
            earlier[i] = weight * scratch.neurons[0, neuron + i]
        weights, earlier = earlier, weights
    return total


@inner
def push(layers: Layers, scratch: Scratch, incoming: int, exactly: bool) -> tuple[int, bool]:
    """Take `incoming` rows through the network, and fill `scratch.results` but for rounding.

    The output's rows end in `scratch.forms[layers % 2]`. Returns the multiplications spent, and
    whether all neurons were affine. If they must be `exactly` that, it stops once one is not.
    """
    widths, vectors, results = layers.widths, scratch.vectors, scratch.results
    rows, start, neuron, spent, pooled = incoming, 0, 0, 0, False
    last = len(widths) - 1
    for depth in range(1, last + 1):
        inputs, outputs, layer = widths[depth - 1], widths[depth], layers.numbers[start:]
        forms = scratch.forms[depth % 2]
        spent += _affine(
            scratch.forms[1 - depth % 2], rows, layer, inputs, outputs, forms, scratch.places
        )
        if depth == last:
            break
        for j in range(outputs):
            vectors[1, j] = 0.0
        for i in range(inputs if pooled else 0):
            radius, weights, sums = vectors[0, i], layer[i * outputs :], vectors[1]
            for j in range(outputs):
                sums[j] += radius * abs(weights[j])
        for j in range(outputs):
            vectors[0, j] = vectors[1, j]
        stop = neuron + outputs
        slopes, errors = scratch.neurons[0, neuron:stop], scratch.neurons[1, neuron:stop]
        rows, more = _activate(forms, rows, layers.kinds[neuron:stop], vectors, slopes, errors)
        pooled, start, neuron = pooled or more, start + (inputs + 1) * outputs, stop
        spent += (2 * inputs + 200) * outputs if pooled else 8 * outputs
        if exactly and (pooled or rows > incoming):
            return spent, False
    inputs, outputs, layer = widths[last - 1], widths[last], layers.numbers[start:]
    exact = rows == incoming and not pooled
    for j in range(outputs):
        error, low, high = 0.0, -np.inf, np.inf
        if not exact:
            for row in range(incoming, rows):
                error += abs(scratch.forms[last % 2, row, j])
            low = high = layer[inputs * outputs + j]
            for i in range(inputs):
                ends = (
                    layer[i * outputs + j] * vectors[2, i],
                    layer[i * outputs + j] * vectors[3, i],
                )
                low, high = low + min(ends), high + max(ends)
        results[0, j], results[1, j], results[2, j] = error, low, high
    for j in range(outputs if pooled else 0):
        results[0, j] += _weighed_errors(layers, scratch, j)
        spent += len(layers.numbers)
    return spent, exact
