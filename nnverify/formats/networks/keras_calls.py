"""The arguments with which a functional Keras model calls its layers, as the file records them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from nnverify.formats.networks.tensor import Tensor
from smc_engine.errors import InputError


class Result(NamedTuple):
    """One result of one call of a layer."""

    layer: str
    call: int
    position: int


def results_in(tree: object, key: str = "") -> Iterator[tuple[str, Result]]:
    """Every [layer, call, result, ...] in a nest of lists and tables, with its key in a table."""
    if _is_result(tree):
        yield key, Result(*tree[:3])  # type: ignore[index]
    elif isinstance(tree, dict) and tree.get("class_name") == "__tuple__":
        yield from results_in(tree["config"]["value"], key)
    elif isinstance(tree, dict):
        for name, branch in tree.items():
            yield from results_in(branch, f"{key}/{name}" if key else name)
    elif isinstance(tree, list):
        for position, branch in enumerate(tree):
            yield from results_in(branch, f"{key}/{position}" if key and len(tree) > 1 else key)


def arguments(node: Any, value: Callable[[Result], Tensor]) -> tuple[list[Any], dict[str, Any]]:
    """The positional and keyword arguments of a call, in which `value` gives the tensors."""
    if isinstance(node, dict):
        given, keywords = decoded(node["args"], value), decoded(node["kwargs"], value)
    else:  # Keras 2 lists the tensors, each with the keywords
        entries = [node] if _is_result(node) else node
        given = [[value(result) for _, result in results_in(entries)]]
        keywords = {}
        for entry in entries.values() if isinstance(entries, dict) else entries:
            keywords |= entry[3] if _is_result(entry) and len(entry) > 3 else {}
    if keywords.pop("training", None):
        raise InputError("it is called with training=True")
    return list(given), {key: item for key, item in keywords.items() if not _is_absent(item)}


def decoded(tree: Any, value: Callable[[Result], Tensor] | None = None) -> Any:
    """The Python object that Keras 3 wrote as JSON. Arrays and tensors become constants."""
    if isinstance(tree, list):
        return [decoded(branch, value) for branch in tree]
    if not isinstance(tree, dict):
        return tree
    kind, config = tree.get("class_name"), tree.get("config")
    if isinstance(config, dict) and "keras_history" in config and value is not None:
        return value(Result(*config["keras_history"]))
    if kind == "__tuple__":
        return tuple(decoded(tree["config"]["value"] if config else tree["items"], value))
    if kind == "__slice__":
        return slice(*(decoded(tree["config"][end], value) for end in ("start", "stop", "step")))
    if kind == "__ellipsis__":
        return ...
    if kind in ("__numpy__", "__tensor__"):
        whole = str(tree["config"].get("dtype")).startswith(("int", "uint", "bool"))
        return np.array(tree["config"]["value"], None if whole else float)
    return {key: decoded(branch, value) for key, branch in tree.items()}


def operand(item: Any) -> Tensor:
    """A tensor, or the constant in its place: the 1 of `x + 1`."""
    return item if isinstance(item, Tensor) else Tensor(np.array(item, dtype=float))


def operands(tree: Any) -> list[Tensor]:
    """All tensors and constants in a nest of arguments, in order."""
    if isinstance(tree, dict):
        return operands(list(tree.values()))
    if isinstance(tree, list | tuple) and _holds_tensor(tree):
        return [each for branch in tree for each in operands(branch)]
    return [operand(tree)]


def _holds_tensor(tree: object) -> bool:
    if isinstance(tree, list | tuple | dict):
        return any(map(_holds_tensor, tree.values() if isinstance(tree, dict) else tree))
    return isinstance(tree, Tensor)


def _is_result(tree: object) -> bool:
    return isinstance(tree, list) and len(tree) >= 3 and isinstance(tree[0], str)


def _is_absent(item: object) -> bool:
    """None, or as the masks of a merging layer are written, a list of them."""
    return item is None or (isinstance(item, list) and bool(item) and all(map(_is_absent, item)))
