"""`nnverify audit` believes nothing that a saved result claims."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import nnverify as nv
from tests.support.commands import nnverify

RELEASED = Path(__file__).parents[1] / "formats" / "saved"


@pytest.fixture(scope="module")
def result(maze):
    return nv.verify(maze, until="verdict", workers=1)


def edit(folder, change=lambda manifest: None, arrays=lambda stored: {}):
    manifest = json.loads((folder / "result.json").read_text())
    change(manifest)
    (folder / "result.json").write_text(json.dumps(manifest))
    stored = dict(np.load(folder / manifest["arrays"]))
    np.savez(folder / manifest["arrays"], **stored | arrays(stored))


def test_the_verdict_is_made_again_without_the_stored_bounds(result, tmp_path):
    result.save(tmp_path)
    edit(tmp_path, arrays=lambda stored: {k: np.zeros(1) for k in stored if k.startswith("bounds")})
    run = nnverify("audit", tmp_path)
    assert run.status == 0
    assert run.out.startswith("Verdict: holds") and "holds, is confirmed" in run.out
    assert json.loads(nnverify("audit", tmp_path, "--json").out)["verdict"] == "holds"
    assert nv.audit(tmp_path).initial_bounds() == result.initial_bounds()


@pytest.mark.parametrize(
    "forgery",
    [
        {"change": lambda manifest: manifest["problem"]["property"].update(threshold=1e-5)},
        {"change": lambda manifest: manifest.update(verdict="fails")},
        {"change": lambda manifest: manifest.update(certificates=["novel"])},
        {"arrays": lambda stored: {"certificates.0.lines.0": np.array([np.nan])}},
        {"arrays": lambda stored: {"controller.biases.0": stored["controller.biases.0"] + 30}},
    ],
)
def test_a_forged_verdict_is_not_confirmed(result, tmp_path, forgery):
    result.save(tmp_path)
    edit(tmp_path, **forgery)
    run = nnverify("audit", tmp_path)
    assert run.status == 1 and "NOT confirmed" in run.out


def test_the_certificates_can_be_checked_against_the_assessors_own_file(result, cases, tmp_path):
    result.save(tmp_path)
    for name in ("maze-32.toml", "maze-32.onnx"):
        shutil.copy(cases / name, tmp_path)
    own = tmp_path / "maze-32.toml"
    assert nnverify("audit", tmp_path, "--problem", own).status == 0
    own.write_text(own.read_text().replace("variance = 3", "variance = 30"))
    assert nnverify("audit", tmp_path, "--problem", own).status == 1
    assert nv.audit(tmp_path, replace(result.problem, horizon=2)).horizon == 2


@pytest.mark.parametrize("folder", sorted(RELEASED.glob("format-[12]/*")), ids=lambda p: p.name)
def test_a_released_result_has_no_certificate_even_when_it_is_saved_again(folder, tmp_path):
    nv.load_result(folder).save(tmp_path)
    for run in (nnverify("audit", folder), nnverify("audit", tmp_path)):
        assert (run.status, run.out) == (2, "") and "holds no certificate" in run.err
