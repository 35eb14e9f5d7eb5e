"""The barrier method: upper bounds from an initial set, with no grid. See docs/barrier.md."""

from nnverify.methods.barrier.search import run

__all__ = ["run"]
