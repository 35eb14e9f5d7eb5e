import json

import numpy as np
import pytest

import nnverify as nv
from benchmarks.peers.storm import check_chain
from nnverify.methods.imc import export_chain
from tests.support.small_loops import SMALL_LOOPS, loop


def storm_and_ours(problem, cells, folder):
    """Storm's and our (lower, upper) at the centres of the cells, where those are free."""
    pytest.importorskip("stormpy")
    export = export_chain(problem, cells, folder / "chain.drn", workers=1)
    cell_map = json.loads(export.cell_map.read_text())
    centres = np.linalg.solve(cell_map["transform"], np.mean(cell_map["cells"], axis=2).T).T
    free = ~problem.is_unsafe(centres) & ~problem.is_goal(centres)
    storm = check_chain(export.chain, export.property, ["MINIMIZE", "MAXIMIZE"])
    ours = nv.verify(problem, "imc", cells=cells, workers=1).interval(centres[free])
    return storm[:, : len(centres)][:, free], np.array(ours)


def test_storm_finds_both_of_our_bounds_on_the_maze(maze, tmp_path):
    storm, ours = storm_and_ours(maze, 60, tmp_path)
    assert np.abs(storm - ours).max() < 1e-6


@pytest.mark.parametrize("name", ["safety with a goal", "correlated", "an axis without noise"])
def test_storm_finds_our_upper_bound_where_shapes_cut_cells(name, tmp_path):
    storm, ours = storm_and_ours(SMALL_LOOPS[name], 15, tmp_path)
    assert np.abs(storm[1] - ours[1]).max() < 1e-6


def test_reach_avoid_is_one_minus_the_least_chance_of_the_goal(tmp_path):
    storm, ours = storm_and_ours(SMALL_LOOPS["reach-avoid"], 15, tmp_path)
    assert np.abs(1 - storm[0] - ours[1]).max() < 1e-6


def test_every_row_admits_a_distribution(tmp_path):
    # Storm loads rows that admit none without a word.
    export = export_chain(SMALL_LOOPS["lidar"], 9, tmp_path / "chain.drn", workers=1)
    for state in export.chain.read_text().split("\nstate ")[1:]:
        edges = np.array([json.loads(line.split(":")[1]) for line in state.splitlines()[2:]])
        assert (edges[:, 0] <= edges[:, 1]).all()
        assert edges[:, 0].sum() <= 1 <= edges[:, 1].sum()


@pytest.mark.parametrize(
    ("problem", "cells", "name", "message"),
    [
        (SMALL_LOOPS["changing noise"], 4, "chain.drn", "noise: changes with the step"),
        (loop(), 0, "chain.drn", "cells: must be at least 1"),
        (loop(), 10**6, "chain.drn", "cells: .*memory"),
        (loop(), 4, ".", "is a folder"),
        (loop(), 4, "taken/chain.drn", "cannot be written"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(problem, cells, name, message, tmp_path):
    (tmp_path / "taken").write_text("")
    with pytest.raises(nv.InputError, match=message):
        export_chain(problem, cells, tmp_path / name, workers=1)
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]


def test_an_interrupted_export_leaves_the_earlier_files(tmp_path):
    def interrupt(text, done, total):
        if text == "Writing the chain" and done == 3:
            raise KeyboardInterrupt

    export_chain(loop(), 3, tmp_path / "chain.drn", workers=1)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(KeyboardInterrupt):
        export_chain(loop(), 4, tmp_path / "chain.drn", workers=1, progress=interrupt)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
