"""Writes an interval Markov chain in DRN, the explicit model format of the Storm model checker."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import IO

import numpy as np
from numpy.typing import NDArray

from smc_engine.arrays import Array

_HEADER = """\
@type: DTMC
@value_type: double-interval
@parameters

@reward_models

@nr_states
{count}
@nr_choices
{count}
@model
"""


@dataclass(frozen=True)
class ChainState:
    """A state's label and its edges: (T,) rising `targets` with their probability intervals."""

    label: str
    targets: NDArray[np.int64]
    lower: Array
    upper: Array


def write_drn(file: IO[bytes], count: int, states: Iterable[ChainState]) -> None:
    """Write `count` states, numbered from 0, one at a time: a chain may not fit in memory."""
    file.write(_HEADER.format(count=count).encode())
    for number, state in enumerate(states):
        edges = zip(state.targets.tolist(), state.lower.tolist(), state.upper.tolist(), strict=True)
        lines = [f"state {number} {state.label}\n\taction 0\n"]
        lines += [f"\t\t{target} : [{lower!r}, {upper!r}]\n" for target, lower, upper in edges]
        file.write("".join(lines).encode())
