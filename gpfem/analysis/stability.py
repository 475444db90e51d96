"""Is a stationary state a minimum? It is if E″(u) − λM is positive on T_u ∩ T_iu."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from gpfem.analysis.symmetry import turning_mode
from gpfem.fem import eigensolvers
from gpfem.fem.constraints import horizontal_space
from gpfem.fem.functional import Functional, Point
from gpfem.fem.linear_solver import LinearSolver
from gpfem.forms import operators

# The error of an eigenvalue is about the square of its residual.
_TOLERANCE = 1e-4
# Relative to the energy scale: the margin below λ of the eigensolver's shift, and what counts as 0.
_MARGIN = 1e-4
_ZERO = 1e-8
# A mesh gives the turning mode a curvature of either sign; up to this size it says nothing.
_LIFTED_BY_MESH = 2e-3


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
    failure: str | None = None
    """Why a converged state is unchecked."""
    softest: np.ndarray = field(default_factory=lambda: np.empty(0))
    """The direction that decided the verdict."""


def check_stability(functional: Functional, point: Point, solver: LinearSolver) -> Stability:
    """`solver` must be one for the shifted Hessian; it is updated here."""
    if not solver.is_standard:
        solver = LinearSolver(functional, operators.shifted_hessian, "sealed", solver.multigrid)
    space, scale = functional.space, functional.scale(point)
    subspace = horizontal_space(space, point)
    margin = solver.update_below_spectrum(point, _MARGIN * scale)
    turning = turning_mode(functional, point)
    if subspace.dimension == 0:
        return Stability(Verdict.MINIMUM)
    search = eigensolvers.lowest(functional, solver, subspace, scale, _TOLERANCE, sealed=True)
    pairs = search(1 if turning is None else 2, [])
    curvatures = pairs.values - margin
    order, beyond = list(np.argsort(curvatures)), None

    if turning is not None:
        overlaps = space.dots(pairs.vectors, turning.form) ** 2
        turns = np.argmax(overlaps)
        if overlaps[turns] > 0.5 and abs(curvatures[turns]) < _LIFTED_BY_MESH * scale:
            order.remove(turns)
            beyond = float(curvatures[order[0]])
    # A state is only as stationary as its residual says, and its curvatures no more certain.
    residual, deciding = functional.dual_norm(point.residual), curvatures[order[0]]
    zero = max(_ZERO * scale, residual)
    if deciding < -zero:
        verdict = Verdict.SADDLE
    elif deciding > zero:
        verdict = Verdict.MINIMUM if beyond is None else Verdict.DEGENERATE_MINIMUM
    elif zero < 100 * _ZERO * scale:
        verdict = Verdict.DEGENERATE_MINIMUM
    else:
        failure = "the lowest curvature is smaller than the residual; lower solver.tolerance"
        return Stability(Verdict.UNCHECKED, float(curvatures.min()), beyond, failure)
    return Stability(verdict, float(curvatures.min()), beyond, softest=pairs.vectors[order[0]])
