"""Gives a result's folder to one writer at a time."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from nnverify.formats.atomic import check_writable, remove_partial_files
from smc_engine.errors import InputError

_LOCK = ".nnverify.lock"
_PATIENCE_SECONDS = 1.0  # outlasts a small save, and still keeps a time limit
# What a run writes. An export may be going on beside it, and its files are not ours to remove.
_OUR_FILES = (
    "result.json",
    "arrays-*.npz",
    "index.html",
    "*.png",
    "failure.csv",
    "*.toml",
    "*.onnx",
)

_log = logging.getLogger("nnverify")
_owned: set[tuple[int, Path]] = set()  # threads and their folders


@contextmanager
def owning(folder: Path) -> Iterator[None]:
    """Make `folder`, keep other writers out of it, and clear up after any that were killed.

    The block may be nested. The system drops the lock of a process that dies.
    """
    check_writable(folder)
    claim = threading.get_ident(), folder.resolve()
    if claim in _owned:
        yield
        return
    with _locked(folder):
        _owned.add(claim)
        try:
            for pattern in _OUR_FILES:
                remove_partial_files(folder, pattern)
            yield
        finally:
            _owned.remove(claim)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    path = folder.resolve() / _LOCK
    lock = FileLock(path, timeout=_PATIENCE_SECONDS)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder}: is in use by another run. Wait for it to end, or choose another folder"
        ) from None
    except OSError as error:  # some network file systems have no locks
        _log.warning("%s cannot be locked (%s): let no other run use it.", folder, error.strerror)
    try:
        yield
    finally:
        # Removed while it is held: filelock tries again if the file that it won has no name.
        with suppress(OSError):
            path.unlink()
        lock.release()
