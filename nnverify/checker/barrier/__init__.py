"""The rule for barriers. See docs/barrier.md."""

from nnverify.certificates.barrier import Barriers
from nnverify.checker import Checker, require
from nnverify.checker.barrier.induction import UnionBound
from nnverify.model.barrier_bounds import BarrierBounds


def check(checker: Checker, certificate: Barriers) -> BarrierBounds:
    """Each barrier gives a sum of terms, and the least of the sums counts."""
    require(len(certificate.barriers), "it has no barrier")
    sums = (
        checker.lemmas.get(barrier) or checker.lemmas[UnionBound(checker, barrier).conclude()]
        for barrier in certificate.barriers
    )
    return BarrierBounds(tuple(sums))


def recall(checker: Checker, certificate: Barriers) -> None:
    """Keep the sums of a resumed run, for certificates that add to it."""
    if isinstance(bounds := checker.bounds(certificate), BarrierBounds):
        checker.lemmas.update(zip(certificate.barriers, bounds.sums, strict=True))
