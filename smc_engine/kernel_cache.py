"""Keeps compiled code on disk. This is the only module that touches numba's private interfaces.

numba's own cache looks at one source file, so it goes on serving code whose callees have changed.
It also writes its index before the code, so after a full disk the index names the old code. Here
each compiled function is one file, sealed by a digest of its content and of its ingredients.

numba also optimises a function again in each of its callers, and in theirs. A `shared` function is
compiled once, and the others call its address.
"""

import hashlib
import logging
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from llvmlite.binding import add_symbol
from numba.core import cgutils, types
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.serialize import dumps
from numba.core.typing.templates import AbstractTemplate, Signature, builtin_registry, infer_global
from numba.extending import lower_builtin

from smc_engine.ingredients import captured, digest, file_digest

NO_REFERENCE_COUNTS = {"_nrt": False}

_SEAL_BYTES = hashlib.sha256().digest_size

_dispatchers: dict[tuple[str, str], Any] = {}  # of the shared functions, by module and name
_symbols: dict[str, tuple[str, str, Any]] = {}  # what each stands for: those two, and the types

_log = logging.getLogger("smc_engine")


def cached(dispatcher: Any, options_file: str) -> Any:
    """Give a cache to what `njit` returned. `options_file` is the source that sets its options."""
    if hasattr(dispatcher, "py_func"):  # not under NUMBA_DISABLE_JIT
        dispatcher._cache = _Cache(dispatcher.py_func, options_file)
    return dispatcher


def shared(function: Any, dispatcher: Any) -> None:
    """Let compiled code call `function` at the address of what `dispatcher` makes of it."""
    home = function.__module__, function.__name__
    _dispatchers[home] = dispatcher

    class Template(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            plain = tuple(map(types.unliteral, arguments))
            return None if keywords else Signature(_linked(*home, plain)[1], plain, None)

    def call(context: Any, builder: Any, wanted: Any, arguments: Any) -> Any:
        convention, shape = context.call_conv, (wanted.return_type, wanted.args)
        name, kind = _linked(*home, wanted.args)[0], convention.get_function_type(*shape)
        callee = cgutils.get_or_insert_function(builder.module, kind, name)
        status, value = convention.call_function(builder, callee, *shape, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    infer_global(function, types.Function(Template))
    lower_builtin(function, types.VarArg(types.Any))(call)


def _linked(module: str, name: str, arguments: Any) -> tuple[str, Any]:
    """Compile or load a shared function. Return its symbol, and the type that it returns."""
    import_module(module)
    dispatcher = _dispatchers[module, name]
    dispatcher.compile(arguments)
    compiled = dispatcher.overloads[arguments]
    symbol = f"{module}.{name}.{digest([*_spelled_out(arguments)], _stand_ins).hex()[:16]}"
    add_symbol(symbol, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
    _symbols[symbol] = module, name, arguments
    return symbol, compiled.signature.return_type


class _Cache(NullCache):
    """What cannot be read is compiled again, and what cannot be written is done without."""

    def __init__(self, function: Any, options_file: str) -> None:
        self._function = function
        self._options = [file_digest(options_file), file_digest(__file__)]

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            content = self._path(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        seal, code = content[:_SEAL_BYTES], content[_SEAL_BYTES:]
        if seal != self._seal(code):
            return None
        callees, reduced = pickle.loads(code)
        for callee in callees:
            _linked(*callee)
        return self._numba.rebuild(context, reduced)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            path = self._path(signature, compiled.codegen)
            if self._numba.check_cachable(compiled):
                names = (function.name for function in compiled.library._final_module.functions)
                callees = [_symbols[name] for name in names if name in _symbols]
                code = dumps((callees, self._numba.reduce(compiled)))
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
        function, kinds = self._function, [*_spelled_out(signature)]
        variant = digest([kinds, codegen.magic_tuple(), captured(function)], _stand_ins).hex()[:24]
        module = function.__module__.rpartition(".")[2]
        name = f"{module}.{function.__name__}.{sys.implementation.cache_tag}.{variant}.nbc"
        return Path(self._numba.locator.get_cache_path(), name)


def _spelled_out(kinds: Any) -> Iterator[Any]:
    """The name of a named tuple's type leaves out its fields, whose order the code relies on."""
    for each in kinds:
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
