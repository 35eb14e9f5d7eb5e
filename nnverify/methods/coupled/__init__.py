"""The coupled two-sided bound, derived in docs/coupled.md."""

from nnverify.methods.coupled.refinement import run

__all__ = ["run"]
