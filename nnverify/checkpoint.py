"""Keeps a run's progress in a folder, and finds it again."""

import logging
import math
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from nnverify import clock
from nnverify.formats.saved import Result, holds_result, load_result, save_result
from nnverify.formats.stored_problem import fingerprint
from nnverify.methods.job import Job, Settings
from nnverify.model.box_bounds import BoxBounds
from smc_engine.errors import InputError

_LEAST_SECONDS_APART = 1.0
_WORK_PER_SAVE = 10  # saving takes at most about a tenth of the run

_log = logging.getLogger("nnverify")


class Checkpoints:
    """The results of one job in one folder, which the caller is `owning`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._due = -math.inf
        self._attempts: set[bytes] = set()  # of sampled bounds, that have been saved

    def earlier(self, job: Job) -> Result | None:
        """Return the folder's result if it is of this very job. Only the time limit may differ."""
        if not holds_result(self._folder):
            return None
        try:
            result = load_result(self._folder)
        except InputError as error:
            raise InputError(f"{error}. Remove it, or choose another folder") from None
        changed = [f"the setting {key}" for key in _changed(result.settings, job.settings)]
        if fingerprint(result.problem) != fingerprint(job.problem):
            changed = ["the problem or its controller"]
        if changed:
            _log.warning(
                "The inputs have changed (%s): starting afresh, to replace the result in %s.",
                ", ".join(changed),
                self._folder,
            )
            return None
        return replace(result, problem=job.problem)

    def offer(self, result: Result) -> None:
        """Save a result in mid-run, if one is due. A failure to save does not end the run.

        A new attempt at a sampled bound is always due, or a killed run could spend it twice.
        """
        started = clock.now()
        attempts = {b.tally[:2].tobytes() for b in result.bounds if isinstance(b, BoxBounds)}
        is_due = started >= self._due or attempts - self._attempts - {b""}
        if not is_due or result.finished or not result.bounds:
            return
        self._attempts |= attempts
        try:
            replaces = holds_result(self._folder)
            save_result(result, self._folder, pack=False)  # which would overrun a time limit
            if replaces:
                with suppress(OSError):  # the page of the earlier result would misreport this one
                    (self._folder / "index.html").unlink()
        except InputError as error:
            _log.warning("Progress was not saved: %s", error)
        now = clock.now()
        self._due = now + max(_LEAST_SECONDS_APART, _WORK_PER_SAVE * (now - started))


def _changed(stored: dict[str, Any], settings: Settings) -> list[str]:
    """Name the settings that keep a stored run from going on under `settings`."""
    # A release that did not know a setting behaved as its default does.
    before = asdict(Settings(settings.horizon)) | stored | {"time_limit": settings.time_limit}
    if (before["method"], settings.method) == ("coupled", "auto"):
        before["method"] = "auto"
    return [key for key, value in asdict(settings).items() if before[key] != value]
