import runpy
from pathlib import Path

import numpy as np

EXAMPLES = Path(__file__).parent.parent / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_snn_smc(capsys):
    run("snn_smc")
    assert [line.split()[3] for line in capsys.readouterr().out.splitlines()] == ["sat", "unsat"]


def test_motion_planning():
    example = run("motion_planning")
    answer = example["answer"]
    corners = answer[example["position"]]
    path = np.linspace(corners[:-1], corners[1:], 50).reshape(-1, 2)
    for low, high in example["OBSTACLES"]:
        assert not ((path > np.add(low, 1e-6)) & (path < np.subtract(high, 1e-6))).all(axis=1).any()
    assert 0 <= answer.objective - answer.lower_bound <= 1.01e-5 * answer.objective
    assert example["crawling"].core == ("reach the goal", "abs(velocity) <= 0.8")


def test_secure_estimation(capsys):
    run("secure_estimation")
    attacked, error = capsys.readouterr().out.splitlines()
    assert attacked == "attacked: [sensor 2, sensor 7, sensor 8]"
    assert float(error.split()[-1]) < 0.05


def test_custom_theory(capsys):
    run("custom_theory")
    assert capsys.readouterr().out.splitlines() == [
        "orders: 24",
        "cannot all hold: ('a before b', 'b before c', 'c before a')",
    ]
