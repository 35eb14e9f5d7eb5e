"""How `verify` shares out its time limit, and the 2 s by which it may overrun that or a signal.

The seconds of overtime count from one start, so each stage also gets what the earlier ones left.
The rest of the 2 s is for starting Python, for the work between two looks, and for leaving.
"""

READING = 0.6  # until the problem is read, and its initial set placed against its shapes
PACKING = 0.6
SHARES = 0.6
REPORT = 1.1

SAMPLING = 5.0  # not of overtime: the most for the sampled interval after an undecided verdict

_REPORT_SHARE, _LONGEST_REPORT = 0.1, 10.0
_SAMPLING_SHARE, _LEAST_SAMPLING = 0.1, 4.0  # in less, the pilot seldom ends


def kept_for_sampling(time_limit: float | None) -> float:
    """Return the seconds of the limit that the method leaves if its verdict is still open."""
    seconds = min(_SAMPLING_SHARE * (time_limit or 0.0), SAMPLING)
    return seconds if seconds >= _LEAST_SAMPLING else 0.0


def kept_for_report(time_limit: float | None) -> float:
    """Return the seconds of the limit that the method leaves for the pictures."""
    return min(_REPORT_SHARE * (time_limit or 0.0), _LONGEST_REPORT)
