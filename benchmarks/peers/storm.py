"""The Storm model checker, on an exported interval Markov chain."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from smc_engine.arrays import Array


def check_chain(path: Path, formula: str, modes: Sequence[str]) -> Array:
    """Load a DRN file and return (modes, states), for each of "MAXIMIZE" and "MINIMIZE" given."""
    import stormpy

    model = stormpy.build_model_from_drn[stormpy.Interval](str(path))
    (query,) = stormpy.parse_properties(formula)
    values = []
    for mode in modes:
        resolution = getattr(stormpy.UncertaintyResolutionMode, mode)
        result = stormpy.model_checking(model, query, uncertainty_resolution_mode=resolution)
        values.append([float(result[state]) for state in range(model.nr_states)])
    return np.array(values)
