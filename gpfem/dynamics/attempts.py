"""Whether an evolution that misses its accuracy should begin again, and how much more tightly."""

import math

from gpfem.dynamics.progress import Attempt, Record

# Each attempt is dearer than the last, and one that has missed twice will hardly hit.
_MOST_ATTEMPTS = 3
# A new attempt aims so many times below the accuracy, since its error is only extrapolated.
_MARGIN = 2.5
# Tolerances that are lower by this factor take six times the steps, on a larger grid.
_MOST_TIGHTENING = 1500.0
# No attempt aims below this, where round-off takes over.
_LEAST_ACCURACY = 1e-11
# An attempt that is so many times past the time of its miss has shown how its error grows.
_TELLING = 4.0
# In a regular flow the error grows no faster than this power of the time.
_REGULAR_POWER = 2.5
# The growth of the error is measured over its last rise by this factor.
_MEASURED_RISE = 30.0


def next_attempt(attempt: Attempt, record: Record, accuracy: float, until: float) -> Attempt | None:
    """The attempt to begin instead of going on with this one, if there is one that may help.

    An attempt mostly runs to its end, since a chaotic flow shows itself only late.
    """
    if (
        record.accurate_until == record.time
        or record.met_a_limit
        or attempt.number == _MOST_ATTEMPTS
    ):
        return None
    if record.is_lost and is_chaotic(record):
        return None
    has_shown_enough = _TELLING * record.accurate_until < record.time < until / 2
    if record.accurate_until == 0 and record.history[0][1] > accuracy:
        # The first state misses it already, and the pair has made that as exact as it can.
        return None
    if record.time < until and (is_chaotic(record) or not has_shown_enough):
        return None
    error, power = _final_error(record, until), 1.0
    if attempt.first_error is not None:
        # The error of a state that is not smooth falls more slowly than the tolerances do.
        power = min(math.log(attempt.first_error / error, attempt.tightening), 1.0)
    needed = math.log(_MARGIN * error / accuracy)
    allowed = math.log(min(_MOST_TIGHTENING, accuracy / _LEAST_ACCURACY) / attempt.tightening)
    if not needed <= power * allowed:
        return None
    tightening = attempt.tightening * math.exp(needed / power)
    return Attempt(attempt.number + 1, tightening, attempt.first_error or error)


def is_chaotic(record: Record) -> bool:
    """Whether the error has lately grown faster than a regular flow lets it."""
    end, last = record.history[-1]
    for start, error in reversed(record.history):
        if 0 < error * _MEASURED_RISE <= last:
            return start > 0 and last / error > (end / start) ** _REGULAR_POWER
    return False


def _final_error(record: Record, until: float) -> float:
    """The estimate at the end, if it grows in proportion to the time and cannot saturate."""
    time, error = record.history[-1] if record.is_lost else (record.time, record.error)
    return error * until / time
