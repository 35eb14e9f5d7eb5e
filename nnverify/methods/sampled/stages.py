"""Finds, on pilot samples, the cheapest way to clear most samples at one radius."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nnverify.certificates.sampled import BallsCertificate
from nnverify.certificates.sets import Manner
from nnverify.checker.sampled.balls import parts_of, unclear
from nnverify.checker.sampled.noise import followed_under
from nnverify.checker.sets.kernel import BLAME, UPPER
from nnverify.methods.job import Job
from nnverify.methods.sets.regions import with_regions
from nnverify.methods.sets.survey import survey_of
from nnverify.model.simulation import normals_a_step
from smc_engine.arrays import Array

Stage = tuple[int, Manner]

_SAMPLES, _TRIED = 24, 4  # of the pilot; and of those, for the first look at a stage
_MOST_UNCLEAR = 0.25  # of the pilot: beyond, the radius is too wide to be followed
_MOSTLY = 0.85  # of the samples: a stage that clears so many has no rival worth a try
_DEEPEST, _SHALLOWEST = 9, 2
_TOLERANCES = (0.08, 0.04, 0.02, 0.01)  # of the runs' spread
_SETS, _MORE_GENERATORS = 32, 1.6


class Plan(NamedTuple):
    stages: tuple[Stage, ...]  # those that most samples need
    work: float  # for a sample


class Pilot:
    """For one convex part of the initial set."""

    def __init__(self, job: Job, box: Array) -> None:
        self.job, self.box, self.spent = job, box, 0.0
        problem, horizon = job.problem, job.settings.horizon
        survey = survey_of(problem, horizon)
        self.plain = replace(survey.plain, most_sets=_SETS if survey.may_branch else 1)
        self.survey = survey
        shape = _SAMPLES, self.plain.steps, normals_a_step(problem)
        self.normals = np.random.default_rng(0).standard_normal(shape)
        self.axes = self._axes()

    def _axes(self) -> np.ndarray:
        """Order the halvings by the error that each axis causes, and by its width."""
        asked = self.job.problem, self.job.settings.horizon, self.plain, 0.0
        outcomes = followed_under(*asked, self.box[None], self.normals[:1], blames=True)
        blame = np.nan_to_num(outcomes[0, BLAME:], posinf=0.0)
        widths, axes = np.ptp(self.box, axis=1) * self.plain.weights, list[int]()
        claims = blame / (blame.sum() + 1e-300) + widths / (widths.sum() + 1e-300)
        while claims.any() and len(axes) < _DEEPEST:
            axes.append(int(claims.argmax()))
            claims[axes[-1]] /= 5  # an error falls with the square of a width, or faster
        return np.array(axes, np.int64)

    def add_regions(self, work: float) -> None:
        """Enclose the network as a whole, for about so much `work`, if the sets need that."""
        job, inputs, first = self.job, self.survey.inputs, len(self.survey.starts)

        def clears(_: int) -> bool:
            asked, boxes = (job.problem, job.settings.horizon, self.plain, 0.0), self.box[None]
            found = followed_under(*asked, boxes.repeat(_TRIED, axis=0), self.normals[:_TRIED])
            return bool((found[:, UPPER] == 0).any())

        if inputs is None or clears(0):
            return
        if found := with_regions(self.plain, job.problem.controller, inputs, first, work):
            job.progress("Enclosing the network as a whole", 0, 0)
            self.plain = found
            job.workers.threads(clears, range(job.workers.count))  # all help to prove them
            self.axes = self._axes()

    def _menu(self) -> list[Stage]:
        """Return ways to follow a sample, roughly from the cheapest."""
        richer = replace(
            self.plain, generators=min(int(_MORE_GENERATORS * self.plain.generators), 400)
        )
        menu = [(0, self.plain), (0, richer)]
        if len(self.plain.regions):  # the regions alone, wherever they hold the set
            anything, fewer = self.plain.precision + math.inf, self.plain.generators // 2
            menu.insert(0, (0, replace(self.plain, precision=anything, generators=fewer)))
        if any("relu" in layer for layer in self.job.problem.controller.activations):
            menu.append((0, replace(self.plain, bends_relus=True)))
        menu += [(0, replace(self.plain, tolerance=t, most_sets=_SETS)) for t in _TOLERANCES]
        return menu + [(depth, self.plain) for depth in (1, 2, 4, 6) if depth <= len(self.axes)]

    def certificate(self, radius: float, plan: Plan, rate: float) -> BallsCertificate:
        """Add the stages for the few samples, about `rate` of them, that come near a failure."""
        affordable = max(int(math.log2(0.5 / max(rate, 1e-9))), _SHALLOWEST)
        depth = min(max(affordable, *(depth for depth, _ in plan.stages)), len(self.axes))
        first, manner = max(plan.stages, key=lambda stage: (stage[0], -stage[1].tolerance))
        generators = max(self.plain.generators, *(each.generators for _, each in plan.stages))
        manner = replace(manner, tolerance=manner.tolerance / 1.5, generators=generators)
        if len(manner.regions):
            first, manner = (
                first - 1,
                replace(manner, precision=self.plain.precision, bends_relus=True),
            )
        later = [(d, manner) for d in sorted({*range(depth, first, -2), depth})]
        return BallsCertificate(0, 0, radius, self.box, self.axes[:depth], (*plan.stages, *later))

    def plan(self, radius: float, most_work: float, first: tuple[Stage, ...]) -> Plan | None:
        """Pick stages greedily, by the samples that each clears for its work.

        `first` are tried first. None is the answer if a sample would take over `most_work`.
        """
        whole = BallsCertificate(0, 0, radius, self.box, self.axes, ())
        _, nodes, wanted = parts_of(self.job.problem, whole)
        doubted, chosen, total = np.tile(wanted, (_SAMPLES, 1)), list[Stage](), 0.0
        menu = [
            *first,
            *(s for s in self._menu() if (s[0], s[1].key) not in {(d, m.key) for d, m in first}),
        ]

        def tried(stage: Stage, rows: np.ndarray) -> tuple[np.ndarray, float]:
            left, asked = doubted[rows], (self.job.problem, self.job.settings.horizon)
            work = unclear(*asked, replace(whole, stages=(stage,)), nodes, left, self.normals[rows])
            self.spent += work
            return left, work

        while (rows := np.flatnonzero(doubted.any(axis=1))).size > 1 and menu:
            allowed, best, yields = (most_work * _SAMPLES - total) / len(rows), None, 0.0
            for stage in list(menu):
                left, work = tried(stage, rows[:1])
                if work > 2 * allowed or (yields and work > 2 / yields):
                    continue
                more, extra = tried(stage, rows[1:_TRIED])
                left, work = np.vstack([left, more]), work + extra
                cleared = (1 - left.sum(axis=1) / doubted[rows[:_TRIED]].sum(axis=1)) ** 2
                if not cleared.any():
                    menu.remove(stage)
                elif cleared.sum() / work > yields:
                    best, yields = stage, cleared.sum() / work
                if (
                    best is stage
                    and cleared.mean() > _MOSTLY
                    and stage in menu[: max(len(first), 1)]
                ):
                    break
            if best is None:
                break
            doubted[rows], work = tried(best, rows)
            chosen, total = [*chosen, best], total + work
            menu.remove(best)
        is_served = chosen and doubted.mean(axis=0).max() <= (_MOST_UNCLEAR if radius else 1)
        return Plan(tuple(chosen), total / _SAMPLES) if is_served else None
