"""The images of a grid's cells, computed by the checker's workers within its time and memory."""

from nnverify.checker import Checker, TooLarge
from nnverify.clock import in_time
from nnverify.model.grid import Grid, Mask
from nnverify.step.images import Draws, Images, compute_images, draws_of, image_tasks, join_images
from smc_engine.arrays import Array


def require_room(checker: Checker, size: float) -> None:
    if not size <= checker.memory:
        raise TooLarge(f"it needs more than the memory limit of {checker.memory / 2**30:.3g} GiB")


def bytes_of(images: Images) -> int:
    """They are held twice while they are joined."""
    return 2 * sum(array.nbytes for array in images[:-1])


def cell_images(
    checker: Checker,
    grid: Grid,
    wanted: Mask,
    draws: Draws | None = None,
    scales: Array | None = None,
) -> Images:
    """Return the images of the `wanted` cells. See `ImageTask` for the rest."""
    loop, parts, held = checker.problem.system, [], 0
    draws = draws or draws_of(loop, 0.0)
    tasks = list(in_time(image_tasks(loop, grid, wanted, draws, scales)))
    for part in in_time(checker.workers.map(compute_images, tasks, releases_gil=True)):
        parts.append(part)
        require_room(checker, held := held + bytes_of(part) * bool(draws.laws))
        checker.progress(f"Images of {grid.size:,} cells", len(parts), len(tasks))
    return join_images(parts, grid.dimension, len(draws.laws))
