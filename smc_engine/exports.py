"""A package's public names, stated once, as the imports that a type checker reads.

They load on first use, so that a command's `--help` imports no numerical package.
"""

import ast
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazy_exports(package: str) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """`__all__`, `__getattr__` and `__dir__` for the imports under its `if TYPE_CHECKING:`."""
    module = sys.modules[package]
    source = module.__spec__.loader.get_source(package)  # type: ignore[union-attr]
    block = next(node for node in ast.parse(source).body if isinstance(node, ast.If))
    homes = {
        alias.name: str(line.module)
        for line in block.body
        if isinstance(line, ast.ImportFrom)
        for alias in line.names
    }

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        # Importing a subpackage of the same name binds it already, and that one can be called.
        return vars(module).setdefault(name, getattr(import_module(homes[name]), name))

    return sorted(homes), load, lambda: sorted(homes)
