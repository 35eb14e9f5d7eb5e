"""The images of a grid's cells, computed by a job's workers within its time."""

from nnverify.methods.job import Job
from nnverify.model.grid import Grid, Mask
from nnverify.step.images import Images, compute_images, image_tasks, join_images


class OutOfTime(Exception):
    """The job's time limit passed in the middle of the work on a grid."""


def check_time(job: Job) -> None:
    if job.seconds_left() <= 0:
        raise OutOfTime


def cell_images(job: Job, grid: Grid, wanted: Mask) -> Images:
    """Return the images of the `wanted` cells, or raise OutOfTime."""
    tasks, parts = [], []
    for task in image_tasks(job.problem, grid, wanted):
        check_time(job)
        tasks.append(task)
    for part in job.workers.map(compute_images, tasks, releases_gil=True):
        check_time(job)
        parts.append(part)
        job.progress(f"Images of {grid.size:,} cells", len(parts), len(tasks))
    return join_images(parts, grid.dimension)
