"""Proposes the interval Markov chain on the grid asked for, or on a coarse and a default one."""

from collections.abc import Iterator
from dataclasses import replace

from nnverify import clock
from nnverify.certificates.imc import ChainCertificate
from nnverify.checker.imc import iteration_of
from nnverify.methods.imc.sizing import certificate_for, grids, refusing_too_large
from nnverify.methods.job import TIME, Job, Proposal, Stop
from smc_engine.outcome import OutOfTime

_SECONDS_BETWEEN_RESULTS = 2.0
_TIME = TIME._replace(advice='raise the time limit, or use fewer cells or method="coupled"')


def run(job: Job) -> Iterator[Proposal]:
    """Yield more and more horizons. Those of an earlier run count until this one has finished."""
    earlier = job.resume.certificates if job.resume else ()
    found: dict[int, ChainCertificate] = {}
    horizon = job.settings.horizon
    for cells in grids(job):
        certificate, stop = certificate_for(job.problem, horizon, cells), None
        with refusing_too_large():
            iteration = iteration_of(job.checker, certificate)
        size, due = iteration.chain.grid.size, clock.now() + _SECONDS_BETWEEN_RESULTS
        for steps in range(1, horizon + 1):
            job.progress(f"Steps on {size:,} cells", steps - 1, horizon)
            try:
                iteration.solve(steps)
            except OutOfTime:
                steps, stop = steps - 1, _TIME
            if stop or steps == horizon or clock.now() > due:
                found[cells] = replace(certificate, steps=steps)
                yield Proposal([*earlier, *found.values()], cells=size, stop=stop)
                due = clock.now() + _SECONDS_BETWEEN_RESULTS
            if stop:
                return
    reason = f"the chain on {cells} cells an axis was solved"
    stop = Stop(reason, 'use more cells, or method="coupled"')
    yield Proposal([*found.values()], cells=size, stop=stop)
