"""Picks the output that a user wants from a model that has several."""

from collections.abc import Sequence

from smc_engine.errors import InputError


def choose_output(names: Sequence[str], output: str | int | None) -> int:
    """The position of `output`, a name or a position, among a model's outputs."""
    if output is None and len(names) == 1:
        return 0
    if isinstance(output, str) and output in names:
        return names.index(output)
    if isinstance(output, int) and not isinstance(output, bool) and 0 <= output < len(names):
        return output
    if not names:
        raise InputError("the model has no output")
    listing = ", ".join(map(repr, names))
    if output is None:
        raise InputError(
            f"the model has {len(names)} outputs; pick one with `output`, "
            f"by its position from 0 or by its name: {listing}"
        )
    raise InputError(f"output: the model has no output {output!r}, only {listing}")


def require_only_output(output: str | int | None) -> None:
    """For formats that hold one output with no name."""
    if output not in (None, 0):
        raise InputError(f"output: the model has one output with no name, and none is {output!r}")
