"""Reads the .nnet text format, with its clipping and scaling of inputs and outputs."""

from __future__ import annotations

import itertools
import math
from pathlib import Path

import numpy as np

from nnverify import clock
from nnverify.formats.networks import activations, layers
from nnverify.formats.networks.budget import require_size
from nnverify.formats.networks.outputs import require_only_output
from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError
from smc_engine.text import read_text


def trace(path: Path, output: str | int | None) -> Tensor:
    """The network from raw inputs to raw outputs."""
    require_only_output(output)
    lines = _Lines(read_text(path))
    # NeuralVerification.jl's examples give only the number of layers.
    count, *ends = lines.sizes("the header (layers, inputs, outputs, widest)", 4, 1)[:3]
    # Some writers repeat the output size at the end of this line.
    sizes = lines.sizes("the layer sizes", count + 1, count + 2)
    inputs, outputs = ends or (sizes[0], sizes[count])
    if (sizes[0], sizes[count], sizes[-1]) != (inputs, outputs, outputs):
        raise lines.error(f"the layer sizes do not run from {inputs} inputs to {outputs} outputs")
    require_size((inputs,))
    lines.skip_unused()
    low, high = (lines.optional(f"the {end}", inputs) for end in ("minima", "maxima"))
    x = _clipped(Tensor.input((inputs,)), low, high, lines)
    means = _filled(lines.optional("the means", inputs + 1, lone=0.0), inputs + 1, 0.0)
    ranges = _filled(lines.optional("the ranges", inputs + 1, lone=1.0), inputs + 1, 1.0)
    if not ranges.all():
        raise lines.error("a range is zero")
    x = (x - Tensor(means[:-1])) / Tensor(ranges[:-1])
    for layer, (before, width) in enumerate(itertools.pairwise(sizes[: count + 1]), start=1):
        require_size((width, before))
        weight = [lines.numbers(f"a row of weights of layer {layer}", before) for _ in range(width)]
        bias = [lines.numbers(f"a bias of layer {layer}", 1)[0] for _ in range(width)]
        x = layers.dense(x, np.array(weight), np.array(bias))
        x = x.relu() if layer < count else x
    lines.require_end()
    return x * Tensor.of(ranges[-1]) + Tensor.of(means[-1])


def _filled(values: np.ndarray | None, count: int, default: float) -> np.ndarray:
    return np.full(count, default) if values is None else values


def _clipped(x: Tensor, low: np.ndarray | None, high: np.ndarray | None, lines: _Lines) -> Tensor:
    if low is None and high is None:
        return x
    # With one input, a lone 0 beside a real limit is a limit too.
    lone = 0.0 if x.size == 1 else math.inf
    low, high = _filled(low, x.size, -lone), _filled(high, x.size, lone)
    if (low > high).any():
        raise lines.error("an input's maximum is below its minimum")
    largest = np.finfo(np.float32).max * (1 - 1e-5)  # how writers say "no limit", as printed
    return activations.clip(
        x, np.where(low > -largest, low, -np.inf), np.where(high < largest, high, np.inf)
    )


class _Lines:
    """The file's lines of numbers, one after another, without comments and blank lines."""

    def __init__(self, text: str) -> None:
        fields = (line.partition("//")[0].replace(",", " ").split() for line in text.split("\n"))
        self._rest = ((number, words) for number, words in enumerate(fields, start=1) if words)
        self._number = 0

    def error(self, cause: str) -> InputError:
        return InputError(f"line {self._number}: {cause}")

    def numbers(self, what: str, *counts: int, finite: bool = True) -> list[float]:
        clock.check()
        self._number, words = next(self._rest, (self._number, []))
        if not words:
            raise InputError(f"the file ends after line {self._number}, before {what}")
        values = [self._parse(word, what, finite) for word in words]
        if len(values) not in counts:
            raise self.error(f"expected {counts[0]} values for {what}, found {len(values)}")
        return values

    def sizes(self, what: str, *counts: int) -> list[int]:
        values = self.numbers(what, *counts)
        if not all(value >= 1 and value.is_integer() for value in values):
            raise self.error(f"{what} must be positive whole numbers")
        return [int(value) for value in values]

    def optional(self, what: str, count: int, lone: float | None = None) -> np.ndarray | None:
        """A line of `count` values, or None for a lone 0 in their place.

        Another lone value stands for all; if `lone` is given, only that one may.
        """
        values = self.numbers(what, count, 1, finite=False)
        if values == [0]:
            return None
        if len(values) != count and lone not in (None, values[0]):
            raise self.error(f"expected {count} values or a lone 0 for {what}, found {values[0]}")
        return np.resize(values, count)

    def skip_unused(self) -> None:
        """Pass the line that once held a flag, and now one number or any words."""
        self._number, words = next(self._rest, (self._number, []))
        if len(words) > 1 and all(word[0] in "+-.0123456789" for word in words):
            raise self.error(f"expected 1 value or words for the unused flag, found {len(words)}")

    def require_end(self) -> None:
        self._number, words = next(self._rest, (self._number, []))
        if words:
            raise self.error("the last layer has ended, but the file goes on")

    def _parse(self, word: str, what: str, finite: bool) -> float:
        try:
            value = float(word)
        except ValueError:
            value = math.nan
        if math.isnan(value) or (finite and math.isinf(value)):
            raise self.error(f"{word[:40]!r} is not a finite number, in {what}")
        return value
