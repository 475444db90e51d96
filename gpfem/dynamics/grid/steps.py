"""Choosing the time steps, so that the runs end just within the accuracy. Collective.

A step always means one of the coarse run. The fine run takes two halves for it.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpfem.dynamics.fields import require_finite
from gpfem.dynamics.grid.splitting import Splitting
from gpfem.dynamics.grid.wave import Grid, Wave
from gpfem.dynamics.progress import GridRecord
from gpfem.dynamics.runs import InitialValueProblem
from gpfem.errors import SolverError
from gpfem.linalg.mpi import on_each

MOST_STEPS_AT_ONCE = 16
"""Between two checks of the grid lie at most so many steps. The checks then cost little."""

# The error per unit of time goes like this power of the step.
_ORDER = 4
# The errors of the steps mostly cancel, but are taken to leave at least this part of their sum.
_LEAST_ACCUMULATION = 0.02
# They may also grow. Beyond this factor the flow is unstable, and shorter steps gain little.
_MOST_ACCUMULATION = 3.0
# Until they sum to this part of the wanted distance, too little is seen, and they count in full.
_UNSEEN = 0.05
# A step is taken again if it errs by so many times what is allowed.
_REJECTED = 4.0
# The law of the order holds only near the step tried, so a step shrinks by at most this factor,
_LEAST_FACTOR = 0.2
# and grows by at most this. It is the smaller change, since a long step is the one that harms.
_MOST_FACTOR = 2.0
# A new step needs new multipliers. So steps are chosen from the powers of this number,
_RUNG = 1.05
# and have so many digits, lest round-off make each a new one.
_DIGITS = 13
# A step's error is measured again after so many steps, which adds a twentieth to their cost,
_STEPS_PER_TRIAL = 6
# or when the step has changed by this part.
_SAME_STEP = 0.15
# Runs that lie further apart than the errors of their steps explain are watched from this part of
# their last distance on.
_SUSPECT = 0.01
# A batch is taken again only if it leaves the runs this part of their last distance apart.
_NOTICEABLE = 0.2
# An interval that is shorter than this part of the whole time holds a jump of a field,
_AT_A_JUMP = 1e-4
# and its step may take this part of the distance, however short it is.
_SHARE_OF_A_JUMP = 1e-2
# Any other step may take this part, so that a jump which was not foreseen can be crossed.
_LEAST_SHARE = 1e-6
# Round-off alone makes one step and two halves differ by nearly 1e-14, so less is never asked.
_LEAST_ERROR = 1e-13
# With damping a phase comes from a ratio of norms, and has this round-off over the damping.
_ROUND_OFF_OF_NORMS = 1e-14
# A step below this part of the whole time will never reach the end.
_SHORTEST_STEP = 1e-14
# A field that has no value is sought at so many times within the step that failed.
_SOUGHT_TIMES = 65


@dataclass(frozen=True)
class Batch:
    """Equal steps of the fine run that are yet to be accepted."""

    wave: Wave
    """After them."""
    step: float
    count: int
    error: float
    """Of one step by itself."""


class Stepper:
    """Advances the fine run, and keeps what it learns of the steps in the record."""

    def __init__(self, ivp: InitialValueProblem, splitting: Splitting, record: GridRecord) -> None:
        self._ivp, self._splitting, self._record = ivp, splitting, record
        self._until = ivp.evolution.until
        damping = ivp.evolution.dissipation.damping or np.inf
        self._least_error = max(_LEAST_ERROR, _ROUND_OFF_OF_NORMS / damping)

    def batch(
        self, wave: Wave, coarse: Wave, end: float, duration: float, distance: float
    ) -> Batch:
        """The fine run's steps towards `end`, which last no longer than the `duration`.

        They are such that it would end at about that `distance` from the `coarse` run.
        """
        record, advance, time = self._record, self._splitting.advance, self._record.time
        longest = self._splitting.longest_stable_step(wave, time, self._until - time)
        longest = min(longest, duration, self._until)
        while True:
            planned = min(_on_ladder(record.step), longest) if record.step else longest
            left = max(math.ceil((end - time) / planned - 1e-9), 1)
            step = float(f"{(end - time) / left:.{_DIGITS}g}")
            first = advance(wave, time, step / 2, 2)
            error = self._foretold_error(first, step)
            if error is None and record.distance > max(record.step_errors, _SUSPECT * distance):
                # The steps may have made a wave of the coarse run unstable. Its own error shows
                # that, while an instability of the flow does not add to it.
                error = self._measured_error(coarse, advance(coarse, time, step / 2, 2), step)
            elif error is None:
                error = self._measured_error(wave, first, step)
            allowed = self._allowed_error(step, end - time, distance)
            factor = _factor_for_step(error, allowed)
            # Written so that a nan rejects the step too.
            if error <= _REJECTED * allowed:
                break
            record.step = factor * step
            self._require_progress(wave.grid, step, error)
        # A step that was cut short by the end of its interval says little about a longer one.
        record.step = max(factor * step, planned) if factor > 1 else factor * step
        # One that could be much longer is soon chosen again.
        most = 2 if factor == _MOST_FACTOR and planned < longest else MOST_STEPS_AT_ONCE
        count = int(np.clip(duration / step, 1, min(left, most, record.batch_size)))
        ended = advance(first, time + step, step / 2, 2 * (count - 1))
        if not np.isfinite(ended.masses()).all():
            # The next batches will come near the cause, and then name it.
            ended, count = first, 1
        record.untried_steps += count
        return Batch(ended, step, count, error)

    def accept(self, batch: Batch) -> None:
        """Count a batch's steps, and let the next one be longer."""
        record = self._record
        record.steps += 2 * batch.count
        record.step_errors += batch.count * batch.error
        record.batch_size = min(2 * record.batch_size, MOST_STEPS_AT_ONCE)

    def reject(self, batch: Batch) -> None:
        """The state changes fast, so make the next batch shorter, and measure its step anew."""
        self._record.batch_size = max(batch.count // 2, 1)
        self._record.tried_step = None

    def has_failed(self, batch: Batch, distance: float, wanted: float) -> bool:
        """Whether a batch has taken the runs to a `distance` that its first step did not foretell.

        `wanted` is that at which they should end.
        """
        record = self._record
        was_measured = batch.count == 1 and record.untried_steps == 1
        if was_measured or record.distance > 2 * wanted or record.is_lost:
            return False
        foretold = _MOST_ACCUMULATION * (record.distance + batch.count * batch.error)
        return not distance < max(foretold, _NOTICEABLE * wanted)

    def _foretold_error(self, halves: Wave, step: float) -> float | None:
        """A step's error from the last one that was measured, or None if it is time to measure."""
        record, tried = self._record, self._record.tried_step
        if tried is None or abs(step / tried - 1) > _SAME_STEP:
            return None
        if record.untried_steps >= _STEPS_PER_TRIAL or not np.isfinite(halves.masses()).all():
            return None
        return record.tried_error * (step / tried) ** (_ORDER + 1)

    def _measured_error(self, wave: Wave, halves: Wave, step: float) -> float:
        """The distance of one step from its two `halves`."""
        record = self._record
        error = halves.distance(self._splitting.advance(wave, record.time, step, 1))
        record.untried_steps = 0
        record.tried_step, record.tried_error = (step, error) if np.isfinite(error) else (None, 0.0)
        return error

    def _allowed_error(self, step: float, interval: float, distance: float) -> float:
        """The error of a step by itself, with which the runs would end at that distance."""
        record = self._record
        # An attempt that has missed goes on at a usual cost, to show by how much.
        has_missed = record.distance > 2 * distance or record.is_lost
        accumulation = 1.0
        if not has_missed:
            unseen = _UNSEEN * distance
            grown = (record.distance + unseen) / (record.step_errors + unseen)
            accumulation = float(np.clip(grown, _LEAST_ACCUMULATION, _MOST_ACCUMULATION))
        least = _SHARE_OF_A_JUMP if interval < _AT_A_JUMP * self._until else _LEAST_SHARE
        return max(distance * max(step / self._until / accumulation, least), self._least_error)

    def _require_progress(self, grid: Grid, step: float, error: float) -> None:
        """After a rejected step, raise an error if a shorter one cannot help."""
        time = self._record.time
        if not np.isfinite(error):
            require_finite_fields(self._ivp, grid, time + np.linspace(0, step, _SOUGHT_TIMES))
        if step < _SHORTEST_STEP * self._until:
            raise SolverError(
                f"no time step at t = {time:.6g} is short enough: a term or the loss may have no "
                "value at this density"
            )


def _on_ladder(step: float) -> float:
    return _RUNG ** round(math.log(step, _RUNG))


def _factor_for_step(error: float, allowed: float) -> float:
    """By how much a step with that error should change, to have the allowed one."""
    if not np.isfinite(error):
        return _LEAST_FACTOR
    factor = (allowed / max(error, np.finfo(float).eps)) ** (1 / _ORDER)
    return float(np.clip(factor, _LEAST_FACTOR, _MOST_FACTOR))


def require_finite_fields(ivp: InitialValueProblem, grid: Grid, times: np.ndarray) -> None:
    """Raise the InputError of a field that has no value on the grid at one of these times."""

    def check() -> None:
        for field in ivp.fields.values():
            for time in times if field.later else times[:1]:
                require_finite(field, grid.coordinates, time)

    on_each(grid.comm, check)
