"""Writes the keras-tour files: one model with every kind of layer and operation, and its outputs.

Run it in this folder, with Keras 3 installed. The tests need only the files.
"""

import gzip
import zipfile
from pathlib import Path

import keras
import numpy as np
from keras import layers, ops

ACTIVATIONS = ["tanh", "sigmoid", "elu", "softplus", "silu", "gelu", "selu", "celu", "hard_sigmoid"]
ACTIVATIONS += ["log_sigmoid", "tanh_shrink", "soft_shrink", "hard_tanh", "sparse_sigmoid"]
ACTIVATIONS += [ops.gelu, ops.leaky_relu]


def affine(h, image, matrix):
    yield from (1 - h, h / 3, h * matrix[:, 0], ops.dot(h, matrix), ops.inner(h, matrix.T))
    yield from (ops.tensordot(image, matrix, [[2], [0]]), ops.einsum("bi,ij->bj", h, matrix))
    yield from (ops.sum(h, 1), ops.mean(image, (1, 2)), ops.average(h, 1), ops.cumsum(h, 1))
    yield from (ops.diff(h), ops.trace(image, 0, 1, 2), ops.deg2rad(h), ops.rad2deg(h / 50))
    yield ops.divide_no_nan(h, np.float32([2, 0, -1, 4]))
    yield from (layers.Average()([h, ops.flip(h, 1)]), layers.Rescaling([1.0, 2.0])(image))
    yield layers.AveragePooling2D(2, padding="same")(image)


def piecewise_linear(h, image):
    other = ops.flip(h, 1)
    yield from (ops.relu(h), ops.relu6(4 * h), ops.leaky_relu(h, 0.3), ops.hard_sigmoid(3 * h))
    yield from (ops.clip(h, -0.5, 0.2), abs(h), ops.maximum(h, 0.1), ops.minimum(h, other))
    yield from (ops.max(h, 1), ops.min(h, -1, True), ops.ptp(h, 1), ops.threshold(h, 0.5, 0.5))
    yield from (ops.where(h > 0, h, 0.1 * h), layers.Maximum()([h, other, -h]))
    yield from (layers.Minimum()([h, other]), layers.MaxPooling2D(2, padding="same")(image))


def smooth(h):
    yield from (layers.Activation(activation)(h) for activation in ACTIVATIONS)
    yield from (ops.elu(h, 0.5), ops.gelu(h), ops.gelu(h, False), h * ops.sigmoid(h))


def layout(h, image):
    yield from (h[:, 1:3], h[:, 0], h[..., -2:], h[:, None, :2], image[:, 1:, ::2, 0])
    yield from (ops.reshape(h, (-1, 2, 2)), ops.transpose(image, (0, 3, 1, 2)), ops.roll(h, 1, 1))
    yield from (ops.moveaxis(image, 1, -1), ops.tile(h, (1, 2)), ops.repeat(h, 2, 1))
    yield from (ops.pad(h, ((0, 0), (1, 2)), constant_values=2.0), ops.stack([h, -h], -1))
    yield from (ops.concatenate([h, -h], 1), ops.column_stack([h, -h]), ops.take(h, [2, 0], 1))
    yield from (ops.split(h, [1, 3], 1)[1], ops.array_split(h, 3, 1)[0], ops.hsplit(h, 2)[1])
    yield from (ops.unstack(h, axis=1)[2], ops.take_along_axis(h, np.array([[1, 0]]), 1))
    yield from (ops.tril(image), ops.triu(image, 1), ops.diagonal(image, 1, 1, 2), ops.fliplr(h))
    yield from (ops.rot90(image, 1, (1, 2)), layers.ZeroPadding2D(((1, 0), (0, 2)))(image))


def main():
    keras.utils.set_random_seed(0)
    rng = np.random.default_rng(0)
    x = keras.Input((3,))
    h, image = layers.Dense(4)(x), layers.Reshape((3, 4, 2))(layers.Dense(24)(x))
    parts = [*affine(h, image, rng.normal(size=(4, 3)).astype(np.float32))]
    parts += [*piecewise_linear(h, image), *smooth(h), *layout(h, image)]
    model = keras.Model(x, ops.concatenate([ops.ravel(part) for part in parts]))
    inputs = 2 * rng.normal(size=(4, 3)).astype(np.float32)
    outputs = [ops.convert_to_numpy(model(point[None])) for point in inputs]
    np.savez_compressed("keras-tour.npz", inputs=inputs, outputs=outputs)
    whole, archive = Path("keras-tour.h5"), Path("keras-tour.keras")
    model.save(whole)
    Path("keras-tour.h5.gz").write_bytes(gzip.compress(whole.read_bytes()))
    whole.unlink()
    model.save(archive)
    with zipfile.ZipFile(archive) as stored:
        members = {name: stored.read(name) for name in stored.namelist()}
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
        for name, data in members.items():
            packed.writestr(name, data)


if __name__ == "__main__":
    main()
