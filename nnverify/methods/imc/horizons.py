"""The chain's bounds as they grow, horizon by horizon."""

from dataclasses import replace

import numpy as np

from nnverify.methods.imc.chain import Chain
from nnverify.model.grid_bounds import GridBounds, Planes
from smc_engine.arrays import Array

_MOST_PENDING = 256  # horizons that wait to be laid out, which cannot be cut short
_MOST_PENDING_VALUES = 2**18


class Horizons:
    """Each horizon is laid out on the grid once, so stopping costs no more than one copy."""

    def __init__(self, chain: Chain, horizon: int) -> None:
        self._chain, self._missing = chain, horizon + 1
        self._blocks: list[GridBounds] = []
        self._pending: list[Array] = []
        nothing_known = np.zeros_like(chain.start())
        nothing_known[1] = 1.0
        self._trivial = chain.bounds(nothing_known[None])
        self.append(chain.start())

    def append(self, values: Array) -> None:
        """Take the bounds (2, rows) for the next horizon."""
        self._pending.append(values)
        self._missing -= 1
        if len(self._pending) >= min(_MOST_PENDING, _MOST_PENDING_VALUES / (1 + values.size)):
            self._lay_out()

    def bounds(self) -> GridBounds:
        """Return the bounds so far, with the trivial ones for the other horizons."""
        self._lay_out()
        blocks = [*self._blocks, self._trivial]
        lower = self._joined([block.lower for block in blocks])
        return replace(self._trivial, lower=lower, upper=self._joined([b.upper for b in blocks]))

    def _lay_out(self) -> None:
        if self._pending:
            self._blocks.append(self._chain.bounds(np.array(self._pending)))
            self._pending = []

    def _joined(self, blocks: list[Planes]) -> Planes:
        """The last block, of one horizon, stands for all that are missing."""
        return Planes._make(
            np.concatenate([*known, np.broadcast_to(rest, (self._missing, *rest.shape[1:]))])
            for *known, rest in zip(*blocks, strict=True)
        )
