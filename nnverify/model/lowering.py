"""Checks the keywords that describe the closed loop, and makes the `System` of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nnverify.graph.formula import NAME, Formula, parse
from nnverify.graph.scope import check_cycles, check_names
from nnverify.graph.tracing import Recorder, Trace, trace
from nnverify.graph.vocabulary import RESERVED
from nnverify.model import validation
from nnverify.model.laws import checked_law
from nnverify.model.limits import (
    MAX_ACTIONS,
    MAX_DIMENSION,
    MAX_DRAWS,
    MAX_NAMES,
    MAX_SUBSTEPS,
)
from nnverify.model.plant import INTEGRATORS, FormulaPlant, LinearPlant, Plant
from nnverify.model.system import System
from nnverify.suggestions import suggestion
from smc_engine.arrays import Array, checked_array, checked_count
from smc_engine.errors import InputError
from smc_engine.network import Network

Keywords = dict[str, Any]


def lowered(given: Keywords) -> tuple[System, Keywords, list[Trace]]:
    """Return the loop, the keywords as they are kept, and the traces of any functions in them."""
    kept, controller = dict(given), given["controller"]
    if not isinstance(controller, Network):
        raise InputError("controller: expected a Network, such as load_network returns")
    key = _plant_key(given)
    if key == "A":
        kept["A"], kept["B"], kept["c"] = validation.checked_dynamics(*map(given.get, "ABc"))
    kept["actions"] = _checked_actions(given["actions"], controller)
    count = controller.outputs if kept["actions"] is None else kept["actions"].shape[1]
    states = _state_names(kept, key)
    controls = _names(given["controls"], "dynamics.controls", "u", count)
    _check_controls(kept, count, len(controls))
    random, lets = (_table(given[table], table) for table in ("random", "let"))
    checked_count(len(random), "random: the number of variables", 0, MAX_DRAWS)
    laws = {name: checked_law(table, f"random.{name}") for name, table in random.items()}
    homes = {"dynamics.states": states, "dynamics.controls": controls, "random": laws, "let": lets}
    _check_distinct(homes)

    recorder = Recorder([*states, *controls, *laws, *lets])
    traces = []
    for name, field, inputs in (
        (key, f"dynamics.{key}", [states, controls]),
        ("reads", "sensor.reads", [states]),
    ):
        if callable(function := kept[name]):
            traces.append(trace(recorder, function, field, inputs, list(laws)))
            kept[name] = traces[-1].formulas
    lets |= recorder.lets
    checked_count(len(lets), "let: the number of names", 0, MAX_NAMES)
    named = {name: parse(text, f"let.{name}") for name, text in lets.items()}
    plant, reads = _plant(kept, key, len(states)), _formulas(kept, "reads", "sensor.reads")
    validation.check_readings(controller, given["sensor"], reads, len(states))
    formulas = [*named.values(), *plant.formulas, *(reads or ())]
    check_names(formulas, [*states, *controls, *laws, *lets])
    check_cycles(named)

    kept |= {"let": lets, "random": {name: law.table for name, law in laws.items()}}
    kept |= {"limits": validation.checked_limits(given["limits"], count)}
    kept |= {"states": None if given["states"] is None else states}
    kept |= {"controls": None if given["controls"] is None else controls}
    parts = given["sensor"], reads, controller, kept["actions"], kept["limits"], plant
    return System(states, controls, laws, named, *parts), kept, traces


def _plant_key(given: Keywords) -> str:
    keys = [key for key in ("A", "B", "c", "next", "derivative") if given[key] is not None]
    kinds = {"A" if len(key) == 1 else key for key in keys}
    if len(kinds) != 1:
        raise InputError(
            f"dynamics: give one of A with B, next, and derivative; got {', '.join(keys) or 'none'}"
        )
    for key in ("period", "substeps", "integrator"):
        if given[key] is not None and keys != ["derivative"]:
            raise InputError(f"dynamics.{key}: belongs to derivative, which is not given")
    for key in "AB" * (kinds == {"A"}):
        if given[key] is None:
            raise InputError(f"dynamics.{key}: is missing, and is required")
    return kinds.pop()


def _state_names(kept: Keywords, key: str) -> tuple[str, ...]:
    plant, field = kept[key], f"dynamics.{key}"
    if callable(plant) and kept["states"] is None:
        raise InputError(f"dynamics.states: is needed to trace {key}; give the names or a count")
    if not callable(plant) and not _is_list(plant):
        raise InputError(f"{field}: expected a list with one formula for each state")
    names = _names(kept["states"], "dynamics.states", "x", 0 if callable(plant) else len(plant))
    checked_count(len(names), f"{field}: the state's dimension", 1, MAX_DIMENSION)
    if key == "A" and len(names) != len(plant):
        raise InputError(f"dynamics.states: has {len(names)} names, but A has {len(plant)} rows")
    return names


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _names(given: Any, field: str, letter: str, count: int) -> tuple[str, ...]:
    """With no names, or only a count, they are x0, x1 and so on."""
    if _is_list(given):
        return tuple(_checked_name(name, f"{field}[{i}]") for i, name in enumerate(given))
    if given is not None and not isinstance(given, int | np.integer):
        raise InputError(f'{field}: expected a list of names, such as ["angle", "speed"]')
    count = count if given is None else checked_count(given, field, 1, MAX_NAMES)
    return tuple(f"{letter}{i}" for i in range(count))


def _checked_name(name: Any, field: str) -> str:
    if not isinstance(name, str) or not NAME.fullmatch(name):
        raise InputError(
            f"{field}: {name!r:.60} is no name; use letters, digits and _, with no digit first"
        )
    if name in RESERVED:
        raise InputError(f"{field}: {name} is a function; choose another name")
    return str(name)


def _table(given: Any, field: str) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{field}: expected a table of names")
    pairs = (given or {}).items()
    return {_checked_name(name, f"{field}.{name!s:.60}"): _plain(item) for name, item in pairs}


def _plain(item: Any) -> Any:
    return item.item() if isinstance(item, np.generic) else item


def _check_distinct(tables: Mapping[str, Any]) -> None:
    homes: dict[str, str] = {}
    for table, names in tables.items():
        for name in names:
            if name in homes:
                raise InputError(f"{table}: {name} is already a name in {homes[name]}")
            homes[name] = table


def _checked_actions(given: Any, controller: Network) -> Array | None:
    if given is None:
        return None
    actions, scores = checked_array(given, "controller.actions", None), len(controller.biases[-1])
    if actions.ndim != 2 or not actions.size:
        raise InputError(
            "controller.actions: expected one row of controls for each output, such as [[-1], [1]]"
        )
    checked_count(len(actions), "controller.actions: their number", 1, MAX_ACTIONS)
    validation.check_magnitude(actions, "controller.actions")
    if len(actions) != scores:
        raise InputError(
            f"controller.actions: has {len(actions)} rows, but the network picks among {scores}"
        )
    return actions


def _check_controls(kept: Keywords, count: int, named: int) -> None:
    source = f"controller: the network has {count} outputs"
    if kept["actions"] is not None:
        source = f"controller.actions: each row has {count} controls"
    if kept["B"] is not None and kept["B"].shape[1] != count:
        raise InputError(f"{source}, but dynamics.B has {kept['B'].shape[1]} columns")
    if named != count:
        raise InputError(f"{source}, but dynamics.controls has {named} names")


def _formulas(kept: Keywords, key: str, field: str) -> tuple[Formula, ...] | None:
    if kept[key] is None:
        return None
    if not _is_list(kept[key]):
        raise InputError(f"{field}: expected a list of formulas")
    kept[key] = tuple(map(_plain, kept[key]))
    return tuple(parse(text, f"{field}[{i}]") for i, text in enumerate(kept[key]))


def _plant(kept: Keywords, key: str, dimension: int) -> Plant:
    if key == "A":
        return LinearPlant(kept["A"], kept["B"], kept["c"])
    formulas = _formulas(kept, key, f"dynamics.{key}") or ()
    if len(formulas) != dimension:
        raise InputError(f"dynamics.{key}: has {len(formulas)} formulas for {dimension} states")
    if key == "next":
        return FormulaPlant(formulas)
    if kept["period"] is None:
        raise InputError("dynamics.period: is missing; derivative needs the length of a step")
    period = kept["period"] = float(checked_array(kept["period"], "dynamics.period", 0))
    if period <= 0:
        raise InputError(f"dynamics.period: must be positive, got {period:g}")
    substeps = 1 if kept["substeps"] is None else kept["substeps"]
    kept["substeps"] = checked_count(substeps, "dynamics.substeps", 1, MAX_SUBSTEPS)
    name = kept["integrator"] = str(kept["integrator"] or INTEGRATORS[0]).lower()
    if name not in INTEGRATORS:
        cause = f"unknown integrator {name[:60]!r}; {suggestion(name[:60], INTEGRATORS)}"
        raise InputError(f"dynamics.integrator: {cause}")
    return FormulaPlant(formulas, period, kept["substeps"], name)
