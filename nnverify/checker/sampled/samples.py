"""The counted samples: where they come from, what each attempt may claim, and the count itself.

The doubt δ, which is 1 less the confidence, is divided beforehand: evenly over the two ends of the
interval, and at each end over the attempts. An attempt is bound to one design, which is all that
defines the event that it counts, and has samples of its own that no search sees before that.
A certificate of no samples claims an attempt, so that the claim can be saved before the first.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnverify import clock
from nnverify.checker import Checker, require
from nnverify.model.box_bounds import BoxBounds

Counts = NDArray[np.int64]
Judge = Callable[[np.random.Generator, int], Counts]
"""Draws so many samples, and counts the event on each part. It must be picklable."""

BLOCK = 16  # samples from one stream of random numbers
UPPER_END, LOWER_END = 0, 1

_MOST_ATTEMPTS, _MOST_SAMPLES = 10**6, 2**31
_TASKS_A_WORKER = 4
_MOST_BLOCKS_A_TASK = 256
_MOST_IN_AN_AUDIT = 256  # times the samples of the run, which stopped at its luckiest
_BAD_LUCK = 3  # deviations of a count, by which an audit's may be off


def doubt_of(confidence: float, attempt: int) -> float:
    """Return the share of δ for one attempt at one end. Those of 0, 1, 2, ... add up to a half."""
    return (1 - confidence) / 2 / ((attempt + 1) * (attempt + 2)) * (1 - 1e-9)


def design_of(*choices: ArrayLike) -> int:
    digest = hashlib.sha256()
    for choice in map(np.asarray, choices):
        digest.update(repr(choice.shape).encode() + choice.astype(float).tobytes())
    return int.from_bytes(digest.digest()[:6])


@dataclass
class Tally:
    """The first `samples` of an attempt, in their order. None is ever left out."""

    design: int
    samples: int = 0
    counts: Counts = field(default_factory=lambda: np.zeros(1, np.int64))

    def stored(self, end: int, attempt: int) -> Counts:
        return np.array([end, attempt, self.design, self.samples, *self.counts], np.int64)


def tallies(checker: Checker) -> dict[tuple[int, int], Tally]:
    """Return those of the run so far, by end and attempt. A resumed run goes on from its own."""
    if "tallies" not in checker.lemmas:
        stored = [bounds.tally for bounds in checker.restored if isinstance(bounds, BoxBounds)]
        checker.lemmas["tallies"] = {
            (int(row[0]), int(row[1])): Tally(int(row[2]), int(row[3]), row[4:])
            for row in stored
            if len(row)
        }
    return checker.lemmas["tallies"]


def counted(
    checker: Checker,
    end: int,
    attempt: int,
    design: int,
    samples: int,
    judge: Judge,
    decides: Callable[[Tally], bool],
) -> Tally:
    """Count at least so many `samples`. An audit takes more, while they may yet decide."""
    require(checker.confidence is not None, "a sampled bound needs a confidence")
    require(
        0 <= attempt < _MOST_ATTEMPTS and 0 <= samples < _MOST_SAMPLES, "a count is out of range"
    )
    tally = tallies(checker).setdefault((end, attempt), Tally(design))
    require(tally.design == design, "its attempt has been spent on another design")
    wanted, work = samples, partial(_count, judge, checker.seed, end, attempt)
    while tally.samples < wanted:
        blocks = range(tally.samples // BLOCK, -(-wanted // BLOCK))
        length = min(
            -(-len(blocks) // (_TASKS_A_WORKER * checker.workers.count)), _MOST_BLOCKS_A_TASK
        )
        tasks = [blocks[first : first + length] for first in range(0, len(blocks), length)]
        for task, counts in zip(tasks, checker.workers.map(work, tasks, True), strict=True):
            tally.samples, tally.counts = tally.samples + BLOCK * len(task), tally.counts + counts
            if checker.persists:
                checker.progress("Sampling afresh", tally.samples, wanted)
        if checker.persists and not decides(tally):
            is_hopeful = any(map(decides, _hopes(tally, _MOST_IN_AN_AUDIT * samples)))
            wanted += (wanted // 4 + BLOCK) * is_hopeful
    return tally


def _hopes(tally: Tally, most: int) -> list[Tally]:
    """Return the lowest and the highest tally that about the `most` samples may well come to."""
    scale, luck = most // tally.samples, _BAD_LUCK * np.sqrt(tally.counts + 1)
    ends = np.clip([tally.counts - luck, tally.counts + luck], 0, tally.samples).astype(np.int64)
    return [Tally(tally.design, scale * tally.samples, scale * counts) for counts in ends]


def stream_of(seed: int, end: int, attempt: int, block: int) -> np.random.Generator:
    """A spawn key keeps it apart from a pilot's: as a seed, [0, 0, 0, 0] is the same as 0."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(end, attempt, block)))


def _count(judge: Judge, seed: int, end: int, attempt: int, blocks: range) -> Counts:
    streams = (stream_of(seed, end, attempt, block) for block in clock.in_time(blocks))
    return np.sum([judge(stream, BLOCK) for stream in streams], axis=0)
