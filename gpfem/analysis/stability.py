"""Is a stationary state a minimum? It is if E″(u) − λM is positive on T_u ∩ T_iu."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from gpfem.analysis.symmetry import turning_mode
from gpfem.fem import eigensolvers
from gpfem.fem.constraints import horizontal_space
from gpfem.fem.functional import Functional, Point
from gpfem.fem.linear_solver import LinearSolver

# The error of an eigenvalue is about the square of its residual.
_TOLERANCE = 1e-4
# Relative to the energy scale: the margin below λ of the eigensolver's shift, and what counts as 0.
_MARGIN = 1e-4
_ZERO = 1e-8


class Verdict(StrEnum):
    MINIMUM = "minimum"
    DEGENERATE_MINIMUM = "degenerate-minimum"
    SADDLE = "saddle"
    UNCHECKED = "unchecked"


@dataclass(frozen=True)
class Stability:
    """Curvatures are eigenvalues of E″(u) − λM, in the henning convention."""

    verdict: Verdict
    gap: float | None = None
    """The lowest curvature: λ₂ − λ₁ at a minimum, negative at a saddle."""
    gap_beyond_turning: float | None = None
    """In a round trap, the lowest curvature but that of the turning mode."""
    modes: list[np.ndarray] = field(default_factory=list)
    """The softest directions, the turning mode last."""


def check_stability(
    functional: Functional, point: Point, solver: LinearSolver, guesses: Sequence[np.ndarray] = ()
) -> Stability:
    """`solver` must be one for the shifted Hessian; it is updated here."""
    space = functional.space
    subspace = horizontal_space(space, point)
    if subspace.dimension == 0:
        return Stability(Verdict.MINIMUM)
    scale = functional.scale(point)
    margin = solver.update_below_spectrum(point, _MARGIN * scale)
    turning = turning_mode(functional, point)
    search = eigensolvers.lowest(functional, solver, subspace, _TOLERANCE, guesses)
    pairs = search(min(1 if turning is None else 2, subspace.dimension), [])
    curvatures, modes = pairs.values - margin, pairs.vectors
    order = list(np.argsort(curvatures))
    gap, beyond = float(curvatures.min()), None

    if turning is not None and len(order) > 1:
        overlaps = space.dots(modes, turning.form) ** 2
        if overlaps.max() > 0.5:
            # The mesh lifts this mode by a small amount of either sign, which says nothing.
            order.sort(key=lambda k: k == np.argmax(overlaps))
            beyond = float(curvatures[order[0]])
    # A state is only as stationary as its residual says, and its curvatures no more certain.
    zero = max(_ZERO * scale, functional.dual_norm(subspace.restrict(point.residual)))
    deciding = curvatures[order[0]]
    if deciding < -zero:
        verdict = Verdict.SADDLE
    elif beyond is not None or deciding < zero:
        verdict = Verdict.DEGENERATE_MINIMUM
    else:
        verdict = Verdict.MINIMUM
    return Stability(verdict, gap, beyond, [modes[k] for k in order])
