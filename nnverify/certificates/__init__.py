"""Plain data, one type for each kind of argument."""

from nnverify.certificates.barrier import Barriers
from nnverify.certificates.base import Certificate, Unrecorded
from nnverify.certificates.grid import GridCertificate
from nnverify.certificates.imc import ChainCertificate
from nnverify.certificates.partition import Partition
from nnverify.certificates.sampled import BallsCertificate, TiltCertificate
from nnverify.certificates.sets import SetsCertificate

_TYPES: list[type[Certificate]] = [
    Unrecorded,
    Barriers,
    GridCertificate,
    ChainCertificate,
    Partition,
    SetsCertificate,
    BallsCertificate,
    TiltCertificate,
]
KINDS = {each.kind: each for each in _TYPES}
