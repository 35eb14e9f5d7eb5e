import errno
import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

import nnverify as nv
from nnverify.certificates.grid import GridCertificate
from nnverify.checker import Checker
from nnverify.checkpoint import Checkpoints
from nnverify.formats import folder as folders
from nnverify.formats import saved
from nnverify.formats.stored_problem import fingerprint
from nnverify.methods.job import Job, Settings
from nnverify.model.sampling import spread_over
from nnverify.scheduler import improve
from tests.support.problems import idle, random_walk

RELEASED = Path(__file__).parent / "saved"

EVERY_NOTATION = {
    "noise": [nv.Noise(std=[1, 1, 0]), nv.Noise(variance=0.5), nv.Noise(covariance=np.eye(3))],
    "limits": [[-np.inf, 1]] * 3,
    "domain": nv.Shape.polygon([[-4, -4], [4, -4], [0, 0], [4, 4], [-4, 4]], [2, 0], [[-4, 4]]),
    "obstacles": [nv.Shape.halfspaces([[1, 1]], [-7], [2, 0])],
    "goals": [nv.Shape.box([[3, np.inf]], [1])],
    "initial": nv.Shape.box([[-2, -1]] * 3),
    "name": "näme",
}


@pytest.fixture(scope="module")
def result():
    return nv.verify(random_walk(initial=nv.Shape.box([[0, 1]] * 2)), cells=16, workers=1)


def assert_same_answers(first, second):
    states = spread_over(first.problem.domain.bounds.clip(-9, 9) * 1.1, 500)
    for steps in range(first.horizon + 1):
        assert (first.upper(states, steps) == second.upper(states, steps)).all()
        assert (first.lower(states, steps) == second.lower(states, steps)).all()
    for field in ("verdict", "shares", "settings", "stopped", "state", "finished"):
        assert getattr(first, field) == getattr(second, field)
    assert fingerprint(first.problem) == fingerprint(second.problem)


@pytest.mark.parametrize(
    ("method", "sensor"),
    [
        ("coupled", {"sensor": nv.Lidar(rays=3, axes=[2, 0])}),
        ("imc", {"sensor": nv.LinearSensor([[1, 2, 3]], [4]), "controller": idle(1, 3)}),
        ("paper", {}),
    ],
)
def test_a_result_comes_back_whole(tmp_path, method, sensor):
    problem = random_walk(3, **EVERY_NOTATION, **sensor)
    result = nv.verify(problem, method, cells=3, refine=False, workers=1)
    result.save(tmp_path / "new" / "folder")
    loaded = nv.load_result(tmp_path / "new" / "folder")
    assert_same_answers(result, loaded)
    assert loaded.problem.name == "näme"


def test_the_files_are_strict_json_and_plain_numpy(tmp_path):
    nv.verify(random_walk(3, **EVERY_NOTATION), cells=2, workers=1).save(tmp_path)
    manifest = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert manifest["format"] == 3
    with np.load(tmp_path / manifest["arrays"], allow_pickle=False) as arrays:
        assert all(array.dtype.kind in "biuf" for array in arrays.values())


@pytest.mark.parametrize("folder", sorted(RELEASED.glob("format-*/*")), ids=lambda p: p.name)
def test_results_saved_by_released_versions_still_open(folder):
    expected, result = json.loads((folder / "expected.json").read_text()), nv.load_result(folder)
    assert result.verdict == expected["verdict"]
    for steps, bounds in enumerate(expected["bounds"]):
        np.testing.assert_allclose(result.interval(expected["states"], steps), bounds, rtol=1e-12)


@pytest.mark.parametrize("folder", sorted(RELEASED.glob("format-3/*")), ids=lambda p: p.name)
def test_saved_certificates_still_prove_their_verdict(folder):
    result = nv.load_result(folder)
    assert [each.kind for each in result.certificates] == [folder.name]
    assert Checker(result.problem, result.horizon).result(result.certificates).verdict == "holds"


def test_a_certificate_takes_the_default_of_a_field_that_was_not_saved():
    arrays = GridCertificate(cells=7, felt=1.0, steps=(1, 2)).to_arrays()
    del arrays["felt"]
    expected = GridCertificate(cells=7, steps=(1, 2))
    assert vars(GridCertificate.from_arrays(arrays)) == vars(expected)


def earlier_run(folder, problem_from=None):
    stored = nv.load_result(problem_from or folder)
    job = Job(stored.problem, Settings(**stored.settings))
    return job, Checkpoints(folder).earlier(job)


@pytest.mark.parametrize("folder", sorted(RELEASED.glob("*/*-unfinished")), ids=lambda p: p.name)
def test_unfinished_runs_of_released_versions_resume_to_a_verdict(folder, tmp_path):
    job, earlier = earlier_run(folder)
    assert not earlier.finished
    *_, last = results = list(improve(job, earlier))
    assert (last.verdict, last.finished) == ("holds", True)
    assert all(r.initial_bounds().upper <= earlier.initial_bounds().upper for r in results)
    last.save(tmp_path)
    assert_same_answers(last, nv.load_result(tmp_path))


def edited(name, folder, changes):
    shutil.copytree(RELEASED / name, folder, dirs_exist_ok=True)
    manifest = json.loads((folder / "result.json").read_text())
    for path, value in changes.items():
        *tables, key = path.split(".")
        reduce(dict.get, tables, manifest)[key] = value
    (folder / "result.json").write_text(json.dumps(manifest))
    return folder


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("format-2/barrier", {"horizon": 4}),
        ("format-2/barrier", {"horizon": 4, "settings.horizon": 4}),
        ("format-2/barrier", {"horizon": "inf", "settings.horizon": "inf"}),
        ("format-1/coupled-unfinished", {"horizon": 4, "settings.horizon": 4}),
        ("format-1/coupled-unfinished", {"state.work": "x"}),
        ("format-1/coupled-unfinished", {"state.work": float("nan")}),
        ("format-1/coupled-unfinished", {"state.settling": None}),
        ("format-1/coupled-unfinished", {"state.parts": []}),
        ("format-2/region-unfinished", {"state.parts.region": 1}),
        ("format-2/region-unfinished", {"state.parts.region.bounds": 2}),
        ("format-2/region-unfinished", {"state.parts.region.state": []}),
        ("format-2/region-unfinished", {"state.parts.region.state.widenings": "1"}),
        ("format-2/region-unfinished", {"state.parts.region.state.region": "x"}),
        ("format-2/region-unfinished", {"state.parts.region.state.region": [[0, 1], [0, 1]]}),
        ("format-2/region-unfinished", {"state.parts.region.state.region": [[1, 0]]}),
    ],
    ids=str,
)
def test_an_edited_result_of_a_released_version_is_refused(tmp_path, name, changes):
    field = next(iter(changes)).split(".")[0]
    with pytest.raises(nv.InputError, match=rf"result\.json: the saved result is damaged: {field}"):
        earlier_run(edited(name, tmp_path, changes), problem_from=RELEASED / name)


def test_what_is_not_taken_up_of_an_old_state_cannot_spoil_the_run(tmp_path):
    changes = {"state.barrier.pieces": "x", "state.pieces": "x", "state.limits": 1}
    *_, last = improve(*earlier_run(edited("format-2/barrier-unfinished", tmp_path, changes)))
    assert last.verdict == "holds"


def test_saving_again_leaves_one_result_and_the_users_files(tmp_path, result):
    (tmp_path / "arrays-mine.npz").touch()
    result.save(tmp_path)
    result.save(tmp_path)
    assert len(list(tmp_path.iterdir())) == 3
    assert (tmp_path / "arrays-mine.npz").exists()


def test_writers_that_contend_take_turns(tmp_path, monkeypatch):
    def count(_):
        with folders.owning(tmp_path):
            counter.write_text(str(int(counter.read_text()) + 1))

    counter = tmp_path / "counter"
    counter.write_text("0")
    monkeypatch.setattr(folders, "_PATIENCE_SECONDS", 240)
    with ThreadPoolExecutor(4) as writers:
        list(writers.map(count, range(200)))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["200"]


def test_a_file_system_without_locks_still_takes_a_result(tmp_path, result, monkeypatch, caplog):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    result.save(tmp_path)
    assert "cannot be locked (No locks available)" in caplog.text
    assert_same_answers(result, nv.load_result(tmp_path))


def test_a_result_opens_while_it_is_being_replaced(tmp_path, result, monkeypatch):
    def overtaken(*arguments):
        monkeypatch.undo()
        result.save(tmp_path)
        return saved._read_arrays(*arguments)

    result.save(tmp_path)
    monkeypatch.setattr(saved, "_read_arrays", overtaken)
    assert_same_answers(result, nv.load_result(tmp_path))


@pytest.mark.parametrize("failing", [0, 1])
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_save_spoils_no_earlier_result(tmp_path, result, monkeypatch, failing, error):
    result.save(tmp_path)
    calls = iter(range(2))

    def flush_to_disk(descriptor):
        if next(calls) == failing:
            raise error

    monkeypatch.setattr(os, "fsync", flush_to_disk)
    with pytest.raises((nv.InputError, KeyboardInterrupt), match=r"No space left|^$"):
        nv.Result(result.problem, "other", 1).save(tmp_path)
    assert_same_answers(result, nv.load_result(tmp_path))
    assert not list(tmp_path.glob(".*"))


def test_a_file_that_is_not_ours_is_not_written_over(tmp_path, result):
    (tmp_path / "result.json").write_text('{"mine": 1}')
    with pytest.raises(nv.InputError, match="not a saved result"):
        result.save(tmp_path)
    with pytest.raises(nv.InputError, match="a file stands where a folder should be"):
        result.save(tmp_path / "result.json" / "below")
    assert (tmp_path / "result.json").read_text() == '{"mine": 1}'


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 4}, "upgrade nnverify"),
        ({"arrays": "../elsewhere.npz"}, "not the name of an array file"),
        ({"bounds": ["novel"]}, "'novel' is missing"),
        ({"problem": None}, "damaged"),
        ({"horizon": 3000}, "damaged: horizon"),
        ({"horizon": "x"}, "damaged: horizon"),
        ({"state": "x"}, "damaged: state"),
        ({"state": {"parts": {"domain": {"bounds": "x"}}}}, "damaged: state.parts.domain.bounds"),
        ({"state": {"work": "x"}}, "damaged: one of .* has been changed"),
        ({"seconds": None}, "damaged: seconds"),
        ({"certificates": []}, "damaged"),
    ],
)
def test_a_wrong_manifest_is_refused(tmp_path, result, change, message):
    result.save(tmp_path)
    path = tmp_path / "result.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(nv.InputError, match=rf"result\.json: .*{message}"):
        nv.load_result(tmp_path)


@pytest.mark.parametrize("damage", ["missing", "cut short", "one byte"])
def test_damaged_arrays_are_noticed(tmp_path, result, damage):
    result.save(tmp_path)
    [path] = tmp_path.glob("*.npz")
    data = bytearray(path.read_bytes())
    path.unlink()
    if damage != "missing":
        data[len(data) // 2] ^= 1
        path.write_bytes(data[: len(data) // 3] if damage == "cut short" else data)
    with pytest.raises(nv.InputError, match=f"damaged: {path.name}"):
        nv.load_result(tmp_path)
