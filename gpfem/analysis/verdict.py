"""What a check of stability says of a state, and on what grounds."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from gpfem.energy.manifold import Point
from gpfem.energy.symmetries import Symmetry
from gpfem.problem.spec import Target

# A curvature below this part of the depth counts as 0, since the eigensolver cannot tell its sign.
ZERO_CURVATURE = 1e-8


class Verdict(StrEnum):
    """What a state is. A degenerate minimum has a curvature of 0, and none below."""

    MINIMUM = "minimum"
    DEGENERATE_MINIMUM = "degenerate-minimum"
    SADDLE = "saddle"
    UNCHECKED = "unchecked"


MINIMA = (Verdict.MINIMUM, Verdict.DEGENERATE_MINIMUM)


def target_for(verdict: str) -> Target:
    """How a stored state with that verdict is converged again."""
    return Target.MINIMUM if verdict in MINIMA else Target.STATIONARY


@dataclass(frozen=True)
class Stability:
    """The verdict on a state, and its grounds. Curvatures are in the henning convention."""

    verdict: Verdict
    gap: float | None = None
    """The lowest curvature: λ₂ − λ₁ at a minimum, negative at a saddle."""
    gap_beyond_turning: float | None = None
    """The lowest curvature but those of the `symmetries`, if there are any."""
    failure: str | None = None
    """Why a converged state is unchecked."""
    softest: np.ndarray | None = None
    """The direction that decided the verdict."""
    is_phase: bool = False
    """Whether that is an imaginary direction at a real state, which a real space cannot follow."""
    symmetries: tuple[Symmetry, ...] = ()
    """The symmetries that move the state at no cost, apart from its phases."""
    remaining_fall: float = 0.0
    """What the energy may still fall on this space, if no curvature is negative."""
    slide: float = 0.0
    """What it may fall along shifts that are symmetries only nearly."""
    negative_curvatures: int | None = None
    """At a saddle, once `with_index` has counted them."""
    reaches_wall: bool = False
    """Whether only the wall holds the mode of one of them, so that a wider box may have more."""
    multiplier: float | None = None
    """At an apex of the constraints, that of the imbalance with which it was judged."""

    @property
    def index(self) -> int | None:
        """The number of negative curvatures, if it is known."""
        return 0 if self.verdict in MINIMA else self.negative_curvatures


def curvature_uncertainty(point: Point) -> float:
    """How far a curvature may be off, since a state is only as stationary as its residual says."""
    return max(ZERO_CURVATURE * point.depth, point.residual_norm)


def describe_stability(stability: Stability, to_user: float) -> dict[str, Any]:
    """The summary's `stability`. The factor `to_user` takes the gaps to the user's convention."""
    gaps = {"gap": stability.gap, "gap_beyond_turning": stability.gap_beyond_turning}
    scaled = {name: None if gap is None else to_user * gap for name, gap in gaps.items()}
    return {"verdict": str(stability.verdict), **scaled, "index": stability.index}
