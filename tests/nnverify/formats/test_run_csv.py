"""The failing run, replayed by a simulator that shares no code with ours."""

import csv
import io
import math

import numpy as np
import pytest

import nnverify as nv
from nnverify.estimation import rough_estimate
from nnverify.formats.run_csv import failing_run
from tests.support.problems import idle

box = nv.Shape.box


def rows_of(table):
    lines = csv.DictReader(io.StringIO(table.decode()))
    return [{name: float(text) for name, text in line.items() if text} for line in lines]


def test_another_simulator_gets_the_same_run_to_the_last_bit():
    """Its gains are powers of two, so that the order of the operations is all that could differ."""
    problem = nv.Problem(
        states=["step", "MAR1"],
        controls=["TRUE"],
        next=["step + 0.5 * MAR1", "TRUE + gust"],
        reads=["step + slip"],
        random={"gust": {"uniform": [-0.1, 0.3]}, "slip": {"normal": [0, 0.1]}},
        noise=nv.Noise(covariance=[[0.01, 0.005], [0.005, 0.01]]),
        controller=nv.Network([[[-0.5]]], [[0.0]]),
        limits=[[-0.25, 0.25]],
        domain=box([[-2, 1.2]], axes=[0]),
        initial=box([[0, 0.3], [0, 0.1]]),
        horizon=4,
        threshold=1e-3,
    )
    found = rough_estimate(problem, 4)
    table = failing_run(problem, 4, found.state, found.normals)
    assert table.splitlines()[0] == (
        b"step,state_step,state_MAR1,control_TRUE,draw_gust,draw_slip,noise_step,noise_MAR1"
    )
    *rows, last = rows_of(table)
    x, v = rows[0]["state_step"], rows[0]["state_MAR1"]
    for step, row in enumerate(rows):
        u = min(max(-0.5 * (x + row["draw_slip"]), -0.25), 0.25)
        assert [*row.values()][:4] == [step, x, v, u]
        assert x <= 1.2
        x, v = x + 0.5 * v + row["noise_step"], u + row["draw_gust"] + row["noise_MAR1"]
    assert last == {"step": len(rows), "state_step": x, "state_MAR1": v}
    assert x > 1.2


def walk(**changes):
    arguments = {"next": ["x0 + 1"], "controller": idle(1, 1), "horizon": 3, "threshold": 0.1}
    return nv.Problem(initial=box([[0, 0]]), **arguments | changes)


LATE = {"kind": "reach-avoid", "goals": [box([[3, 4]])]}


@pytest.mark.parametrize(
    ("changes", "horizon", "states"),
    [
        ({"obstacles": [box([[0, 1]])]}, 3, [0]),
        ({"obstacles": [box([[1, 3]]).during(2)]}, 3, [0, 1, 2]),
        ({"obstacles": [box([[3, 4]])]}, 2, None),
        ({"obstacles": [box([[2, 3]])], "goals": [box([[1, 1.5]])]}, 3, None),
        ({"next": ["sqrt(x0) - 1"]}, 3, [0, -1]),
        (LATE, 2, [0, 1, 2]),
        (LATE, 3, None),
        (LATE | {"next": ["x0"]}, 9, None),  # the normals end before the horizon does
        (LATE | {"next": ["x0"]}, math.inf, [0, 0, 0, 0]),
    ],
)
def test_a_run_is_written_up_to_its_failure_and_only_if_it_fails(changes, horizon, states):
    table = failing_run(walk(**changes), horizon, np.zeros(1), np.zeros((3, 1)))
    assert (table and [row["state_x0"] for row in rows_of(table)]) == states
