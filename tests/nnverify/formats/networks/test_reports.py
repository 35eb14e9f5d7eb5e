"""Files rebuilt from the bug reports of similar tools, and real exports that were once refused."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest

import nnverify as nv
from smc_engine.text import read_bytes

REPORTS = Path(__file__).parents[3] / "reports"
CASES = json.loads((REPORTS / "expected.json").read_text())


@pytest.mark.parametrize("name", [name for name in CASES if not CASES[name].get("may_refuse")])
def test_it_is_read_as_its_framework_runs_it(name):
    network = nv.load_network(REPORTS / name, CASES[name].get("output"))
    np.testing.assert_allclose(network(CASES[name]["inputs"]), CASES[name]["outputs"], atol=1e-5)


def test_a_signal_cast_like_a_half_is_refused():
    with pytest.raises(nv.InputError, match=r"CastLike.*a cast to FLOAT16 rounds"):
        nv.load_network(REPORTS / "castlike-half-signal.onnx")


def test_a_packed_network_and_property(tmp_path):
    packed = [REPORTS / "packed.onnx.gz", REPORTS / "packed.vnnlib.gz"]
    for path in packed:
        (tmp_path / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    answer = nv.check(*packed)
    assert answer.status != "unknown"
    assert answer.text() == nv.check(*(tmp_path / path.stem for path in packed)).text()


@pytest.mark.parametrize("name", ["slice.keras", "text-flag.nnet"])
def test_other_formats_may_be_packed(tmp_path, name):
    (tmp_path / f"{name}.GZ").write_bytes(gzip.compress((REPORTS / name).read_bytes()))
    network = nv.load_network(tmp_path / f"{name}.GZ")
    np.testing.assert_allclose(network(CASES[name]["inputs"]), CASES[name]["outputs"])


def test_the_size_limit_is_on_what_a_file_unpacks_to_and_damage_is_named(tmp_path):
    path, packed = tmp_path / "n.gz", gzip.compress(bytes(10**5))
    path.write_bytes(packed)
    assert read_bytes(path, 10**5) == bytes(10**5)
    with pytest.raises(nv.InputError, match="unpacked size is over the limit"):
        read_bytes(path, 10**5 - 1)
    for damaged in (packed[:-9], packed[:-8] + bytes(8), packed[:12] + b"\xff" * 30):
        path.write_bytes(damaged)
        with pytest.raises(nv.InputError, match=r"n\.gz: not a valid gzip file"):
            read_bytes(path, 10**6)
