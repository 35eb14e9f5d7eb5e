from importlib import import_module

import pytest


@pytest.fixture(autouse=True)
def no_time_for_estimates(monkeypatch):
    """The coarse grids here leave verdicts undecided. Estimates have tests of their own."""
    monkeypatch.setattr(import_module("nnverify.cli.verify"), "_ESTIMATE_SECONDS", 0)
