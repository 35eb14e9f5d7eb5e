"""The rule for a grid: backward induction on its cells, as docs/coupled.md derives it."""

from nnverify.checker.grid.sweep import check

__all__ = ["check"]
