"""Writes a file whole or not at all."""

import glob
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from smc_engine.errors import InputError

_PARTIAL = ".{name}.{tag}.partial"
_TAG_DIGITS = 8


@contextmanager
def atomic_writer(path: Path) -> Iterator[IO[bytes]]:
    """Give a binary file that takes the place of `path` once the block has ended well.

    The folder is made if need be. A full disk or an unwritable folder raises an InputError and
    leaves what was at `path` as it was.
    """
    partial = path.parent / _PARTIAL.format(name=path.name, tag=uuid.uuid4().hex[:_TAG_DIGITS])
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        remove_partial_files(path.parent, glob.escape(path.name))
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write `content` to `path`, text as UTF-8."""
    with atomic_writer(path) as file:
        file.write(content.encode(errors="replace") if isinstance(content, str) else content)


def remove_partial_files(folder: Path, pattern: str) -> None:
    """Remove what killed writers left of the files whose names match the glob `pattern`."""
    for path in folder.glob(_PARTIAL.format(name=pattern, tag="[0-9a-f]" * _TAG_DIGITS)):
        with suppress(OSError):
            path.unlink()


def check_writable(folder: Path) -> None:
    """Make `folder` and try writing in it, so that a long run does not find out at its end."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(b"\0")
    except OSError as error:
        raise _unwritable(folder, error) from None


def _unwritable(path: Path, error: OSError) -> InputError:
    blocked = isinstance(error, FileExistsError | NotADirectoryError)
    cause = "a file stands where a folder should be" if blocked else error.strerror
    return InputError(f"{path}: cannot be written: {cause or error}")
