"""The reference trajectory from one box of initial states, and the loop linearised along it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nnverify.certificates.barrier import Frame, Quadratic
from nnverify.checker.barrier.quadratic import SubGaussian
from nnverify.methods.barrier.budget import WorkBudget
from nnverify.methods.barrier.linearisation import Affine, NoFit, linearised, whitening
from nnverify.methods.barrier.maps import LoopMap
from nnverify.model.problem import Problem
from smc_engine.arrays import Array

_RESOLUTION = 1e-3  # of an axis's usual spread: finer detail would only make the proofs harder
_FROM_CORNER = 0.6  # of the runs that fail; the rest start all over the box, to keep it all tight


class Start(NamedTuple):
    """Runs that join the others: their weight, and the signs of the corner that they favour."""

    weight: float
    corner: Array


class View(NamedTuple):
    """The runs at one step, if the loop were linear near them."""

    frame: Frame  # their law
    line: Affine  # the next step
    path: Affine  # their mean, as a map of the initial state
    noise: Array  # their covariance about it


@dataclass(frozen=True, eq=False)
class Reference:
    problem: Problem
    step: LoopMap
    states: Array  # (n, 2): the box
    steps: int  # how far to look
    budget: WorkBudget

    @cached_property
    def box(self) -> Array:
        """The box (d, 2), lifted."""
        return self.step.exact.lifted(self.states.T).T

    def noise(self, step: int) -> SubGaussian:
        return self.step.exact.noise(step)

    @cached_property
    def resolution(self) -> Array:
        """The finest scale (d,) that matters on each axis."""
        noise = np.sqrt(self.noise(0).proxy.diagonal())
        size = np.maximum(np.abs(self.box).max(axis=1), max(noise.max(), np.ptp(self.box)) or 1.0)
        finest = np.where(noise > 0, _RESOLUTION * noise, 1e-9 * size)
        frames = [frame for frame, _ in self.propagate(min(self.steps, 32), resolution=finest)]
        spreads = [np.linalg.norm(frame.basis, axis=1) for frame in frames]
        moves = np.median(np.abs([frame.origin - frames[0].origin for frame in frames]), axis=0)
        usual = np.max([spreads[0], np.median(spreads, axis=0), moves, 1e-6 * size], axis=0)
        return np.where(noise > 0, finest, _RESOLUTION * usual)

    def propagate(
        self,
        length: int,
        starts: Mapping[int, Start] | None = None,
        shifts: Array | None = None,
        resolution: Array | None = None,
    ) -> Iterator[tuple[Frame, Affine]]:
        """Yield the normal law of the runs, and the map near it, at steps 0 to `length`.

        `starts[k]` joins at step k, and the noise of step k is moved by `shifts[k]`. It
        ends early if the runs leave the range of floats.
        """
        middle, half = self.box.mean(axis=1), np.ptp(self.box, axis=1) / 2
        starts = starts or {0: Start(1.0, np.zeros(len(middle)))}
        mean, covariance, mass = middle, np.zeros((len(middle),) * 2), 0.0
        for k in range(length + 1):
            if k in starts:
                weight, lean = starts[k].weight, starts[k].corner * half
                own = np.diag(half**2 / 2) + self.step.exact.first_draws.proxy
                own += _FROM_CORNER * (1 - _FROM_CORNER) * np.outer(lean, lean)
                mass += weight
                share, gap = weight / mass, middle + _FROM_CORNER * lean - mean
                mean = mean + share * gap
                covariance = (1 - share) * (covariance + share * np.outer(gap, gap)) + share * own
            noise = self.noise(min(k, max(length - 1, 0))).proxy
            try:
                first = noise if k == 0 else 0.0  # a point deserves no finer frame than its image
                frame = whitening(
                    mean, covariance + first, self.resolution if resolution is None else resolution
                )
                line = linearised(self.step, frame)
            except NoFit:
                if k == 0:
                    raise
                return
            self.budget.charge_points(self.step, 64, calls=0.4)
            yield frame, line
            mean = line.mean + (0.0 if shifts is None or k == length else shifts[k])
            covariance = line.gain @ covariance @ line.gain.T + line.scatter + noise

    @cached_property
    def views(self) -> list[View]:
        middle, size = self.box.mean(axis=1), len(self.box)
        path = Affine(middle, middle, np.eye(size), np.zeros((size, size)))
        noise, found = self.step.exact.first_draws.proxy, []
        for k, (frame, line) in enumerate(self.propagate(self.steps)):
            found.append(View(frame, line, path, noise))
            if k < self.steps:
                path, noise = path.then(line), line.gain @ noise @ line.gain.T + self.noise(k).proxy
        return found

    @cached_property
    def spreads(self) -> Array:
        """The greatest standard deviation (d,) of the runs on each axis."""
        return np.max([np.linalg.norm(view.frame.basis, axis=1) for view in self.views], axis=0)

    @cached_property
    def effects(self) -> Array:
        """How far each axis (d,) of the box moves the runs, in standard deviations of the noise."""
        half, effects = np.ptp(self.box, axis=1) / 2, [np.zeros(len(self.box))]
        for _, _, path, noise in self.views[1 :: max(1, self.steps // 8)]:
            frame = whitening(path.mean, noise, self.resolution)
            effects.append(np.linalg.norm(np.linalg.solve(frame.basis, path.gain * half), axis=0))
        return np.max(effects, axis=0)

    @cached_property
    def costs(self) -> list[Array]:
        """G at each step, such that widening the runs there by S costs tr(G S) from then on."""
        found = [np.zeros((len(self.box),) * 2)]
        for frame, line, _, _ in self.views[::-1]:
            found.append(
                np.diag(1 / (frame.basis**2).sum(axis=1)) + line.gain.T @ found[-1] @ line.gain
            )
        return found[:0:-1]

    def centred(self, q: Quadratic) -> Quadratic:
        """Return about the same quadratic, centred on the means of the carried draws."""
        centre = self.step.exact.lifted(q.centre[: self.problem.dimension])
        return Quadratic(centre, q.rows, q.offsets + q.rows @ (centre - q.centre))
