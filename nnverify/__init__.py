"""Proven bounds on the failure probability of a noisy linear system under a ReLU controller."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nnverify.api import verify
    from nnverify.check import check
    from nnverify.estimation import estimate
    from nnverify.formats.networks import load_network
    from nnverify.formats.problem_file import load_problem
    from nnverify.formats.saved import Result, load_result
    from nnverify.geometry.polytope import Polytope
    from nnverify.geometry.shape import Shape
    from nnverify.model.noise import Noise
    from nnverify.model.problem import Problem
    from nnverify.model.sensors import Lidar, LinearSensor
    from nnverify.model.simulation import simulate
    from nnverify.step.transition import solve_transition, transition_bound
    from smc_engine.errors import InputError
    from smc_engine.network import Network

__all__ = [
    "InputError",
    "Lidar",
    "LinearSensor",
    "Network",
    "Noise",
    "Polytope",
    "Problem",
    "Result",
    "Shape",
    "check",
    "estimate",
    "load_network",
    "load_problem",
    "load_result",
    "simulate",
    "solve_transition",
    "transition_bound",
    "verify",
]

# Names load on first use, so that `nnverify --help` imports no numerical package.
_HOMES = {
    "InputError": "smc_engine.errors",
    "Lidar": "nnverify.model.sensors",
    "LinearSensor": "nnverify.model.sensors",
    "Network": "smc_engine.network",
    "Noise": "nnverify.model.noise",
    "Polytope": "nnverify.geometry.polytope",
    "Problem": "nnverify.model.problem",
    "Result": "nnverify.formats.saved",
    "Shape": "nnverify.geometry.shape",
    "check": "nnverify.check",
    "estimate": "nnverify.estimation",
    "load_network": "nnverify.formats.networks",
    "load_problem": "nnverify.formats.problem_file",
    "load_result": "nnverify.formats.saved",
    "simulate": "nnverify.model.simulation",
    "solve_transition": "nnverify.step.transition",
    "transition_bound": "nnverify.step.transition",
    "verify": "nnverify.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nnverify' has no attribute {name!r}")
    # Importing the subpackage `check` binds that name already, and the subpackage can be called.
    return globals().setdefault(name, getattr(import_module(_HOMES[name]), name))


def __dir__() -> list[str]:
    return __all__
