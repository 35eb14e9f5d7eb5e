"""Lets a method that still makes its own bounds take turns with the others."""

from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from typing import Any

from nnverify.certificates import Unrecorded
from nnverify.methods.job import Job, Proposal, Stop


def run(job: Job, module: str, **options: Any) -> Iterator[Proposal]:
    if earlier := job.resume:
        bounds = job.checker.result(earlier.certificates).bounds
        job = replace(job, resume=job.result(bounds, cells=earlier.cells, state=earlier.state))
    for result in import_module(f"nnverify.methods.{module}").run(job, **options):
        certificates = [Unrecorded() for _ in result.bounds]
        job.checker._bounds.update(zip(certificates, result.bounds, strict=True))
        stop = Stop(result.stopped, result.advice, None if result.finished else "time")
        yield Proposal(certificates, result.state, result.cells, stop if result.stopped else None)
