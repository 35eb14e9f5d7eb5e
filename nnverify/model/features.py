"""What a problem may have that not every method can take, and the refusal that names it."""

from collections.abc import Iterator

import numpy as np

from nnverify.model.problem import FOREVER, Problem
from smc_engine.errors import InputError
from smc_engine.network import require_piecewise_linear

_SERVED = 'method="auto" serves this problem'


def require_snn_smc(problem: Problem, purpose: str) -> None:
    """Refuse a loop that is not linear under a ReLU network, with additive Gaussian noise."""
    given = {
        "dynamics.next": problem.next,
        "dynamics.derivative": problem.derivative,
        "sensor.reads": problem.reads,
        "controller.actions": problem.actions,
    }
    for field, value in given.items():
        if value is not None:
            raise InputError(
                f"{field}: {purpose} needs a plant given by A and B, a linear sensor or a LiDAR, "
                f"and a network that gives the controls; {_SERVED}"
            )
    try:
        require_piecewise_linear(problem.controller, purpose)
    except InputError as error:
        raise InputError(f"controller: {error}; {_SERVED}") from None


def require_plain(problem: Problem, horizon: int, purpose: str, *, curved: bool = False) -> None:
    """Refuse all but additive noise and fixed shapes in a bounded domain, for finitely many steps.

    The shapes must be polytopes, unless they may be `curved`.
    """
    for field, feature in _unplain(problem, horizon, curved):
        raise InputError(f"{field}: {purpose} cannot take {feature}; {_SERVED}")


def _unplain(problem: Problem, horizon: int, curved: bool) -> Iterator[tuple[str, str]]:
    if horizon == FOREVER:
        yield "property.horizon", "an unbounded horizon"
    if not np.isfinite(problem.domain.bounds).all():
        yield "domain", "an open domain"
    for name in problem.random if problem.A is None or problem.reads else ():
        yield f"random.{name}", "random variables beside [noise]"
    regions = {"domain": problem.domain}
    regions |= {f"obstacle[{i}]": region for i, region in enumerate(problem.obstacles)}
    regions |= {f"goal[{i}]": region for i, region in enumerate(problem.goals)}
    for field, region in regions.items():
        if region.steps is not None:
            yield f"{field}.steps", "a time window"
        if region.curved is not None and not curved:
            yield f"{field}.where", "a curved shape"
