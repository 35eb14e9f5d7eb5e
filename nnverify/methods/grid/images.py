"""The images of a grid's cells, computed by a job's workers within its time."""

from nnverify.methods.job import Job
from nnverify.model.grid import Grid, Mask
from nnverify.step.images import Draws, Images, compute_images, draws_of, image_tasks, join_images
from smc_engine.arrays import Array


def cell_images(
    job: Job, grid: Grid, wanted: Mask, draws: Draws | None = None, scales: Array | None = None
) -> Images:
    """Return the images of the `wanted` cells, or raise OutOfTime. See `ImageTask` for the rest.

    Raises MemoryError as soon as they outgrow the job's memory.
    """
    loop, tasks, parts, held = job.problem.system, [], [], 0
    draws = draws or draws_of(loop, 0.0)
    for task in image_tasks(loop, grid, wanted, draws, scales):
        job.check_time()
        tasks.append(task)
    for part in job.workers.map(compute_images, tasks, releases_gil=True):
        job.check_time()
        parts.append(part)
        held += sum(array.nbytes for array in part[:-1]) if draws.laws else 0
        if 2 * held > job.settings.memory:  # they are held twice while they are joined
            raise TooLarge
        job.progress(f"Images of {grid.size:,} cells", len(parts), len(tasks))
    return join_images(parts, grid.dimension, len(draws.laws))


class TooLarge(MemoryError):
    """The job's own limit on memory would be passed."""
