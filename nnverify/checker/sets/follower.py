"""The kernel's typed face: a problem and a `Manner` made ready, to follow many boxes."""

import math
from functools import lru_cache

import numpy as np

from nnverify import clock
from nnverify.certificates.sets import Manner
from nnverify.checker import require
from nnverify.checker.sets import kernel
from nnverify.checker.sets.kernel import Pools, Rules
from nnverify.checker.sets.regions import proven_planes
from nnverify.checker.sets.shapes import Shapes, packed
from nnverify.checker.sets.step import Desk, Loop
from nnverify.checker.sets.zonotopes import FIRST, bench_for
from nnverify.graph.atlas import atlas_for
from nnverify.graph.kernel import MOST_BRANCHES
from nnverify.graph.layers import pack
from nnverify.graph.second_order import laid_out, room_for
from nnverify.model.laws import Normal
from nnverify.model.limits import MAX_HORIZON
from nnverify.model.noise import square_root
from nnverify.model.problem import Problem
from smc_engine.arrays import Array

# `forms.SUMS` covers a sum over the columns that these allow.
_MOST_SYMBOLS, _MOST_GENERATORS = 400, 400
_MOST_SETS, _MOST_TILES = 4096, 2**20
_FAR = 64.0  # deviations: no vector of the noise is longer, but for a chance under 1e-300
_WORK_A_LOOK = 10 * clock.WORK_A_LOOK  # the kernel's multiplications go in blocks, and are quick


@lru_cache(maxsize=2)
def _compiled(problem: Problem) -> tuple[Loop, Shapes]:
    graph, layers = problem.system.graph, pack(problem.controller)
    attention = np.abs(problem.controller.weights[0]).sum(axis=0)
    sensitivities = layers.lipschitz, layers.rounding, attention
    loop = Loop(graph.tape, graph.results, graph.size, laid_out(layers), *sensitivities)
    return loop, packed(problem, graph.size)


def noise_factors(problem: Problem, steps: int) -> tuple[Array, Array]:
    """Return F (steps or 1, n, n) and e (steps or 1, n): the noise is F ξ ± e |ξ|.

    ξ is standard normal. A square root moves by at most the root of what its matrix does.
    """
    covariances = problem.system.covariances[: 1 if problem.constant_noise else steps]
    require(problem.constant_noise or len(covariances) == steps, "a step has no noise given")
    factors, errors = [], []
    for covariance in covariances:
        std = np.sqrt(covariance.diagonal())
        factors.append(square_root(covariance))
        is_diagonal = np.count_nonzero([covariance, factors[-1]]) == 2 * np.count_nonzero(std)
        errors.append(std * (1e-15 if is_diagonal else 4e-6))
    return np.array(factors), np.array(errors)


def ball_tail(radius: float, freedom: int, is_normal: bool) -> float:
    """Bound the chance that a standard normal, or else sub-Gaussian, vector exceeds `radius`.

    The second is Chernoff's bound, which holds for both (Hsu, Kakade and Zhang, 2012).
    """
    from scipy.special import chdtrc

    if is_normal:
        return float(chdtrc(freedom, radius**2)) * (1 + 1e-9) + 1e-300
    excess = max(radius**2 / freedom, 1.0)
    return math.exp(freedom / 2 * (1 + math.log(excess) - excess)) * (1 + 1e-9) + 1e-300


def _in_ball(problem: Problem, boxes_draws: bool) -> list[bool]:
    return [not (boxes_draws and np.isfinite(law.support).all()) for law in problem.system.laws]


def freedom_of(problem: Problem, boxes_draws: bool) -> tuple[int, bool]:
    """Return how many random coordinates the ball has at a step, and whether all are normal."""
    laws = [
        law
        for law, is_in in zip(problem.system.laws, _in_ball(problem, boxes_draws), strict=True)
        if is_in
    ]
    is_noisy = bool(laws) or problem.system.adds_noise
    return (problem.dimension + len(laws)) * is_noisy, all(isinstance(law, Normal) for law in laws)


class Follower:
    """Follows boxes of one problem in one manner. One thread at a time may use it."""

    def __init__(self, problem: Problem, horizon: int, manner: Manner, ball: int) -> None:
        """`ball` is the number of its columns."""
        n, self.problem = problem.dimension, problem
        loop, shapes = _compiled(problem)
        loop = loop._replace(net=loop.net._replace(bends_relus=bool(manner.bends_relus)))
        self._loop, self._shapes = loop, shapes
        steps, d = min(manner.steps, horizon), int(loop.net.widths[0])
        scores = int(loop.net.widths[-1])
        require(1 <= steps <= MAX_HORIZON, "the steps are out of range")
        require(3 * n <= manner.generators <= _MOST_GENERATORS, "the generators are out of range")
        require(1 <= manner.most_sets <= _MOST_SETS, "the sets are out of range")
        require(
            0 <= manner.tiles <= _MOST_TILES and manner.tiles != 1, "the tiles are out of range"
        )
        require(manner.weights.shape == (n,), "the weights are not one for each state")
        frame = (manner.precision, manner.origin, manner.basis)
        if not manner.tiles and not len(manner.regions):
            frame = (np.zeros(scores), np.zeros(d), np.eye(d))
        require([part.shape for part in frame] == [(scores,), (d,), (d, d)], "the tiles do not fit")
        require(all(np.abs(part).max() < 1e100 for part in frame[1:]), "the tiles are not finite")
        planes = proven_planes(problem, loop.net, manner)
        self.rules = Rules(
            steps,
            problem.property.terminal if steps == horizon else math.nan,
            ball,
            0.0,
            False,
            0.0,
            1.0,
            np.array(manner.weights, float),
            float(manner.tolerance),
            int(manner.most_sets),
            int(manner.generators),
            bool(manner.flattens),
            1.0,
            float(manner.enough),
            bool(manner.refutes),
            False,
        )
        stored = FIRST + ball + manner.generators
        symbols = len(loop.tape.codes) + scores + len(problem.system.laws) + 2 * n + 8
        columns = stored + min(symbols + 32 * (shapes.slots > loop.image + 3 * n), _MOST_SYMBOLS)
        rows = int((shapes.pieces[:, 1] - shapes.pieces[:, 0]).max(initial=1))
        self._desk = Desk(
            np.zeros((shapes.slots + 2, columns)),
            np.zeros((2, MOST_BRANCHES), np.int64),
            np.zeros(MOST_BRANCHES, np.int64),
            np.zeros(len(loop.tape.codes) + 1, np.int64),
            np.zeros((2, columns)),
            np.zeros(columns),
            np.zeros((2, d, columns + d)),
            np.zeros((2, d)),
            np.zeros((n, ball + n)),
            np.zeros((4, rows)),
            room_for(loop.net, columns + d),
            room_for(loop.net, d),
            atlas_for(loop.net, columns + d, int(manner.tiles), frame, manner.regions, planes),
        )
        room = 4 * manner.most_sets + MOST_BRANCHES
        self._pools = Pools(
            np.zeros((2, room, n, stored)),
            np.zeros((2, room, 3)),
            np.zeros(len(shapes.shapes) + 1, np.int64),
            np.zeros(kernel.TALLY),
            np.zeros((0, n, 2)),
            bench_for(n, max(columns, 2 * stored) + 2 * n),
        )

    def follow(
        self,
        rules: Rules,
        boxes: Array,
        inputs: tuple[Array, Array, Array],
        hulls: Array | None = None,
    ) -> Array:
        """Return an outcome for each of the `boxes` (B, n, 2). `inputs` are `kernel.follow`'s."""
        n = self.problem.dimension
        require(boxes.shape[1:] == (n, 2), "a box is not of the problem's states")
        require(
            (boxes[..., 0] <= boxes[..., 1]) & (np.abs(boxes).max(-1) < 1e100), "a box is not one"
        )
        pools = self._pools if hulls is None else self._pools._replace(hulls=hulls)
        outcomes, pools.tally[:] = np.zeros((len(boxes), kernel.BLAME + n)), 0.0
        boxes, draws, shifts, noises = (np.require(a, float, ["C", "W"]) for a in (boxes, *inputs))
        model = self._loop, self._shapes, rules, self._desk, pools
        while not kernel.follow(
            *model, boxes, draws, shifts, noises, outcomes, float(_WORK_A_LOOK)
        ):
            clock.check()
        return outcomes


class Prover:
    """Follows boxes under all of the noise, but for tails whose chance it counts."""

    def __init__(self, problem: Problem, horizon: int, manner: Manner) -> None:
        laws, n, radius = problem.system.laws, problem.dimension, float(manner.radius)
        factors, errors = noise_factors(problem, min(manner.steps, horizon))
        in_ball = _in_ball(problem, manner.boxes_draws)
        freedom, is_normal = freedom_of(problem, manner.boxes_draws)
        require(not freedom or 1 <= radius <= _FAR / 2, "the radius is out of range")
        ball = n + len(laws) * any(in_ball) if freedom else 0
        self._follower = Follower(problem, horizon, manner, ball)
        draws = np.zeros((1, 1, len(laws), 5))
        for row, law, is_round in zip(draws[0, 0], laws, in_ball, strict=True):
            low, high = law.support
            if is_round:
                deviation = math.sqrt(law.proxy)
                row[:] = law.mean, radius * deviation, law.slip + 1e-13 * deviation, low, high
            else:
                row[:] = (
                    low / 2 + high / 2,
                    0.0,
                    (high - low) / 2 + 1e-15 * max(-low, high),
                    low,
                    high,
                )
        shifts = np.stack([np.zeros_like(errors), _FAR * errors], axis=1)[None]
        self._inputs = draws, shifts, radius * factors if freedom else factors
        self.rules = self._follower.rules._replace(blames=True)
        if freedom:
            tail = ball_tail(radius, freedom, is_normal)
            self.rules = self.rules._replace(
                radius=radius, is_normal=is_normal, tail=tail, beyond=_FAR
            )

    def follow(self, boxes: Array, hopeless: float = 1.0, hulls: Array | None = None) -> Array:
        rules = self.rules._replace(hopeless=float(hopeless))
        return self._follower.follow(rules, boxes, self._inputs, hulls)
