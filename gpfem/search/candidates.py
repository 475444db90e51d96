"""A minimum on its way from the search to the result, and how many starts have reached it."""

from dataclasses import dataclass

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.methods.stages import Stages, Start
from gpfem.search.checked_minimum import SETTLED
from gpfem.spaces.space import times
from gpfem.spaces.state import State

# Relative to the depth, a fall that the search would take for another minimum in any dimension.
_FALL_TO_ANOTHER = 1e-5
# Above this fidelity, most of a state is the one that it came from. A finer mesh leaves it near 1,
# and a vortex that enters, or a move to another well, near 0.
_SAME_STATE = 0.5


@dataclass(frozen=True)
class Candidate:
    """A state that may turn out to be the lowest minimum."""

    state: Start
    energy: float = np.inf
    """On the last space that it was minimised on."""
    reached_by: int = 0
    """How many starts of the search ended in it."""

    def descended_to(
        self, point: Point, stages: Stages, name: str, may_have_turned: bool = False
    ) -> "Candidate":
        """What the stage `name` has made of it. If that is another state, no start reached it.

        A state that was turned along a symmetry is the same one, though it overlaps little.
        """
        is_same = (
            self.reached_by > 0
            and not _fell_after_settling(stages, name, point)
            and (may_have_turned or _fidelity(stages.energy, point, self.state) > _SAME_STATE)
        )
        state = stages.space.state(point.u)
        return Candidate(state, point.energy, self.reached_by if is_same else 0)


def _fell_after_settling(stages: Stages, name: str, end: Point) -> bool:
    """Whether the stage came to rest and then went on down, as from a saddle.

    The history tells, since a run that is resumed does not pass that place again.
    """
    at_rest = SETTLED * end.depth * stages.energy.equation.to_user
    for row in stages.monitor.journal.history:
        if row.stage == name and row.residual < at_rest:
            return row.energy - end.energy > max(_FALL_TO_ANOTHER * end.depth, stages.accuracy or 0)
    return False


def _fidelity(energy: Energy, point: Point, other: Start) -> float:
    """|∫ ū v|² of the point and another state, with each component at its best phase."""
    assert isinstance(other, State)
    manifold, v = energy.manifold, energy.space.receive(other)
    overlaps = np.hypot(manifold.dots(point.mass, v), manifold.dots(point.mass, times(1j, v)))
    return float(overlaps.sum() ** 2 / energy.space.dot(manifold.mass(v), v))
