"""The two-sided interval Markov chain on box cells, which the paper compares itself with."""

from nnverify.methods.imc.export import export_chain
from nnverify.methods.imc.iteration import run

__all__ = ["export_chain", "run"]
