"""The method of Sun, Zhang, Luo, Vlantis, Pajic and Zavlanos (ICRA 2022), with its slips mended."""

from nnverify.methods.paper.framework import run

__all__ = ["run"]
