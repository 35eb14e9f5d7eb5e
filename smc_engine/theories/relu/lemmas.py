"""Sets of literals that are known not to hold together, and the decisions that they suggest."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from smc_engine.theory import Conflict, Hint

# In the choice of a decision, a lemma that lacks one literal fewer counts this many times as much.
_URGENCY = 5.0
# While they yield lemmas, this many batches are read in a check; otherwise one. So a check stays
# short, and a network that has no lemmas pays little.
_STRIDE = 64


class Lemmas:
    """Gives the SAT solver each lemma when it first matters, as a conflict."""

    def __init__(self, batches: Iterator[Iterable[Sequence[int]]]) -> None:
        self._batches, self._stride = batches, _STRIDE
        self._lemmas: list[tuple[int, ...]] = []

    def _read(self) -> None:
        new = [tuple(lemma) for batch in islice(self._batches, self._stride) for lemma in batch]
        self._stride = _STRIDE if new else 1
        if not new:
            return
        self._lemmas = list(dict.fromkeys(self._lemmas + new))
        variables = sorted({abs(literal) for lemma in self._lemmas for literal in lemma})
        # Slots 2k and 2k + 1 hold a variable's two literals. Slot 0 pads, and is always true.
        self._literals = [0, 0, *(sign * variable for variable in variables for sign in (1, -1))]
        self._slots = {literal: slot for slot, literal in enumerate(self._literals) if literal}
        width = max(map(len, self._lemmas), default=0)
        self._table = np.zeros((width, len(self._lemmas)), np.int64)
        for column, lemma in enumerate(self._lemmas):
            self._table[: len(lemma), column] = [self._slots[literal] for literal in lemma]

    def consult(self, literals: Sequence[int]) -> tuple[Conflict | Hint | None, bool]:
        """A lemma that the literals complete, or else a decision, and whether the search is forced.

        None leaves the decision to the network.
        """
        self._read()
        if not self._lemmas:
            return None, False
        true = np.zeros(len(self._literals), np.bool_)
        true[[self._slots.get(literal, 0) for literal in (0, *literals)]] = True
        alive = np.flatnonzero(~true[self._table ^ 1].any(axis=0))
        if len(alive) == 0:
            return None, False
        table = self._table[:, alive]
        lacking = ~true[table]
        counts = lacking.sum(axis=0)
        nearest = counts.argmin()
        if counts[nearest] == 0:
            return Conflict(self._lemmas[alive[nearest]]), True
        if counts[nearest] == 1:  # Completing it teaches it to the solver, which then propagates.
            return Hint(self._literals[table[lacking[:, nearest].argmax(), nearest]]), True
        if len(self._lemmas) < len(true) / 2:  # Fewer lemmas than variables end no search.
            return None, False
        # Jeroslow and Wang's rule: the variable whose two sides both shorten the most lemmas.
        weights = (lacking * _URGENCY**-counts).ravel()
        sides = np.bincount(table.ravel(), weights, len(true)).reshape(-1, 2)
        best = int((sides[:, 0] * sides[:, 1] + 1e-3 * sides.sum(axis=1)).argmax())
        return Hint(self._literals[2 * best + int(sides[best].argmin())]), False
