"""What is proven about the means of one source, for all of its targets to share.

Proven cuts make a hull round the means, and the hull bounds every edge. Only an edge that it leaves
well above its best witness asks the engine: first for a cut along its own tangent, which then
serves the others too, and where the image is not convex for a bisection on the mass itself.
"""

from __future__ import annotations

import math
from functools import cached_property, partial
from itertools import product

import numpy as np
from scipy.special import erf, ndtri_exp

from nnverify import clock
from nnverify.geometry.hull import Hull
from nnverify.model.sampling import spread_over
from nnverify.step.box_targets import BoxTargets, Masses, greatest_masses, tangent_at
from nnverify.step.mass_theory import Separator, SourceSearch, tangent_cut
from nnverify.step.source import Source
from smc_engine.arrays import EPSILON, Array
from smc_engine.certificates import LARGEST
from smc_engine.oracles.program import affine_rows
from smc_engine.outcome import Outcome, Status

# An edge is settled once moving its witness this far could give it its bound. The distance is in
# standard deviations, and grows with the image: a wide source loses more by its width anyway.
_NEAR_ENOUGH, _SHARE_OF_WIDTH = 0.02, 0.04
_LOG_PRECISION = 0.02  # is allowed on top of that, for the flat top of the mass
_MOST_SEARCHES = 24  # edges of one source that may ask the engine
_PATIENCE = 2  # searches in a row that only find witnesses: the samples were sparse, the hull tight
_MOST_PROBES = 6  # of one bisection, whose stride doubles
_MOST_CUTS = 24  # in one question; tangents that have not closed in by then are grazing
_LEVEL = 0.05  # a tangent that rises less in a standard deviation points nowhere in particular
_SAMPLES = 48
_MOST_AXES_FOR_CORNERS = 6
_FLAT = 1e-6  # of the greatest singular value
_DIGITS = 6  # of a normal; those that agree so far are one


class SharedImage:
    """The `hull` of the means of a source that is not empty, and some true `means` (W, n).

    `units` (n,) are lengths of about a standard deviation. If the network overflows, the image is
    not `bounded`, and nothing else may be asked.
    """

    def __init__(self, source: Source, units: Array) -> None:
        self._source, self._units = source, units
        box = source.image_box()
        self.bounded = bool(np.abs(box).max() <= LARGEST)
        self.hull = Hull(box, np.empty((0, 1 + len(box))))
        if self.bounded:
            states = self._sample()
            self.means = self._source.means(states)
            self.centre = self.means.mean(axis=0) if len(states) else box.mean(axis=1)
            self.slopes = self._fit(states)
            self._cut_by_relaxation()

    @property
    def theory_checks(self) -> int:
        """How many the searches so far have taken."""
        return self._search.statistics.theory_checks if "_search" in vars(self) else 0

    def close(self) -> None:
        if "_search" in vars(self):
            self._search.close()

    def _tighten(self, direction: Array, precision: float) -> bool:
        """Cut the hull along `direction`, to within `precision` of a true mean.

        Returns whether there was anything to do.
        """
        high = self.hull.ranges(direction[None])[0, 1]
        low = float((self.means @ direction).max(initial=-math.inf))
        if not -math.inf < low < high - precision:
            return False
        for probe in range(_MOST_PROBES):
            level = low + precision / 2 * 2**probe
            if level >= high:
                break
            outcome = self._solve(np.append(level, -direction)[None])
            if outcome.status is Status.UNSAT:
                self.hull = self.hull.cut(direction[None], np.array([level])).shrunk() or self.hull
                break
            reached = self._witness(outcome.model) @ direction if outcome.model is not None else low
            low = max(level, float(reached))
        return True

    def settle(self, targets: BoxTargets) -> dict[int, float]:
        """Work on the edges that the hull leaves loose, the loosest first.

        Returns the log bounds of those boxes for which a search of their own beat the hull.
        """
        caps: dict[int, float] = {}
        distance = self._distance(targets)
        for axis in targets.transform[targets.std == 0] if len(self.means) else ():
            # Along these no tangent points, and the hull's ends alone decide.
            precision = (
                _SHARE_OF_WIDTH * np.ptp(self.means @ axis) + _FLAT * abs(axis) @ self._units
            )
            self._tighten(axis, precision)
            self._tighten(-axis, precision)
        masses = greatest_masses(self.hull, targets, self.means)
        indices, patience = masses.near, _PATIENCE
        for _ in range(_MOST_SEARCHES):
            peaks = _log_peaks(targets.only(indices))
            loose = _looseness(masses, peaks, targets.slight) / distance
            if not (patience and loose.max(initial=0.0) > 1):
                break
            edge, proven = int(loose.argmax()), len(self.hull.cuts) + len(caps)
            target = targets.only(indices[[edge]])
            _, tangent = tangent_at(self.hull, target, self.means[masses.witnesses[edge]])
            slopes = masses.slopes[edge], tangent[1:]
            if not any(self._cut_along(slope, target, distance) for slope in slopes):
                ends = float(masses.witnessed[edge]), float(masses.upper[edge])
                if (cap := self._bisect(target, *ends, peaks[edge], distance)) < ends[1]:
                    caps[int(indices[edge])] = cap
                loose[edge] = 0.0
            patience = _PATIENCE if len(self.hull.cuts) + len(caps) > proven else patience - 1
            indices = indices[loose > 1]
            masses = greatest_masses(self.hull, targets.only(indices), self.means)
            indices = indices[masses.near]
        return caps

    def _distance(self, targets: BoxTargets) -> float:
        """How near to a witness an edge must be brought, in standard deviations."""
        noisy = targets.std > 0
        seen = self.means @ targets.transform[noisy].T / targets.std[noisy]
        width = np.ptp(seen, axis=0).max(initial=0.0) if len(seen) else 0.0
        return _NEAR_ENOUGH + _SHARE_OF_WIDTH * float(width)

    def _cut_along(self, slope: Array, target: BoxTargets, distance: float) -> bool:
        # The slope's length, in standard deviations, turns a distance into a rise.
        steepness = float(np.linalg.norm(np.linalg.solve(target.transform.T, slope) * target.std))
        return steepness > _LEVEL and self._tighten(slope / steepness, distance / 2)

    def _bisect(
        self, target: BoxTargets, low: float, high: float, peak: float, distance: float
    ) -> float:
        """Algorithm 1 with the mass theory: narrow the log mass of one edge, from `low` upward."""
        for probe in range(_MOST_PROBES):
            depth = max(math.sqrt(2 * max(peak - low, 0.0)) - distance * 2**probe, 0.0)
            level = max(peak - depth**2 / 2 + _LOG_PRECISION, target.slight)
            if level >= high:
                break
            outcome = self._solve(
                self._augmented(target, level), partial(self._separate, target, level)
            )
            if outcome.status is Status.UNSAT:
                return level
            low = level  # An unknown counts as sat, which can only loosen the bound.
            if outcome.model is not None:
                low = max(low, tangent_at(self.hull, target, self._witness(outcome.model))[0])
        return high

    def _separate(self, target: BoxTargets, level: float, state: Array) -> Array | None:
        """The mass theory: accept a mean that is near the level, or cut it off by its tangent."""
        value, cut = tangent_cut(self.hull, target, level, self._source.means(state[None])[0])
        return cut if value < level - _LOG_PRECISION / 2 else None

    @staticmethod
    def _augmented(target: BoxTargets, level: float) -> Array:
        """The cuts of the paper's augmented set, which holds every mean with that log mass."""
        z = float(ndtri_exp(level))
        (box,), inward = target.boxes, target.std * (z - 1e-9 * (1 + abs(z)))
        ends = np.append(box[:, 0] + inward, inward - box[:, 1])
        ends -= 2 * EPSILON * np.abs(ends)  # outward
        return affine_rows(ends, np.concatenate((-target.transform, target.transform)))

    @cached_property
    def _search(self) -> SourceSearch:
        return SourceSearch(self._source, clock.deadline())

    def _solve(self, cuts: Array, separator: Separator | None = None) -> Outcome:
        """Raises OutOfTime rather than answer unknown for lack of time."""
        outcome = self._search.solve(cuts, separator, _MOST_CUTS)
        clock.check()
        return outcome

    def _witness(self, state: Array) -> Array:
        mean = self._source.means(state[None])
        self.means = np.concatenate((self.means, mean))
        return mean[0]

    def _sample(self) -> Array:
        region = self._source.region
        states = spread_over(region.box, _SAMPLES)
        self.filled = max(int(region.contains(states).sum()), 1) / _SAMPLES  # of the source's box
        if len(region.box) <= _MOST_AXES_FOR_CORNERS:
            states = np.concatenate((states, list(product(*region.box.tolist()))))
        states = states[region.contains(states)]
        return np.concatenate((states, region.sample(max(_SAMPLES - len(states), 1))))

    def _fit(self, states: Array) -> Array:
        """The slopes (n, n) of the affine map that is nearest to the samples."""
        if not len(states):
            return np.eye(len(self._units))
        offsets = (states - states.mean(axis=0)) / self._units
        fitted = np.linalg.lstsq(offsets, self.means - self.centre, rcond=_FLAT)[0]
        return fitted.T / self._units

    def _cut_by_relaxation(self) -> None:
        """Cut along the images of the source's facets, which is exact where the step is affine."""
        source, units = self._source, self._units
        left, sizes, right = np.linalg.svd(self.slopes * units / units[:, None])
        if not sizes[0] > 0:
            return
        inverse = right.T / np.maximum(sizes / sizes[0], _FLAT) @ left.T
        normals = np.concatenate((source.region.A * units @ inverse, left.T, -left.T))
        lengths = np.abs(normals).max(axis=1, keepdims=True)
        normals = np.round(normals / np.where(lengths > 0, lengths, 1.0), _DIGITS)
        normals = np.array(list(dict.fromkeys(map(tuple, normals.tolist())))) / units
        offsets = -source.region.lower_bounds(source.rows(-normals, np.zeros(len(normals))))
        useful = offsets < self.hull.ranges(normals)[:, 1]
        self.hull = self.hull.cut(normals[useful], offsets[useful])


def _log_peaks(targets: BoxTargets) -> Array:
    """(N,): the log mass of each box under a mean at its centre."""
    noisy = targets.std > 0
    widths = np.ptp(targets.boxes, axis=2)[:, noisy] / targets.std[noisy]
    return np.log(erf(widths / math.sqrt(8))).sum(axis=1)


def _looseness(masses: Masses, peaks: Array, slight: float) -> Array:
    """(k,): about how many standard deviations each witness is from getting its edge's bound."""
    witnessed = np.maximum(masses.witnessed, slight)
    far, near = np.sqrt(2 * np.maximum(peaks - [witnessed, masses.upper - _LOG_PRECISION], 0.0))
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(masses.witnessed + masses.upper), far - near, 0.0)
