"""A minimum on its way from the search to the result, and how many starts have reached it."""

from dataclasses import dataclass

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.linalg.mpi import total
from gpfem.methods.stage_names import StageName
from gpfem.methods.stages import Stages, Start
from gpfem.search.checked_minimum import SETTLED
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
    """Its energy on the last space that it was minimised on."""
    reached_by: int = 0
    """How many starts of the search ended in it."""

    def descended_to(
        self,
        end: Point,
        stages: Stages,
        name: StageName,
        accuracy: float | None,
        may_have_turned: bool = False,
    ) -> "Candidate":
        """The candidate at `end`, to which the stage `name` has taken this one. Collective.

        It keeps its count of starts only if it is still the same minimum. A state that was turned
        along a symmetry is the same one, though it overlaps little.
        """
        keeps_count = (
            self.reached_by > 0
            and not _fell_after_settling(stages, name, end, accuracy)
            and (may_have_turned or _fidelity(stages.energy, end, self.state) > _SAME_STATE)
        )
        reached_by = self.reached_by if keeps_count else 0
        return Candidate(stages.space.state(end.u), end.energy, reached_by)


def _fell_after_settling(
    stages: Stages, name: StageName, end: Point, accuracy: float | None
) -> bool:
    """Whether the stage came to rest and then went on down to `end`, as from a saddle.

    The history tells, since a run that is resumed does not pass that place again.
    """
    # The history has its residuals in the user's convention.
    settled_residual = SETTLED * end.depth * stages.energy.equation.to_user
    least_fall = _FALL_TO_ANOTHER * end.depth
    if accuracy is not None:
        least_fall = max(least_fall, accuracy)
    for row in stages.journal.history_of(name):
        if row.residual < settled_residual:
            return row.energy - end.energy > least_fall
    return False


def _fidelity(energy: Energy, point: Point, other: Start) -> float:
    """|∫ ū v|² of the point u and another state v, with each component at its best phase."""
    assert isinstance(other, State)
    manifold = energy.manifold
    v = energy.space.receive(other)
    products = np.vecdot(energy.space.values(point.mass), energy.space.values(v))
    overlaps = np.abs(total(energy.space.comm, products))
    return float(overlaps.sum() ** 2 / energy.space.dot(manifold.mass(v), v))
