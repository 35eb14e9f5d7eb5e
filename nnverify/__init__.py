"""Proven bounds on the failure probability of a noisy system under a neural controller."""

from typing import TYPE_CHECKING

from smc_engine.exports import lazy_exports

__version__ = "0.1.0"

if TYPE_CHECKING:
    from nnverify.api import verify as verify
    from nnverify.auditing import audit as audit
    from nnverify.check import check as check
    from nnverify.estimation import estimate as estimate
    from nnverify.formats.networks import load_network as load_network
    from nnverify.formats.problem_file import load_problem as load_problem
    from nnverify.formats.saved import Result as Result
    from nnverify.formats.saved import load_result as load_result
    from nnverify.geometry.polytope import Polytope as Polytope
    from nnverify.geometry.shape import Shape as Shape
    from nnverify.model.noise import Noise as Noise
    from nnverify.model.problem import Problem as Problem
    from nnverify.model.sensors import Lidar as Lidar
    from nnverify.model.sensors import LinearSensor as LinearSensor
    from nnverify.model.simulation import simulate as simulate
    from nnverify.step.transition import solve_transition as solve_transition
    from nnverify.step.transition import transition_bound as transition_bound
    from smc_engine.errors import InputError as InputError
    from smc_engine.network import Network as Network
else:
    __all__, __getattr__, __dir__ = lazy_exports(__name__)
