"""Plain data, one type for each kind of argument."""

from nnverify.certificates.base import Certificate, Unrecorded
from nnverify.certificates.grid import GridCertificate
from nnverify.certificates.imc import ChainCertificate

_TYPES: list[type[Certificate]] = [
    Unrecorded,
    GridCertificate,
    ChainCertificate,
]
KINDS = {each.kind: each for each in _TYPES}
