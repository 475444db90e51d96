"""Choosing the coarse run's time step, so that the runs end just within the accuracy."""

import numpy as np

from gpfem.dynamics.progress import GridRecord

# The error per unit of time goes like this power of the step.
_ORDER = 4
# The errors of the steps mostly cancel, and are taken to leave this part of their sum until the
# distance of the runs shows more.
_LEAST_ACCUMULATION = 0.05
# They may also grow. Beyond this factor the flow is unstable, and shorter steps gain little.
_MOST_ACCUMULATION = 3.0
# A step is taken again if it errs by so many times what is allowed.
_REJECTED = 4.0
# The law of the order holds only near the step tried, so a step shrinks by at most this factor,
_LEAST_FACTOR = 0.2
# and grows by at most this. It is the smaller change, since a long step is the one that harms.
_MOST_FACTOR = 2.0
# Round-off alone makes one step and two halves differ by nearly 1e-14, so less is never asked.
_LEAST_ERROR = 1e-13


def allowed_error(record: GridRecord, step: float, until: float, distance: float) -> float:
    """The error of a step by itself, with which the runs would end at about that distance."""
    if record.distance > 2 * distance:
        # The accuracy is missed. The attempt goes on at a usual cost, to show by how much.
        accumulation = 1.0
    elif record.step_errors == 0:
        accumulation = 1.0
    else:
        accumulation = record.distance / record.step_errors
    accumulation = float(np.clip(accumulation, _LEAST_ACCUMULATION, _MOST_ACCUMULATION))
    return max(distance / accumulation * step / until, _LEAST_ERROR)


def is_rejected(error: float, allowed: float) -> bool:
    """Whether a step with that error is to be taken again. So is one whose error is nan."""
    return not error <= _REJECTED * allowed


def next_step(step: float, error: float, allowed: float) -> float:
    """The step that should have the allowed error, from the error of one that was tried."""
    if not np.isfinite(error):
        return _LEAST_FACTOR * step
    factor = (allowed / max(error, _LEAST_ERROR / 100)) ** (1 / _ORDER)
    return step * float(np.clip(factor, _LEAST_FACTOR, _MOST_FACTOR))
