"""Follows the initial set forward as zonotopes, where there is no additive noise.

A zonotope keeps the correlations that a grid's boxes lose at every step, and serves in any
dimension. No draws within their ranges may take it into the unsafe set. A goal need only be likely:
the draws' share of a state is a sum of independent terms, whose tail Chernoff's bound limits.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nnverify.geometry.region import Region
from nnverify.methods.job import Job
from nnverify.model.grid import Grid
from nnverify.model.grid_bounds import GridBounds
from nnverify.model.initial import initial_set
from nnverify.model.problem import FOREVER
from nnverify.model.result import Result
from smc_engine.arrays import EPSILON, Array

_WORK = 6e9  # multiplications, and what a call costs beside them: a few seconds
_WORK_A_STEP = 1e6
_LONGEST_RUN = 200  # steps after the last time window, under an unbounded horizon
_SPARE_STEPS = 8  # a part may take twice the steps of its middle, and these, before it is halved
_MOST_BRANCHES = 16  # zonotopes at once
_GENERATORS_AN_AXIS = 20  # the smallest ones beyond are joined into a box
_AIM = 1e-3  # of the threshold: for the tails of normal variables, and for missing the goal
_RIM = 1e-9  # of a part's size: the bound must cover what rounding may add to the part
_ROUNDING = 1e-12  # of a sum, as a share of the sizes of its terms


class _Zonotope(NamedTuple):
    """The states centre + generators @ y, for y in [-1, 1]^g, that also lie in `box`.

    Where its `proxies` is positive, a y is an independent draw, and sub-Gaussian about its `means`
    with that variance proxy. Any other may be anything, and may depend on the draws.
    """

    centre: Array
    generators: Array  # (n, g)
    box: Array  # (n, 2)
    means: Array  # (g,)
    proxies: Array  # (g,)


def run(job: Job) -> Iterator[Result]:
    """Yield one result, with a bound on each part of the initial set until one is not proven."""
    initial, search, bounds = initial_set(job.problem), _Search(job), []
    assert initial is not None
    n = job.problem.dimension
    for part in initial.parts:
        box = part.bounds + np.outer(np.maximum(np.abs(part.bounds).max(1), 1e-6), [-_RIM, _RIM])
        if not np.isfinite(box).all() or (upper := search.bound(box)) is None:
            break
        grid, one = Grid(np.eye(n), np.zeros(n), tuple(box)), np.ones((1,) * (1 + n))
        cell, everywhere = GridBounds.from_values(grid, 0 * one, upper * one), np.ones((n, 2), bool)
        bounds.append(GridBounds(grid, cell.lower, cell.upper, everywhere, job.settings.horizon))
    yield job.result(bounds, finished=True, stopped="the initial set was followed forward")


class _Search:
    def __init__(self, job: Job) -> None:
        self._job, self._work, problem = job, 0.0, job.problem
        self._steps, laws = job.settings.horizon, problem.system.laws
        if self._steps == FOREVER:
            self._steps = _LONGEST_RUN + max(problem.changes, default=0)
        tail = _AIM * problem.threshold / (self._steps * max(len(laws), 1))
        ranges = np.array([law.range(tail) for law in laws]).reshape(-1, 3)
        self._beyond = float(ranges[:, 2].sum()) * self._steps
        draws = _around(ranges[:, :2])
        radii = np.maximum(draws.generators.diagonal(), 1e-300)
        means = (np.array([law.mean for law in laws]) - draws.centre) / radii
        # A law that is hardly wider than the rounding of its mean is left to the worst case.
        is_clear = radii > 1e-6 * np.abs(draws.centre)
        proxies = np.array([law.proxy for law in laws]) / radii / radii * is_clear
        self._draws = draws._replace(means=means * is_clear, proxies=proxies)

    def bound(self, box: Array) -> float | None:
        """Bound failure on `box` within the threshold, halving it where that takes more."""
        boxes, widths, upper = [box], np.ptp(box, axis=1), 0.0
        is_wide = widths > 4 * _RIM * np.maximum(np.abs(box).max(axis=1), 1e-6)
        while boxes:
            part = boxes.pop()
            middle = part.mean(axis=1)
            # If the draws alone spread a single state too far, no halving will help.
            if (alone := self._follow(np.column_stack([middle, middle]), self._steps)) is None:
                return None
            if found := self._follow(part, min(2 * alone[0] + _SPARE_STEPS, self._steps)):
                upper = max(upper, found[1])
                continue
            axis = int((is_wide * np.ptp(part, axis=1) / widths).argmax())
            boxes += [part.copy(), part.copy()]
            boxes[-1][axis, 0] = boxes[-2][axis, 1] = middle[axis]
        return upper

    def _follow(self, box: Array, steps: int) -> tuple[int, float] | None:
        """Return a step and a bound on failing from `box`, if `steps` meet the threshold."""
        problem, running, best = self._job.problem, [_around(box)], (0, 1.0)
        for step in range(1, steps + 1):
            self._job.check_time()
            images = [image for zonotope in running for image in self._images(zonotope)]
            running = [image for image in images if image is not None]
            obstacles = [region for region in problem.obstacles if region.counts_at(step)]
            goals = [region for region in problem.goals if region.counts_at(step)]
            self._work += _WORK_A_STEP * len(running) * (len(obstacles) + len(goals)) / 8
            if len(running) < len(images) or len(running) > _MOST_BRANCHES or self._work > _WORK:
                break
            if not all(_is_safe(image, problem.domain, obstacles) for image in running):
                break
            chances = [min([1.0, *(_misses(image, g) for g in goals)]) for image in running]
            if problem.property.terminal == 0 and step == self._job.settings.horizon:
                chances = [0.0] * len(running)
            running = [image for image, chance in zip(running, chances, strict=True) if chance]
            best = (step, sum(chances)) if sum(chances) < best[1] else best
            if best[1] <= _AIM * problem.threshold:
                break
        upper = (best[1] + self._beyond) * (1 + 1e-6)  # rounded up, also for single precision
        return (best[0], upper) if upper * (1 + 1e-4) <= problem.threshold else None

    def _images(self, zonotope: _Zonotope) -> Iterator[_Zonotope | None]:
        """Yield the image under each branch of the step, or None where nothing is known."""
        (n, own), draws = zonotope.generators.shape, self._draws
        basis = np.zeros((n + len(draws.centre), own + len(draws.centre)))
        basis[:n, :own], basis[n:, own:] = zonotope.generators, draws.generators
        ones, origin = np.ones((1, basis.shape[1])), np.append(zonotope.centre, draws.centre)
        found = self._job.problem.system.enclose(-ones, ones, basis, origin)
        laws = np.hstack([[zonotope.means, zonotope.proxies], [draws.means, draws.proxies]])
        self._work += _WORK_A_STEP + found.work
        for p, errors in enumerate(found.errors):
            if found.undefined[p] or not np.isfinite(errors).all():
                yield None
                continue
            sizes = np.abs(found.slopes[p])
            order = np.argsort(-sizes.sum(axis=0), kind="stable")
            kept, boxed = np.split(order, [_GENERATORS_AN_AXIS * n])
            radii = (errors + sizes[:, boxed].sum(axis=1)) * (1 + _ROUNDING)  # rounded up
            yield _Zonotope(
                found.centres[p],
                np.hstack([found.slopes[p][:, kept], np.diag(radii)]),
                np.column_stack([found.lows[p], found.highs[p]]),
                *np.pad(laws[:, kept], [(0, 0), (0, n)]),
            )


def _around(box: Array) -> _Zonotope:
    radii = np.ptp(box, axis=1) / 2 + 4 * EPSILON * np.abs(box).max(axis=1, initial=0.0)
    return _Zonotope(box.mean(axis=1), np.diag(radii), box, *np.zeros((2, len(box))))


def _placed(zonotope: _Zonotope, region: Region) -> tuple[bool, bool]:
    """Return whether the states may meet `region`, and whether they surely lie in it."""
    (low, high), (least, most) = zonotope.box.T, region.bounds.T
    if (low > most).any() or (high < least).any():
        return False, False
    if region.is_box:  # compared exactly, since a state that is clipped to its wall lies in it
        return True, bool((low >= least).all() and (high <= most).all())
    ones = np.ones((1, zonotope.generators.shape[1]))
    meets, within = region.classify(-ones, ones, zonotope.generators, zonotope.centre)
    return bool(meets[0]), bool(within[0])


def _is_safe(zonotope: _Zonotope, domain: Region, obstacles: list[Region]) -> bool:
    return _placed(zonotope, domain)[1] and not any(_placed(zonotope, o)[0] for o in obstacles)


def _misses(zonotope: _Zonotope, goal: Region) -> float:
    """Bound the chance of being in `zonotope` and not in `goal`, by one term for each face."""
    meets, within = _placed(zonotope, goal)
    if within or not meets or goal.curved is not None or goal.shape.ring is not None:
        return float(not within)
    normals, offsets = goal.halfspaces.A, goal.halfspaces.b
    rates, is_drawn = normals @ zonotope.generators, zonotope.proxies > 0
    sizes = np.abs(zonotope.centre) + np.abs(zonotope.generators).sum(axis=1)
    gaps = offsets - normals @ zonotope.centre - rates @ zonotope.means
    gaps -= np.abs(rates) @ ~is_drawn + 1e-7 * (np.abs(normals) @ sizes)  # and the means' error
    gaps -= _ROUNDING * np.abs(offsets)
    if (gaps <= 0).any():
        return 1.0
    variances = rates**2 @ zonotope.proxies * (1 + 1e-6)
    with np.errstate(divide="ignore", over="ignore"):
        return max(float(np.exp(-gaps / variances * gaps / 2).sum()), math.ulp(0.0))
