"""Plain data, one type for each kind of argument."""

from nnverify.certificates.base import Certificate, Unrecorded

_TYPES: list[type[Certificate]] = [
    Unrecorded,
]
KINDS = {each.kind: each for each in _TYPES}
