"""The images of a grid's cells, computed by a job's workers within its time."""

from nnverify.methods.job import Job
from nnverify.model.grid import Grid, Mask
from nnverify.step.images import Images, compute_images, image_tasks, join_images


def cell_images(job: Job, grid: Grid, wanted: Mask) -> Images:
    """Return the images of the `wanted` cells, or raise OutOfTime."""
    tasks, parts = [], []
    for task in image_tasks(job.problem, grid, wanted):
        job.check_time()
        tasks.append(task)
    for part in job.workers.map(compute_images, tasks, releases_gil=True):
        job.check_time()
        parts.append(part)
        job.progress(f"Images of {grid.size:,} cells", len(parts), len(tasks))
    return join_images(parts, grid.dimension)
