"""`audit`: makes a saved result again, from its certificates and the checker alone."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from nnverify import clock
from nnverify.certificates import Certificate, Unrecorded
from nnverify.certificates.sampled import BallsCertificate, TiltCertificate
from nnverify.checker import Checker, Progress
from nnverify.formats.problem_file import load_problem
from nnverify.formats.saved import MANIFEST, Result, load_evidence
from nnverify.model.problem import Problem
from nnverify.parallel import Workers
from smc_engine.errors import InputError
from smc_engine.float_errors import default_float_errors

Folder = str | PathLike[str]


@dataclass(frozen=True)
class Audit:
    result: Result
    claimed: str | None  # the saved verdict
    rejections: list[str]

    @property
    def confirms(self) -> bool:
        """Where no verdict was reached, there is nothing to confirm but the certificates."""
        is_decided = self.claimed in ("holds", "fails")
        return self.result.verdict == self.claimed and (is_decided or not self.rejections)


@default_float_errors
def audit(
    folder: Folder, problem: Problem | Folder | None = None, *, workers: Any = None
) -> Result:
    """Check the certificates saved in `folder` again, and return what they prove.

    No stored bound is believed. A certificate that is rejected proves nothing.

    Args:
        problem: another problem, or its file, to check them against, at its own horizon.
        workers: as for `verify`.
    """
    with Workers(workers) as means:
        return audited(folder, problem, means).result


def audited(
    folder: Folder,
    problem: Problem | Folder | None,
    workers: Workers,
    progress: Progress = lambda text, done, total: None,
) -> Audit:
    started, saved = clock.now(), load_evidence(folder)
    if not isinstance(problem, Problem | str | PathLike | None):
        raise InputError("problem: expected a Problem, or the path of a problem file")
    other = problem if isinstance(problem, Problem | None) else load_problem(problem)
    horizon = saved.horizon if other is None else other.horizon
    memory = saved.settings.get("memory")
    checker = Checker(other or saved.problem, horizon, workers=workers, progress=progress)
    checker.memory = max(checker.memory, memory if isinstance(memory, int) else 0)
    # That which the result states: no sample can confirm a verdict that is said to be proven.
    checker.confidence = saved.confidence if 0 < saved.confidence < 1 else None
    # Geometry alone may decide a verdict, and then a result needs no certificate.
    is_bare = all(isinstance(each, Unrecorded) for each in saved.certificates)
    if is_bare and not saved.unreadable and checker.result(()).verdict in (None, "undecided"):
        raise InputError(
            f"{Path(folder, MANIFEST)}: holds no certificate, as no result of format 1 or 2 does; "
            "verify the problem again, into another folder"
        )
    fitting: list[Certificate] = []
    for certificate in saved.certificates if horizon > 0 else ():
        is_decided = saved.verdict in ("holds", "fails")
        if isinstance(certificate, BallsCertificate | TiltCertificate) and is_decided:
            # Samples are drawn afresh, and only those that the verdict still needs.
            checker.persists = isinstance(certificate, BallsCertificate) == (
                saved.verdict == "holds"
            )
            if checker.result(fitting).verdict == saved.verdict:
                continue
        try:
            checker.bounds(certificate)
            fitting.append(certificate)
        except MemoryError:
            checker.rejections.append(f"{certificate.kind}: checking it takes too much memory")
    found = checker.result(fitting)
    result = Result(
        found.problem,
        saved.method,
        horizon,
        saved.settings | {"horizon": horizon},
        found.bounds,
        seconds=clock.now() - started,
        finished=True,
        stopped="all certificates were checked again",
        certificates=found.certificates,
    )
    return Audit(result, saved.verdict, [*saved.unreadable, *checker.rejections])
