"""Compiled code is kept while its ingredients stay, and never outlives them.

These tests fail if numba changes a private interface that `kernel_cache` relies on.
"""

import errno
import importlib
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from smc_engine import ingredients, kernel_cache
from smc_engine.kernels import inner, kernel

SOURCES = {
    "__init__": "",
    "far": "BASE = 1",
    "constants": """
import numpy as np
from .far import BASE
OFFSET = 10 * BASE
TABLE = np.full(2000, 100)
""",
    "records": """
from typing import NamedTuple
class Pair(NamedTuple):
    first: int
    second: int
""",
    "leaf": """
from smc_engine.kernels import inner
from . import constants
@inner
def leaf(extra=1000):
    return constants.OFFSET + constants.TABLE[1500] + extra
""",
    "compiled_only": """
from smc_engine.kernels import entry_point
@entry_point
def hidden():
    return 10000
""",
    "middle": """
from numba.extending import overload
from smc_engine.kernels import kernel
from .compiled_only import hidden
from .leaf import leaf
def chosen():
    raise NotImplementedError
@overload(chosen)
def _chosen():
    return lambda: hidden()
@kernel
def middle():
    return leaf() + chosen()
""",
    "unrelated": "def helper():\n    return 1",
    "top": """
from smc_engine.kernels import entry_point
from .middle import middle
from .unrelated import helper
@entry_point
def top(pair):
    return middle() + pair.first
""",
}
RUN = """
from toy.records import Pair
from toy.top import top
print(top(Pair(first=1, second=2)), sum(top.stats.cache_hits.values()))
"""


class Toy:
    """A package of kernels, which each run imports afresh."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name, text in SOURCES.items():
            (folder / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        path = self.folder / f"{name}.py"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def load(self):
        self.forget()
        top, records = (importlib.import_module(f"toy.{name}") for name in ("top", "records"))
        return lambda: (top.top(records.Pair(first=1, second=2)), bool(top.top.stats.cache_hits))

    def run(self):
        """Return the answer, and whether its code came from the cache."""
        return self.load()()

    def forget(self):
        ingredients.file_digest.cache_clear()
        kernel_cache._warn_once.cache_clear()
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]


@pytest.fixture
def toy(tmp_path, monkeypatch):
    package = Toy(tmp_path / "toy")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    yield package
    package.forget()


def test_every_ingredient_counts_and_nothing_else(toy):
    assert toy.run() == (11111, False)
    toy.edit("unrelated", "1", "2")
    assert toy.run() == (11111, True)
    for name, old, new, answer in [
        ("far", "1", "2", 11121),
        ("constants", "100)", "100)\nTABLE[1500] = 200", 11221),
        ("leaf", "extra=1000", "extra=2000", 12221),
        ("compiled_only", "10000", "20000", 22221),
        ("records", "first: int\n    second", "second: int\n    first", 22221),
    ]:
        toy.edit(name, old, new)
        assert toy.run() == (answer, False), name


def test_another_process_finds_the_code(toy):
    toy.run()
    paths = os.pathsep.join([str(toy.folder.parent), str(Path(ingredients.__file__).parents[1])])
    environment = os.environ | {"PYTHONPATH": paths, "NUMBA_CACHE_DIR": ""}
    run = subprocess.run([sys.executable, "-c", RUN], env=environment, capture_output=True)
    assert run.stdout.split() == [b"11111", b"1"], run.stderr


def test_an_upgrade_from_numbas_own_cache_runs_the_new_code(toy):
    """The first release cached as numba does, and an upgrade leaves those files behind."""
    ours, numbas = "from smc_engine.kernels import entry_point", "from numba import njit"
    toy.edit("top", ours, f"{numbas}; entry_point = njit(cache=True)")
    toy.run()
    toy.edit("leaf", "extra=1000", "extra=2000")
    assert toy.run() == (11111, True)  # the fault
    toy.edit("top", f"{numbas}; entry_point = njit(cache=True)", ours)
    assert toy.run() == (12111, False)


def test_a_process_that_outlives_an_upgrade_leaves_no_old_code_for_the_new(toy):
    old = toy.load()
    toy.edit("leaf", "+ extra", "- extra")
    assert old() == (11111, False)
    assert toy.run() == (9111, False)


def test_a_full_disk_neither_stops_a_run_nor_revives_old_code(toy, monkeypatch, caplog):
    def full(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    toy.run()
    toy.edit("far", "1", "2")
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        assert toy.run() == (11121, False)
    assert caplog.text.count("No space left") == 1
    assert not list(toy.folder.rglob("*.partial"))
    assert toy.run() == (11121, False)


def test_it_runs_with_no_folder_to_write_in(toy, monkeypatch, caplog):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr(os, "makedirs", refuse)
    assert toy.run() == (11111, False)
    assert "cannot be kept" in caplog.text


def test_a_damaged_file_is_compiled_again(toy):
    toy.run()
    [path] = toy.folder.rglob("top.*.nbc")
    path.write_bytes(path.read_bytes()[:-100])
    assert [toy.run(), toy.run()] == [(11111, False), (11111, True)]


def test_kernels_do_without_reference_counts():
    @inner
    def allocates():
        return np.zeros(3).sum()

    with pytest.raises(numba.NumbaError, match="NRT"):
        kernel(lambda: allocates())()
