"""The backward recursion on one grid."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from nnverify.methods.coupled.abstraction import Abstraction
from nnverify.methods.coupled.step import Side, prepare_step
from nnverify.methods.coupled.targets import AS_ONE, AS_ZERO, BY_PLANE
from nnverify.methods.grid.cells import CellClasses
from nnverify.model.grid import Mask
from nnverify.model.grid_bounds import LOG_ZERO, GridBounds, Planes


def sweep(model: Abstraction) -> GridBounds:
    """Return the bounds for every horizon on the model's grid, or raise OutOfTime."""
    job, grid, schedule = model.job, model.grid, model.schedule()
    failure, success = sides = sides_of(_first_bounds(model), model.classes)
    step = None
    for done, (time, source, target) in enumerate(schedule, start=1):
        if step is None or not np.array_equal(step.std, model.frame.std(time)):
            step = None  # frees its arrays first
            step = prepare_step(model, model.frame.std(time))
        for side in sides:
            step.apply(side, source, target)
        job.progress(f"Bounds on {grid.size:,} cells", done, len(schedule))
    # Horizons that were not swept: failure grows with them under safety, and else shrinks.
    growing, shrinking = sides if job.problem.kind == "safety" else sides[::-1]
    for earlier, later in pairwise(model.horizons):
        for side, source in ((growing, later), (shrinking, earlier)):
            side.planes[earlier + 1 : later] = side.planes[source]
            side.flipped[earlier + 1 : later] = side.flipped[source]
    lower = Planes(success.planes, ~success.flipped)
    return GridBounds(grid, lower, Planes(failure.planes, failure.flipped))


def sides_of(bounds: GridBounds, classes: CellClasses) -> tuple[Side, Side]:
    """Return the two sides that `bounds` describe: that of failure, then that of success."""
    lower, upper = bounds.lower, bounds.upper
    failing = _roles(classes.meets_unsafe, classes.in_goal)
    succeeding = _roles(classes.meets_goal, classes.in_unsafe)
    return (
        Side(upper.coefficients, upper.complement, failing, outside=1.0),
        Side(lower.coefficients, ~lower.complement, succeeding, outside=0.0),
    )


def _roles(ones: Mask, zeros: Mask) -> NDArray[np.int8]:
    """A cell that is cut by a set counts as the worse of its two parts."""
    return np.select([zeros, ones], [AS_ZERO, AS_ONE], BY_PLANE).astype(np.int8).ravel()


def _first_bounds(model: Abstraction) -> GridBounds:
    """Return bounds that are exact at horizon 0 and in the goals, and trivial elsewhere."""
    job, grid = model.job, model.grid
    shape = job.settings.horizon + 1, grid.size
    lower, upper = (np.zeros((*shape, 1 + grid.dimension), dtype=np.float32) for _ in range(2))
    (upper if job.problem.kind == "safety" else lower)[0, :, 0] = LOG_ZERO
    upper[:, model.classes.in_goal.ravel(), 0] = LOG_ZERO
    return GridBounds(
        grid, Planes(lower, np.ones(shape, bool)), Planes(upper, np.zeros(shape, bool))
    )
