"""The answers to all queries so far, so that none is asked twice, even by a run that is resumed."""

import hashlib
from base64 import b64decode, b64encode
from collections.abc import Mapping
from typing import Any

import numpy as np

from smc_engine.arrays import Array

_STORED = np.dtype("<f8")


class Journal:
    """Vectors, each under the digest of its whole question, as `texts` that JSON can hold.

    A run that takes another course, as it may on another machine, finds no answer where it would
    find a wrong one.
    """

    def __init__(self) -> None:
        self.texts: dict[str, str] = {}

    def record(self, answers: Mapping[str, Array]) -> None:
        for key, answer in answers.items():
            self.texts[key] = b64encode(answer.astype(_STORED).tobytes()).decode()

    def __getitem__(self, key: str) -> Array:
        return np.frombuffer(b64decode(self.texts[key]), _STORED).copy()


def digest(*parts: Any) -> str:
    """Name some arrays, numbers and words by their content."""
    found = hashlib.sha256()
    for part in parts:
        content = np.asarray(part).tobytes()
        found.update(len(content).to_bytes(8, "little") + content)
    return found.hexdigest()[:24]
