"""How a field's course in time bounds the short waves that it drives. Not collective."""

from dataclasses import dataclass, replace

import numpy as np

from gpfem.dynamics.fields import may_hide_features, values_on
from gpfem.dynamics.grid.sampling import summands_of
from gpfem.problem.field import Field

# A factor in t is followed at so many times, which show ten thousand swings.
_TIMES_OF_SWINGS = 25_000


@dataclass(frozen=True)
class Drive:
    """A field, or a summand of one, whose features are searched."""

    field: Field
    factor: Field | None = None
    """The factor in t, if the rest stays as it is."""
    variation: float = 0.0
    """That of the factor over the whole run, from 0 and back to 0."""

    def swings(self, time: float) -> float:
        """How many times more it may drive a short wave than if it stayed as it is at that time.

        By parts, |∫ f exp(iωt) dt| is at most 1/ω times the variation of f. A shape that moves may
        meet any wave's frequency, and has no such bound.
        """
        if self.factor is None:
            return np.inf if self.field.later else 1.0
        height = float(abs(values_on(self.factor, [], time)))
        return max(self.variation / (2 * height), 1.0) if height > 0 else np.inf


def drives_of(field: Field, until: float) -> list[Drive]:
    """The parts of a field that may hide features, each with its own course in time."""
    summands, drives = summands_of(field), [Drive(field)]
    if summands and not any(shape.later for _, shape in summands):
        drives = [_drive(field, factor, shape, until) for factor, shape in summands]
    return [drive for drive in drives if may_hide_features(drive.field)]


def _drive(field: Field, factor: Field, shape: Field, until: float) -> Drive:
    assert factor.formula is not None and shape.formula is not None
    times = np.linspace(0, until, _TIMES_OF_SWINGS)
    heights = np.pad(np.broadcast_to(values_on(factor, [], times), times.shape), 1)
    variation = float(np.abs(np.diff(heights)).sum()) if np.isfinite(heights).all() else np.inf
    return Drive(replace(field, formula=factor.formula * shape.formula), factor, variation)
