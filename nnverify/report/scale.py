"""The logarithmic colour scale: blue up to the threshold, orange above it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import matplotlib
import numpy as np
from matplotlib.colors import ListedColormap

from smc_engine.arrays import Array

LEVELS = 255  # a palette image has room for these and for white


@dataclass(frozen=True)
class Scale:
    threshold: float

    @property
    def floor(self) -> float:
        """The low end: a power of ten, four or more below the threshold."""
        exponent = math.floor(math.log10(self.threshold)) - 4 if self.threshold > 0 else -12
        return 10.0 ** max(min(exponent, -6), -300)

    @property
    def colours(self) -> ListedColormap:
        blues = matplotlib.colormaps["Blues"](np.linspace(0.95, 0.12, self._blues))
        oranges = matplotlib.colormaps["Oranges"](np.linspace(0.35, 1.0, LEVELS - self._blues))
        return ListedColormap(np.vstack([blues, oranges]))

    def levels(self, bounds: Array) -> Array:
        """Each bound's colour, as its index. No rounding moves one across the threshold."""
        levels = np.floor(self._position(bounds))
        below, above = np.minimum(levels, self._blues - 1), np.clip(levels, self._blues, LEVELS - 1)
        return np.where(bounds <= self.threshold, below, above)

    @property
    def _blues(self) -> int:
        return int(np.clip(np.rint(self._position(np.array(self.threshold))), 1, LEVELS - 1))

    def _position(self, bounds: Array) -> Array:
        return LEVELS * (1 - np.log(np.maximum(bounds, self.floor)) / np.log(self.floor))
