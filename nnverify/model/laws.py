"""The laws of random variables, and what each puts on an interval of its values."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from nnverify.model.limits import MAX_MAGNITUDE, MAX_VALUES
from nnverify.suggestions import suggestion
from smc_engine.arrays import EPSILON, Array, checked_array, checked_count
from smc_engine.errors import InputError

KEYS = ("normal", "uniform", "triangular", "values", "probabilities")

# On a cell that comes of halving a law's range up to MOST_HALVINGS times, no mass is off by a
# larger share than MOMENT_ERROR, and no mean by a larger share of the cell's width, before it is
# rounded to a float.
MOMENT_ERROR = 1e-8
MOST_HALVINGS = 10

_SLIP = 4096 * EPSILON  # of a law's values
_SUM_TYPED = 1e-6  # probabilities such as 0.333333 are scaled to the sum 1
_NARROWEST = 1e-12  # of its distance from 0: floats could not cut a narrower law into cells


class Law(ABC):
    """A cell is a closed interval of values. Cells that share an end share no mass."""

    table: dict[str, list[float]]  # as in the problem file
    support: tuple[float, float]
    mean: float
    variance: float
    proxy: float  # log E exp(t (draw - mean)) <= proxy t² / 2, also within any `range`
    discrete = False

    @property
    def slip(self) -> float:
        """Bounds the rounding of the mean."""
        return _SLIP * max(abs(value) for value in (self.mean, *self.support) if np.isfinite(value))

    def _bounded_proxy(self) -> float:
        """Return a proxy for any law of this support and variance.

        On each side the worst has two values, one of them the end of the support (Bennett).
        Kearns and Saul give its proxy.
        """
        (low, high), proxies = self.support, []
        if high - low < 1e-100:  # the squares below would underflow
            return 1e-200 * (low < high)
        variance = self.variance * (1 + 1e-6) + self.slip**2
        for far in (high - self.mean + self.slip, self.mean - low + self.slip):
            near = variance / far
            lean = (far - near) / (far + near)
            ratio = 2 * lean / math.log(far / near) if lean > 1e-3 else 1.0
            proxies.append(ratio * (far + near) ** 2 / 4 if lean > 0 else variance)
        return min(max(proxies) * (1 + 1e-6), (high - low) ** 2 / 4)

    @abstractmethod
    def from_normal(self, z: Array) -> Array:
        """Map standard normal values to this law, keeping their order."""

    @abstractmethod
    def moments(self, lows: Array, highs: Array) -> tuple[Array, Array, Array]:
        """Return each finite cell's mass, its conditional mean, and a bound on its variance."""

    def range(self, tail: float) -> tuple[float, float, float]:
        """Return a finite cell, and a bound of about `tail` or less on the mass beyond it."""
        return *self.support, 0.0

    def halves(self, lows: Array, highs: Array) -> tuple[Array, Array]:
        """Cut cells in two. Return where each lower half ends and each upper half begins."""
        middles = (lows + highs) / 2
        return middles, middles


class Normal(Law):
    support = (-math.inf, math.inf)

    def __init__(self, mean: float, std: float) -> None:
        self.mean, self.std, self.variance, self.proxy = mean, std, std**2, std**2

    def from_normal(self, z: Array) -> Array:
        return self.mean + self.std * z

    def range(self, tail: float) -> tuple[float, float, float]:
        from nnverify.numerics.gaussian import deviations_leaving, mass_outside

        reach = deviations_leaving(min(max(tail, 1e-40), 0.01)) * self.std
        low, high = self.mean - reach, self.mean + reach
        beyond = mass_outside(low, high, np.array(self.mean), self.std)
        return low, high, float(beyond) * (1 + MOMENT_ERROR)

    def moments(self, lows: Array, highs: Array) -> tuple[Array, Array, Array]:
        from nnverify.numerics.gaussian import interval_moments

        mass, moment = interval_moments(lows, highs, np.array(self.mean), self.std)
        mean = (lows + highs) / 2 + (highs - lows) / 2 * (moment / mass)
        # Cutting a normal law lowers its variance, and no unimodal one exceeds width² / 9.
        variance = np.minimum(self.variance, (highs - lows) ** 2 / 9)
        return mass, np.clip(mean, lows, highs), variance


class Polygonal(Law):
    """A density that is linear between `knots`, where it is in proportion to `heights`."""

    def __init__(self, knots: list[float], heights: list[float]) -> None:
        area = np.trapezoid(heights, knots)
        self.support = knots[0], knots[-1]
        self._pieces = [
            (knots[k], knots[k + 1], heights[k] / area, heights[k + 1] / area)
            for k in range(len(knots) - 1)
            if knots[k] < knots[k + 1]
        ]
        _, mean, variance = self.moments(*np.array(self.support)[:, None])
        self.mean, self.variance = float(mean[0]), float(variance[0])
        (low, high), is_flat = self.support, len(knots) == 2
        # A symmetric law's proxy is its variance. A mode may be off the middle by its rounding.
        is_even = is_flat or abs(knots[1] - (low + high) / 2) <= 2 * EPSILON * max(-low, high)
        self.proxy = (
            (high - low) ** 2 / (12 if is_flat else 24) if is_even else self._bounded_proxy()
        )

    def from_normal(self, z: Array) -> Array:
        from scipy.special import ndtr

        (low, mode, flat, peak), high = self._pieces[0], self.support[1]
        below, above, width = ndtr(z), ndtr(-z), high - low
        if flat == peak:
            return np.where(z < 0, low + width * below, high - width * above)
        mode = low if flat > peak else mode
        rising = low + np.sqrt(below * width * (mode - low))
        return np.where(rising < mode, rising, high - np.sqrt(above * width * (high - mode)))

    def moments(self, lows: Array, highs: Array) -> tuple[Array, Array, Array]:
        sums = np.zeros((3, len(lows)))
        for start, end, first, last in self._pieces:
            a, b = np.clip(lows, start, end), np.clip(highs, start, end)
            # Two Gauss points integrate a cubic exactly.
            for place in (0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3)):
                past, short = a - start + place * (b - a), end - b + (1 - place) * (b - a)
                weight = (b - a) / 2 * (first * short + last * past) / (end - start)
                sums += weight * (a - lows + place * (b - a)) ** np.arange(3)[:, None]
        return _central(sums, lows, highs)


class Discrete(Law):
    discrete = True

    def __init__(self, values: Array, probabilities: Array) -> None:
        self.values, places = np.unique(values[probabilities > 0], return_inverse=True)
        self.probabilities = np.bincount(
            places, probabilities[probabilities > 0] / probabilities.sum()
        )
        self.support = float(self.values[0]), float(self.values[-1])
        self.mean = float(self.probabilities @ self.values)
        self.variance = float(self.probabilities @ (self.values - self.mean) ** 2)
        self.proxy = self._bounded_proxy()

    def from_normal(self, z: Array) -> Array:
        from scipy.special import ndtri

        below, above = self.probabilities.cumsum()[:-1], self.probabilities[::-1].cumsum()[-2::-1]
        cuts = np.where(below < 0.5, ndtri(below), -ndtri(above))
        return self.values[np.searchsorted(cuts, z)]

    def halves(self, lows: Array, highs: Array) -> tuple[Array, Array]:
        last = np.searchsorted(self.values, (lows + highs) / 2, "right") - 1
        last = np.minimum(last, np.searchsorted(self.values, highs) - 1)
        return self.values[last], self.values[last + 1]

    def moments(self, lows: Array, highs: Array) -> tuple[Array, Array, Array]:
        # Each complex number stands for a cell, and few of them differ.
        cells, places = np.unique(lows + 1j * highs, return_inverse=True)
        offsets = self.values - cells.real[:, None]
        weights = self.probabilities * ((offsets >= 0) & (self.values <= cells.imag[:, None]))
        sums = np.array([(weights * offsets**power).sum(axis=1) for power in range(3)])
        return _central(sums[:, places], lows, highs)


def _central(sums: Array, lows: Array, highs: Array) -> tuple[Array, Array, Array]:
    """Turn the integrals of 1, x - low and (x - low)² into what `Law.moments` returns."""
    shift = sums[1] / sums[0]
    variance = np.maximum(sums[2] / sums[0] - shift**2, 0.0) + 1e-12 * (highs - lows) ** 2
    return sums[0], np.clip(lows + shift, lows, highs), variance


def checked_law(table: Any, field: str) -> Law:
    """Return the law that a table of the problem file describes, such as {"normal": [0, 1]}."""
    if not isinstance(table, Mapping):
        raise InputError(f"{field}: expected a law, such as {{ normal = [mean, std] }}")
    for key in map(str, table):
        if key not in KEYS:
            raise InputError(f"{field}.{key[:60]}: unknown key; {suggestion(key[:60], KEYS)}")
    given = {k: checked_array(v, f"{field}.{k}", 1) for k, v in table.items() if v is not None}
    for key, numbers in given.items():
        if (np.abs(numbers) > MAX_MAGNITUDE).any():
            raise InputError(f"{field}.{key}: holds a number over the limit of {MAX_MAGNITUDE:g}")
    if given.keys() == {"values", "probabilities"}:
        law: Law = _discrete(field, **given)
    elif len(given) == 1 and given.keys() <= set(KEYS[:3]):
        ((kind, numbers),) = given.items()
        law = _continuous(f"{field}.{kind}", kind, numbers.tolist())
    else:
        raise InputError(
            f"{field}: give one of normal, uniform, triangular, and values with probabilities; "
            f"got {', '.join(given) or 'none'}"
        )
    law.table = {key: given[key].tolist() for key in KEYS if key in given}
    return law


def _discrete(field: str, values: Array, probabilities: Array) -> Discrete:
    checked_count(len(values), f"{field}.values: their number", 1, MAX_VALUES)
    field += ".probabilities"
    if len(probabilities) != len(values):
        raise InputError(f"{field}: has {len(probabilities)} entries for {len(values)} values")
    if (probabilities < 0).any():
        raise InputError(f"{field}: must not be negative, got {probabilities.min():g}")
    if abs(probabilities.sum() - 1) > _SUM_TYPED * (1 + 1e-6):
        raise InputError(f"{field}: must sum to 1, but sum to {probabilities.sum():.9g}")
    return Discrete(values, probabilities)


def _continuous(field: str, kind: str, numbers: list[float]) -> Law:
    names = {"normal": "mean, std", "uniform": "low, high", "triangular": "low, mode, high"}[kind]
    if len(numbers) != names.count(",") + 1:
        raise InputError(f"{field}: expected [{names}], got {len(numbers)} numbers")
    if kind == "normal" and numbers[1] < 0:
        raise InputError(f"{field}: the standard deviation must not be negative")
    if kind != "normal" and numbers != sorted(numbers):
        raise InputError(f"{field}: expected [{names}] in rising order, got {numbers}")
    width = numbers[1] if kind == "normal" else numbers[-1] - numbers[0]
    if width == 0:
        return Discrete(np.array(numbers[:1]), np.ones(1))
    if width < (least := max(1 / MAX_MAGNITUDE, _NARROWEST * abs(numbers[0]))):
        raise InputError(f"{field}: its width must be 0, or at least {least:g}")
    if kind == "normal":
        return Normal(*numbers)
    return Polygonal(numbers, [1.0, 1.0] if kind == "uniform" else [0.0, 1.0, 0.0])
