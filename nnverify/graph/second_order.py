"""A network on a slanted set, to second order, so that the curvatures of its neurons cancel.

The set is centre + basis @ y, where y = spans @ (the unknowns of a form) lies in the unit ball. A
layer's values are the columns of `forms`: row 0 holds their centres, the next k rows their slopes
in y, the next their coefficients of each y_a y_b, and each later row the error of one unstable
ReLU. All other errors are pooled on the way forward, and weighed by a pass backward at the end.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nnverify.graph.forms import SUMS, dot, length, total
from nnverify.graph.functions import NARROW, SIGMOID, TANH, TINY, parabola, relax
from nnverify.graph.layers import RELU, Integers, Layers
from nnverify.numerics.product import multiply, padded
from smc_engine.arrays import EPSILON, Array
from smc_engine.kernels import apart, inner

_MOST_CURVED_AXES = 16  # beyond, the rows of products cost more than they gain
_MOST_SYMBOLS = 256  # unstable ReLUs beyond so many are pooled too
_FLAT = 1e-11  # of a row's length: what is left of it below this spans no new direction


class Net(NamedTuple):
    """`Layers`, laid out for `multiply`."""

    weights: Array  # (3, numbers): each layer's transpose, the sizes of that, and the layer itself
    starts: Integers  # of each layer in a row of `weights`
    biases: Array  # (layers, widest)
    kinds: Integers  # (layers, widest)
    widths: Integers
    is_curved: bool  # whether it has enough tanh or sigmoid neurons for their curvatures to cancel
    bends_relus: bool = False  # whether ReLUs get parabolas too: it pays if very many are unstable


class Room(NamedTuple):
    """What `enclose` works in. The caller fills `forms[0, : 1 + k]` and `spans`."""

    forms: Array  # (2, rows, widest)
    spans: Array  # (k, unknowns)
    products: Array  # (unknowns, widest or unknowns)
    pooled: Array  # (2, rows, widest): radii and sizes; at the end, weights on the way back
    neurons: Array  # (layers, 2, widest): their slopes, and their own errors
    vectors: Array  # (7, widest)
    curvature: Array  # (k, k)
    results: Array  # (outputs, 4 + k): centre, error, low, high, and the slopes in y


def has_curves(layers: Layers) -> bool:
    return bool(np.isin(layers.kinds, (TANH, SIGMOID)).sum() > layers.widths[-1])


def laid_out(layers: Layers) -> Net:
    widths = layers.widths.tolist()
    shape, blocks, start, neuron = (len(widths) - 1, padded(max(widths))), [], 0, 0
    biases, kinds = np.zeros(shape), np.zeros(shape, np.int64)
    for depth, (inputs, outputs) in enumerate(pairwise(widths)):
        numbers = layers.numbers[start : start + (inputs + 1) * outputs].reshape(-1, outputs)
        block = np.zeros((padded(inputs), padded(outputs)))
        block[:inputs, :outputs], biases[depth, :outputs] = numbers[:-1], numbers[-1]
        blocks.append([block.ravel(), np.abs(block).ravel(), block.T.ravel()])
        kinds[depth, :outputs] = (
            layers.kinds[neuron : neuron + outputs] if depth + 1 < len(kinds) else 0
        )
        start, neuron = start + numbers.size, neuron + outputs
    starts = np.cumsum([0, *(len(block[0]) for block in blocks)])
    return Net(np.hstack(blocks), starts, biases, kinds, layers.widths, has_curves(layers))


def room_for(net: Net, unknowns: int) -> Room:
    k, outputs, widest = int(net.widths[0]), int(net.widths[-1]), net.biases.shape[1] + 8
    k, unknowns = min(k, unknowns), padded(max(unknowns, k))
    curved = min(k, _MOST_CURVED_AXES) * (net.is_curved or net.bends_relus)
    symbols = min(int((net.kinds == RELU).sum()), _MOST_SYMBOLS)
    return Room(
        np.zeros((2, padded(1 + k + curved * (curved + 1) // 2 + symbols), widest)),
        np.zeros((padded(k + 1), unknowns)),
        np.zeros((unknowns + 8, max(widest, unknowns))),
        np.zeros((2, padded(outputs), widest)),
        np.zeros((len(net.biases), 2, widest)),
        np.zeros((7, widest)),
        np.zeros((padded(k), padded(k))),
        np.zeros((outputs, 4 + k)),
    )


@apart
def whiten(rows: Array, count: int, columns: int, spans: Array, basis: Array, lost: Array) -> int:
    """Find k orthonormal `spans` with rows = basis.T @ spans, by Gram and Schmidt. Return k.

    Each row is off by at most its `lost` in the sum of its entries. Nothing else is relied on.
    """
    k = 0
    for i in range(count):
        rest, size = spans[k, :columns], length(rows[i, :columns])
        for c in range(columns):
            rest[c] = rows[i, c]
        for a in range(k):
            span = spans[a, :columns]
            basis[a, i] = share = dot(rest, span)
            for c in range(columns):
                rest[c] -= share * span[c]
        left = length(rest)
        # No span's entries add up to more than √columns, and no share is much over `size`.
        lost[i] = 2 * (k + 2) ** 2 * EPSILON * size * math.sqrt(columns)
        if left > _FLAT * size + 1e-140 and k < columns:
            for j in range(i):
                basis[k, j] = 0.0
            basis[k, i], scale = left, 1 / left
            for c in range(columns):
                rest[c] *= scale
            k += 1
        else:
            lost[i] += total(rest)
    return k


@apart
def into_ball(rows: Array, count: int, columns: int, ball: int, room: Room, lost: Array) -> int:
    """Write forms (count, columns) as a basis times spans that keep y in the unit ball. Return k.

    For any weights w > 0, with one for the ball's columns together, Cauchy and Schwarz put the set
    in the ellipsoid of the matrix (Σ w) (Σ g gᵀ / w). The generators' lengths make that small.
    """
    roots, scaled, spans, basis = room.products[count], room.products, room.spans, room.forms[0, 1:]
    for c in range(columns):
        roots[c] = 1e-60
    for i in range(count):
        row, unit = rows[i], 1 / length(rows[i, :columns])
        for c in range(columns):
            roots[c] += (row[c] * unit) ** 2
    together = total(roots[:ball])
    for c in range(columns):
        roots[c] = math.sqrt(math.sqrt(together if c < ball else roots[c]))
    for i in range(count):
        row, target = rows[i], scaled[i]
        for c in range(columns):
            target[c] = row[c] / roots[c]
    k, greatest = whiten(scaled, count, columns, spans, basis, lost), 0.0
    sums = room.vectors[0]
    for a in range(k):
        sums[a] = 0.0
    for a in range(k):  # Gershgorin's bound on what should be 1
        for b in range(a + 1):
            product = abs(dot(spans[a, :columns], spans[b, :columns]))
            sums[a] += product
            sums[b] += product * (a != b)
    for a in range(k):
        greatest = max(greatest, sums[a])
    weight = math.sqrt(together) + dot(roots[ball:columns], roots[ball:columns])
    radius = math.sqrt(weight * greatest) * (1 + 1e-9)
    for a in range(k):
        span, scale = spans[a], 1 / radius
        for c in range(columns):
            span[c] *= roots[c] * scale
        for i in range(count):
            basis[a, i] *= radius
    for i in range(count):
        lost[i] *= 2 * (count + 1) ** 0.25  # no root is greater, and scaling rounds a little more
    return k


@inner
def _bent_relu(middle: float, half: float) -> tuple[float, float, float, float]:
    """As `functions.parabola`, for a ReLU whose kink lies within `half` of the `middle`."""
    step = 0.8 * half
    below, at, above = max(middle - step, 0.0), max(middle, 0.0), max(middle + step, 0.0)
    k, q = (above - below) / (2 * step), (above + below - 2 * at) / (2 * step * step)
    low, high = np.inf, -np.inf
    # What is left is extreme at an end, at the kink, or at the vertex of one of its two pieces.
    for place in (-half, half, -middle, -k / (2 * q + 1e-300), (1 - k) / (2 * q + 1e-300)):
        t = min(max(place, -half), half)
        left = max(middle + t, 0.0) - (k + q * t) * t
        low, high = min(low, left), max(high, left)
    return (low + high) / 2, k, q, (high - low) / 2 + 1e-14 * half


@inner
def _relaxed(
    kind: int, middle: float, linear: float, rest: float, may_bend: bool, bends_relus: bool
) -> tuple[float, float, float, float, float, float]:
    """Relax a neuron whose input is middle + s + d, with |s| <= linear and |d| <= rest.

    Return p, k, q, e, low, high: its value is within e of p + k (s + d) + q s², and in [low, high].
    """
    half = linear + rest
    low, high = middle - half, middle + half
    if kind == RELU and not low >= 0.0:
        if high <= 0.0:
            return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        # On [low, high], relu(t) - slope t lies in [0, -slope low]. The width may overflow.
        slope = high / 2 / (high / 2 - low / 2)
        if may_bend and bends_relus and 4 * rest < linear and 1e-100 < half < 1e100:
            p, k, q, e = _bent_relu(middle, half)
            e += abs(q) * rest * (2 * linear + rest / 2)
            if e < -0.4 * slope * low:
                return p + q * rest * rest / 2, k, q, e, 0.0, high
        return slope * (middle - low / 2), slope, 0.0, -slope * low / 2, 0.0, high
    if kind < 0:
        return middle, 1.0, 0.0, 0.0, low, high
    scale = 0.5 if kind == SIGMOID else 1.0
    p, k, q, e, least, most = 0.0, 0.0, 0.0, np.inf, 1 - 2 * scale, 1.0
    if kind in (TANH, SIGMOID) and scale * half < 3.0:
        p, k, q, e = parabola(kind, middle, half)
        if may_bend and 4 * rest < linear:  # (s + d)² = s² + 2 s d + d²
            p, e = p + q * rest * rest / 2, e + abs(q) * rest * (2 * linear + rest / 2)
        else:
            p, q, e = p + q * half * half / 2, 0.0, e + abs(q) * half * half / 2
        if scale * half <= NARROW:
            reach = abs(k) * half + abs(q) * linear * linear + e + 1e-14
            return p, k, q, e, max(p - reach, least), min(p + reach, most)
    slope, offset, error, least, most = relax(kind, 0.0, 0.0, low, high)
    if e + abs(q) * linear * linear / 4 < error:
        return p, k, q, e, least, most
    return offset + slope * middle, slope, 0.0, error, least, most


@inner
def _on_ball(mean: float, squares: float, k: int) -> tuple[float, float]:
    """Return the middle and the radius of yᵀ H y on the unit ball.

    It lies between 0 and H's extreme eigenvalues. Those lie around their `mean` as far as the sum
    of their `squares` allows (Wolkowicz and Styan, 1980).
    """
    deviation = math.sqrt(max(squares * (1 + 1e-12) - k * mean * mean, 0.0) * (k - 1) / k) + 1e-150
    low, high = min(mean - deviation, 0.0), max(mean + deviation, 0.0)
    return (low + high) / 2, (high - low) / 2 if squares < np.inf else np.inf


@apart
def _spreads(
    forms: Array, room: Room, k: int, squares: int, rows: int, width: int, is_box: bool
) -> None:
    """Fill `vectors[1:4]`: each column's middle, how far its other terms reach, and its slopes."""
    middles, rests, slopes, row = room.vectors[1], room.vectors[2], room.vectors[3], 1 + k
    for j in range(width):
        middles[j], rests[j], slopes[j] = 0.0, 0.0, 0.0
    for a in range(k):
        for j in range(width):
            slopes[j] += abs(forms[1 + a, j])
    for a in range(k if squares else 0):
        for b in range(a, k):
            terms, on_axis = forms[row], 1.0 * (a == b)
            if is_box:  # a square lies in [0, 1]
                for j in range(width):
                    middles[j] += on_axis / 2 * terms[j]
                    rests[j] += (1 - on_axis / 2) * abs(terms[j])
            else:
                for j in range(width):
                    middles[j] += on_axis / k * terms[j]
                    rests[j] += (1 + on_axis) / 2 * terms[j] * terms[j]
            row += 1
    for j in range(width if squares and not is_box else 0):
        middles[j], rests[j] = _on_ball(middles[j], rests[j], k)
    for j in range(width):
        middles[j] += forms[0, j]
    for other in range(1 + k + squares, rows):
        terms = forms[other]
        for j in range(width):
            rests[j] += abs(terms[j])


@apart
def _linear_reach(forms: Array, room: Room, k: int, columns: int, ball: int, width: int) -> None:
    """Fill `vectors[0]` with how far each column's slopes take it on the set itself."""
    reaches, products = room.vectors[0], room.products
    multiply(room.spans, True, forms[1], forms.shape[1], products, columns, k, width)
    for j in range(width):
        reaches[j] = 0.0
    for c in range(ball):
        terms = products[c]
        for j in range(width):
            reaches[j] += terms[j] * terms[j]
    for j in range(width):
        reaches[j] = math.sqrt(reaches[j]) + 1e-150
    for c in range(ball, columns):
        terms = products[c]
        for j in range(width):
            reaches[j] += abs(terms[j])


@apart
def _activate(
    net: Net, room: Room, depth: int, k: int, squares: int, rows: int
) -> tuple[int, bool]:
    """Relax a layer in place. Return its rows, and whether it pooled more than rounding."""
    forms, width, known, is_pooled = room.forms[1 - depth % 2], net.widths[depth + 1], rows, False
    vectors, sums, after = room.vectors, room.pooled[1], room.pooled[0]
    slopes, errors, bends = room.neurons[depth, 0], room.neurons[depth, 1], vectors[6]
    for j in range(width):
        middle, rest, size = vectors[1, j], vectors[2, j] + sums[0, j], sums[0, j] + sums[1, j]
        linear = vectors[0, j]
        p, slope, bend, error, low, high = _relaxed(
            net.kinds[depth, j], middle, linear, rest + SUMS * size, squares > 0, net.bends_relus
        )
        forms[0, j] = p + slope * (forms[0, j] - middle)
        after[1, j] = abs(p) + 2 * abs(slope) * size + abs(bend) * vectors[3, j] ** 2 + error
        if error != 0.0 and net.kinds[depth, j] == RELU and rows < len(forms):
            for i in range(width):
                forms[rows, i] = 0.0
            forms[rows, j], error, rows = error, 0.0, rows + 1
        after[0, j], is_pooled = abs(slope) * sums[0, j] + error, is_pooled or error != 0.0
        errors[j] = error + abs(slope) * errors[j]
        slopes[j], bends[j], vectors[4, j], vectors[5, j] = slope, bend, low, high
    for row in range(1 + k, known):
        terms = forms[row]
        for j in range(width):
            terms[j] *= slopes[j]
    row = 1 + k
    for a in range(k):
        for b in range(a, k if squares else 0):
            terms, first, second, twice = forms[row], forms[1 + a], forms[1 + b], 1.0 + (a != b)
            for j in range(width):
                terms[j] += twice * bends[j] * first[j] * second[j]
            row += 1
        terms = forms[1 + a]
        for j in range(width):
            terms[j] *= slopes[j]
    return rows, is_pooled


@inner
def _quadratic_range(terms: Array, room: Room, k: int) -> tuple[float, float]:
    """As `_on_ball`, for Σ terms y_a y_b. The fourth powers of its eigenvalues say more of them."""
    matrix, row, mean, squares, fourths = room.curvature, 0, 0.0, 0.0, 0.0
    for a in range(k):
        for b in range(a, k):
            matrix[a, b] = matrix[b, a] = terms[row] / (1.0 + (a != b))
            row += 1
        mean += matrix[a, a] / k
    for a in range(k):
        matrix[a, a] -= mean
    multiply(matrix, False, matrix[0], matrix.shape[1], room.products, k, k, k)
    for a in range(k):
        squares += room.products[a, a]
        fourths += dot(room.products[a, :k], room.products[a, :k])
    deviation = min(math.sqrt(squares * (k - 1) / k), math.sqrt(math.sqrt(fourths)) + 1e-70)
    low, high = min(mean - deviation, 0.0), max(mean + deviation, 0.0)
    return (low + high) / 2, (high - low) / 2 + 1e-150 if squares < np.inf else np.inf


@inner
def _weigh_errors(net: Net, room: Room) -> None:
    """Add to each output's error those of all neurons, each times its weight in that output."""
    last, outputs = len(net.biases) - 1, net.widths[-1]
    for i in range(outputs):
        for j in range(outputs):
            room.pooled[last % 2, i, j] = 1.0 if i == j else 0.0
    for depth in range(last, 0, -1):
        width, before, after = net.widths[depth], room.pooled[depth % 2], room.pooled[1 - depth % 2]
        layer, stride = net.weights[2, net.starts[depth] :], padded(width)
        multiply(before, False, layer, stride, after, outputs, net.widths[depth + 1], width)
        slopes, errors = room.neurons[depth - 1, 0], room.neurons[depth - 1, 1]
        for i in range(outputs):
            weights, weighed = after[i], room.vectors[0]
            for j in range(width):
                weighed[j], weights[j] = weights[j] * errors[j], weights[j] * slopes[j]
            room.results[i, 1] += total(weighed[:width])


@apart
def _read_off(
    net: Net, room: Room, k: int, squares: int, rows: int, columns: int, is_pooled: bool
) -> int:
    """Turn the last layer's forms into `room.results`. Return the multiplications spent."""
    last, vectors, results = len(net.biases) - 1, room.vectors, room.results
    forms, layer, outputs = (
        room.forms[1 - last % 2],
        net.weights[0, net.starts[last] :],
        len(results),
    )
    # This also covers the rounding of the pass backward, since the sizes include all errors.
    rounding = 8 * SUMS + 4 * EPSILON * net.biases.size
    for j in range(outputs):
        low = high = net.biases[last, j]
        for i in range(net.widths[last]):
            weight = layer[i * padded(outputs) + j]
            if weight != 0.0:
                ends = weight * vectors[4, i], weight * vectors[5, i]
                low, high = low + min(ends), high + max(ends)
        centre, error = vectors[1, j], vectors[2, j]
        if squares and columns:
            middle, radius = _quadratic_range(forms[1 + k :, j], room, k)
            centre, error = forms[0, j] + middle, radius + total(forms[1 + k + squares : rows, j])
        margin = rounding * room.pooled[1, 1, j] + room.neurons[last, 1, j]
        error += margin + (0.0 if is_pooled else room.pooled[1, 0, j])
        results[j, 0], results[j, 1], results[j, 2], results[j, 3] = (
            centre,
            error,
            low - margin,
            high + margin,
        )
        for a in range(k):
            results[j, 4 + a] = forms[1 + a, j]
    if is_pooled:
        _weigh_errors(net, room)
    return outputs * (20 * k * squares + net.starts[-1] * is_pooled)


@apart
def enclose(net: Net, room: Room, k: int, columns: int, ball: int) -> int:
    """Fill `room.results`, and return the multiplications spent.

    An output is within its error of centre + slopes @ y, and from its low to its high. With no
    `columns`, y fills the box [-1, 1]^k in place of the ball.
    """
    squares = k * (k + 1) // 2 * ((net.is_curved or net.bends_relus) and k <= _MOST_CURVED_AXES)
    rows, last, spent, is_pooled = 1 + k + squares, len(net.biases) - 1, 0, False
    vectors, sums = room.vectors, room.pooled[1]
    for i in range(net.widths[0]):
        room.pooled[0, 0, i], room.pooled[0, 1, i] = 0.0, total(room.forms[0, : 1 + k, i])
        vectors[4, i], vectors[5, i] = -np.inf, np.inf
    for depth in range(last + 1):
        inputs, width, start = net.widths[depth], net.widths[depth + 1], net.starts[depth]
        forms, stride, live = room.forms[1 - depth % 2], padded(width), rows if depth else 1 + k
        layer, sizes = net.weights[0, start:], net.weights[1, start:]
        multiply(room.forms[depth % 2], False, layer, stride, forms, live, inputs, width)
        multiply(room.pooled[0], False, sizes, stride, sums, 2, inputs, width)
        for row in range(live, rows):
            for j in range(width):
                forms[row, j] = 0.0
        # The rounding of a sum, and of the relaxations that fed it, is a share of its terms' sizes.
        rounding, errors = (inputs + rows + 64) * EPSILON, room.neurons[depth, 1]
        for j in range(width):
            forms[0, j] += net.biases[depth, j]
            sums[1, j] += abs(net.biases[depth, j])
            errors[j] = rounding * sums[1, j] + TINY
            sums[0, j] = sums[0, j] * (1 + rounding) + errors[j]
        _spreads(forms, room, k, squares, rows, width, columns == 0)
        spent += ((live + 4) * inputs + (columns + 2 * k) * k + 8 * rows + 300) * stride
        if depth < last:
            if columns:
                _linear_reach(forms, room, k, columns, ball, width)
            for j in range(0 if columns else width):
                vectors[0, j] = vectors[3, j]
            rows, more = _activate(net, room, depth, k, squares, rows)
            is_pooled = is_pooled or more
    return spent + _read_off(net, room, k, squares, rows, columns, is_pooled)
