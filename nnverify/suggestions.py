"""A likely correction of a misspelt word."""

import difflib
from collections.abc import Iterable


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The choice that `word` may be a misspelling of, or else all of them."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.6)
    if close:
        return f"did you mean {by_lower_case[close[0]]!r}?"
    return f"the choices are {', '.join(by_lower_case.values())}"
