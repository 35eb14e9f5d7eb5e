"""Puts the place of a fault into error messages."""

from collections.abc import Iterator
from contextlib import contextmanager

from smc_engine.errors import InputError
from smc_engine.outcome import OutOfTime


@contextmanager
def located(place: object) -> Iterator[None]:
    """Open the message of any InputError in the block with `place`, unless it does already."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{place}: "):
            raise
        raise InputError(f"{place}: {error}") from None


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Blame the input for whatever goes wrong while a library or numpy takes it apart.

    On a damaged file, those raise nearly every kind of exception.
    """
    try:
        yield
    except (InputError, OutOfTime):
        raise
    except MemoryError:
        raise InputError(f"there is not enough free memory to read this {what}") from None
    except Exception as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise InputError(f"not a valid {what} ({cause or type(error).__name__})") from error
