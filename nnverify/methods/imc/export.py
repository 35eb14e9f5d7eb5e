"""The interval Markov chain as files for the Storm model checker."""

import json
from collections.abc import Iterator
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nnverify.checker import Checker, Progress
from nnverify.checker.imc.chain import Chain
from nnverify.checker.imc.kernel import edges_of
from nnverify.formats.atomic import atomic_writer
from nnverify.formats.drn import ChainState, write_drn
from nnverify.methods.imc.sizing import certificate_for, refusing_too_large
from nnverify.model.features import require_plain
from nnverify.model.grid import Indices
from nnverify.model.problem import Problem
from nnverify.parallel import Workers
from nnverify.step.frame import noise_frame
from smc_engine.arrays import Array, checked_count
from smc_engine.errors import InputError

MAP_FORMAT = 1
MAX_EDGES = 200_000_000  # about 11 GB of text


class Export(NamedTuple):
    """The files written, the property to check in Storm, and how to read its value."""

    chain: Path
    cell_map: Path
    property: str
    reading: str


def export_chain(
    problem: Problem,
    cells: int,
    path: str | PathLike[str],
    workers: Any = None,
    progress: Progress = lambda text, done, total: None,
) -> Export:
    """Write the chain on `cells` cells an axis to `path`, and its map to NAME.cells.json.

    A state stands for each cell from which a run may go on. Two absorbing states follow them:
    `bad`, and `goal`, which also takes what may be left of a cut-off tail.
    """
    chain_path = Path(path)
    if not chain_path.name or chain_path.is_dir():
        raise InputError(f"{chain_path}: is a folder; give the name of the file to write")
    export = Export(chain_path, chain_path.with_suffix(".cells.json"), *_query(problem))
    with Workers(workers) as means, refusing_too_large():
        checker = Checker(problem, 0, workers=means, progress=progress)  # no step is taken
        chain = _exportable_chain(checker, checked_count(cells, "cells", 1))
    # Neither file takes its place until both are written.
    with atomic_writer(export.cell_map) as map_file:
        map_file.write(json.dumps(_cell_map(chain, export)).encode())
        map_file.flush()
        with atomic_writer(export.chain) as file:
            write_drn(file, len(chain.sources) + 2, _states(chain, progress))
    return export


def _query(problem: Problem) -> tuple[str, str]:
    """Return the property, and how to read its value. Storm has no bounded "never"."""
    if not problem.property.terminal:
        return f'P=? [F<={problem.horizon} "bad"]', "its maximum is the upper bound"
    return f'P=? [F<={problem.horizon} "goal"]', "1 minus its minimum is the upper bound"


def _exportable_chain(checker: Checker, cells: int) -> Chain:
    problem = checker.problem
    require_plain(problem, problem.horizon, "an interval Markov chain", curved=True)
    frame = noise_frame(problem, problem.horizon)
    if len(frame.deviations) > 1:
        raise InputError("noise: changes with the step, but a Markov chain has one set of edges")
    chain = Chain(checker, frame, certificate_for(problem, 0, cells))
    edges = sum(int(rows.lengths.prod(axis=1).sum()) for rows in chain.rows(0))
    if edges > MAX_EDGES:
        raise InputError(
            f"cells: with {cells} an axis the chain has {edges:,} edges, "
            f"over the limit of {MAX_EDGES:,}; use fewer"
        )
    return chain


def _states(chain: Chain, progress: Progress) -> Iterator[ChainState]:
    count = len(chain.sources)
    bad, goal = count, count + 1
    state_of = np.full(chain.grid.size, goal)
    state_of[chain.sources] = np.arange(count)
    state_of[chain.classes.meets_unsafe.ravel()] = bad
    every_row = ((rows, row) for rows in chain.rows(0) for row in range(len(rows.firsts)))
    for state, (rows, row) in enumerate(islice(every_row, count)):
        progress("Writing the chain", state, count)
        cells, least, most = edges_of(rows, chain.shape, row)
        yield _pooled(np.append(state_of[cells], [bad, goal]), least, most)
    for label, state in (("bad", bad), ("goal", goal)):
        yield ChainState(label if count else f"init {label}", np.array([state]), *np.ones((2, 1)))


def _pooled(states: Indices, least: Array, most: Array) -> ChainState:
    """Add up the edges to one state. The masses' margin covers the rounding of the sums."""
    targets, which = np.unique(states, return_inverse=True)
    lower, upper = np.minimum([np.bincount(which, masses) for masses in (least, most)], 1.0)
    return ChainState("init", targets, lower, upper)


def _cell_map(chain: Chain, export: Export) -> dict[str, Any]:
    return {
        "format": MAP_FORMAT,
        "property": export.property,
        "reading": export.reading,
        "bad": len(chain.sources),
        "goal": len(chain.sources) + 1,
        "transform": chain.grid.transform.tolist(),
        "cells": np.stack(chain.grid.corners(chain.sources), axis=2).tolist(),
    }
