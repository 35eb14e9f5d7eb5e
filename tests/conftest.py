import signal
from pathlib import Path

import pytest

import nnverify as nv

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_as_at_a_terminal():
    """Tests started in the background inherit an ignored SIGINT, and so would their children."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def shared():
    """Other people's networks and problems, which are kept beside the checkout, not in it."""
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        pytest.skip("the third-party files in ../shared are absent")
    return folder


@pytest.fixture(scope="session")
def cases():
    return ROOT / "benchmarks" / "cases"


@pytest.fixture(scope="session")
def maze(cases):
    return nv.load_problem(cases / "maze-32.toml")
