"""The method of Sun, Zhang, Luo, Vlantis, Pajic and Zavlanos (ICRA 2022), with its slips mended."""

from collections.abc import Iterator

from nnverify.methods.job import Job
from nnverify.methods.paper import framework
from nnverify.model.result import Result

__all__ = ["run"]


def run(job: Job) -> Iterator[Result]:
    """Yield ever better upper bounds, with the edges bounded by the job's theory."""
    if job.settings.theory == "mass":
        from nnverify.methods.paper.mass.rounds import run as run_with_mass

        return run_with_mass(job)
    return framework.run(job)
