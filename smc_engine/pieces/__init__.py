"""Affine enclosures of a network over many small boxes at once."""

from smc_engine.pieces.enclosure import Enclosures, enclose, rounding_error

__all__ = ["Enclosures", "enclose", "rounding_error"]
