"""The rule for an interval Markov chain: value iteration from both sides, as in docs/imc.md."""

from dataclasses import astuple, replace

import numpy as np

from nnverify.certificates.imc import ChainCertificate
from nnverify.checker import Checker, require
from nnverify.checker.imc.chain import Chain
from nnverify.model.features import require_plain
from nnverify.model.grid_bounds import LOG_ZERO, GridBounds, Planes
from nnverify.step.frame import noise_frame


def check(checker: Checker, certificate: ChainCertificate) -> GridBounds:
    steps = min(certificate.steps, checker.horizon)
    require(steps >= 0, "the steps are negative")
    iteration = iteration_of(checker, certificate)
    iteration.solve(steps)
    return iteration.bounds(steps)


def iteration_of(checker: Checker, certificate: ChainCertificate) -> "Iteration":
    """Return the certificate's iteration: the newest one, if a search has begun that."""
    content = astuple(replace(certificate, steps=0))
    if checker.lemmas.get("imc", [None])[0] != content:
        checker.lemmas.pop("imc", None)  # frees its arrays first
        checker.lemmas["imc"] = content, Iteration(checker, certificate)
    return checker.lemmas["imc"][1]


class Iteration:
    """The chain's bounds for the horizons up to `steps`."""

    def __init__(self, checker: Checker, certificate: ChainCertificate) -> None:
        require_plain(checker.problem, checker.horizon, "an interval Markov chain", curved=True)
        self.chain = Chain(checker, noise_frame(checker.problem, checker.horizon), certificate)
        self.steps, self._values = 0, self.chain.start()
        self._logs = np.empty((2, checker.horizon + 1, self.chain.rimmed_grid.size, 1), np.float32)
        self._logs[:, 0] = self.chain.logarithms(self._values)

    def solve(self, horizon: int) -> None:
        """Go on up to `horizon`. Horizons share their iterates only under constant noise."""
        chain, is_constant = self.chain, len(self.chain.frame.deviations) == 1
        for k in range(self.steps + 1, horizon + 1):
            values = self._values if is_constant else chain.start()
            for step in reversed(range(1 if is_constant else k)):
                values = chain.step(values, step)
            self._logs[:, k] = chain.logarithms(values)
            self.steps, self._values = k, values

    def bounds(self, steps: int) -> GridBounds:
        """Return the bounds up to the horizon `steps`, and 0 and 1 for the others."""
        logs = np.zeros_like(self._logs)
        logs[:, : steps + 1], logs[0, steps + 1 :] = self._logs[:, : steps + 1], LOG_ZERO
        lower, upper = (Planes(side, np.zeros(side.shape[:2], bool)) for side in logs)
        return GridBounds(self.chain.rimmed_grid, lower, upper)
