"""Keeps compiled code on disk. This is the only module that touches numba's private interfaces.

numba's own cache looks at one source file, so it goes on serving code whose callees have changed.
It also writes its index before the code, so after a full disk the index names the old code. Here
each compiled function is one file, sealed by a digest of its content and of its ingredients.
"""

import hashlib
import logging
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.serialize import dumps
from numba.core.typing.templates import builtin_registry

from smc_engine.ingredients import captured, digest, file_digest

NO_REFERENCE_COUNTS = {"_nrt": False}

_SEAL_BYTES = hashlib.sha256().digest_size

_log = logging.getLogger("smc_engine")


def cached(dispatcher: Any, options_file: str) -> Any:
    """Give a cache to what `njit` returned. `options_file` is the source that sets its options."""
    if hasattr(dispatcher, "py_func"):  # not under NUMBA_DISABLE_JIT
        dispatcher._cache = _Cache(dispatcher.py_func, options_file)
    return dispatcher


class _Cache(NullCache):
    """What cannot be read is compiled again, and what cannot be written is done without."""

    def __init__(self, function: Any, options_file: str) -> None:
        self._function, self._options = function, file_digest(options_file)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            content = self._path(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        seal, code = content[:_SEAL_BYTES], content[_SEAL_BYTES:]
        if seal != self._seal(code):
            return None
        return self._numba.rebuild(context, pickle.loads(code))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            path = self._path(signature, compiled.codegen)
            if self._numba.check_cachable(compiled):
                code = dumps(self._numba.reduce(compiled))
                _replace(path, self._seal(code) + code)
        except OSError as error:
            _warn_once(error.strerror or str(error))

    @cached_property
    def _numba(self) -> Any:
        """Finds the folder, and turns compiled code into plain data and back."""
        try:
            return CompileResultCacheImpl(self._function)
        except RuntimeError:
            raise OSError("no folder for them can be written") from None

    @cached_property
    def _ingredients(self) -> bytes:
        return digest([self._function, self._options], _stand_ins)

    def _seal(self, code: bytes) -> bytes:
        return hashlib.sha256(self._ingredients + code).digest()

    def _path(self, signature: Any, codegen: Any) -> Path:
        """One file for each set of argument types and processor. Newer code takes its place."""
        function, types = self._function, [*_spelled_out(signature)]
        variant = digest([types, codegen.magic_tuple(), captured(function)], _stand_ins).hex()[:24]
        module = function.__module__.rpartition(".")[2]
        name = f"{module}.{function.__name__}.{sys.implementation.cache_tag}.{variant}.nbc"
        return Path(self._numba.locator.get_cache_path(), name)


def _spelled_out(types: Any) -> Iterator[Any]:
    """The name of a named tuple's type leaves out its fields, whose order the code relies on."""
    for each in types:
        yield str(each), getattr(each, "fields", None), getattr(each, "dispatcher", None)
        yield from _spelled_out(getattr(each, "types", ()))


def _stand_ins(value: Callable[..., Any]) -> Iterator[Any]:
    """Yield the Python behind a dispatcher or an intrinsic, or the overloads of a function."""
    for name in ("py_func", "_defn"):
        if hasattr(value, name):
            yield getattr(value, name)
    if hasattr(value, "__code__"):
        for known, kind in builtin_registry.globals:
            if known is value:
                yield from (getattr(each, "_overload_func", None) for each in kind.templates)


def _replace(path: Path, content: bytes) -> None:
    partial = path.with_suffix(f".{uuid.uuid4().hex[:8]}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


@cache
def _warn_once(cause: str) -> None:
    _log.warning(
        "The compiled kernels cannot be kept (%s), so the next run will compile them again. "
        "NUMBA_CACHE_DIR names another folder for them.",
        cause,
    )
