"""Is a stationary state a minimum? It is if E″(u) − λM is positive on T_u ∩ T_iu."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from gpfem.energy.energy import Energy, update_below_spectrum
from gpfem.energy.manifold import Point
from gpfem.energy.symmetries import Symmetry, flat_directions
from gpfem.forms import operators
from gpfem.linalg import eigensolvers, options
from gpfem.linalg.linear_solver import LinearSolver
from gpfem.spaces.space import Workload

# The error of an eigenvalue is about the square of its residual.
_TOLERANCE = 1e-4
# Relative to the depth: the margin below λ of the eigensolver's shift; what counts as 0; and how
# far a residual may blur that before a curvature within it is unchecked.
_MARGIN = 1e-4
_ZERO = 1e-8
_BLURRED_ZERO = 1e-6
# Up to this size, the curvature that a mesh gives to a symmetry's direction says nothing.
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
    """The lowest curvature but those of the `symmetries`, if there are any."""
    failure: str | None = None
    """Why a converged state is unchecked."""
    softest: np.ndarray = field(default_factory=lambda: np.empty(0))
    """The direction that decided the verdict."""
    symmetries: tuple[Symmetry, ...] = ()


def check_stability(energy: Energy, point: Point, solver: LinearSolver | None = None) -> Stability:
    """A `solver` for the Hessian is used, and updated, unless an option has changed it."""
    if solver is None or not solver.is_standard:
        solver = energy.solver(operators.hessian, options.SEALED, Workload.NEWTON)
    margin = update_below_spectrum(solver, point, _MARGIN * point.depth)
    flat, mass = flat_directions(energy, point), energy.manifold.mass
    if flat.horizontal.dimension == 0:
        return Stability(Verdict.MINIMUM)
    find = eigensolvers.lowest(solver, mass, flat.horizontal, point.depth, _TOLERANCE, sealed=True)
    pairs = find(1 + len(flat.lifted), [])
    curvatures, forms = pairs.values - margin, [direction.form for direction in flat.lifted]

    shares = np.array([np.sum(energy.space.dots(forms, v) ** 2) for v in pairs.vectors])
    is_flat = (shares > 0.5) & (np.abs(curvatures) < _LIFTED_BY_MESH * point.depth)
    deciding = np.argmin(np.where(is_flat, np.inf, curvatures))
    lowest, failure = float(curvatures[deciding]), None
    # A state is only as stationary as its residual says, and its curvatures no more certain.
    zero = max(_ZERO * point.depth, point.residual_norm)
    if lowest < -zero:
        verdict = Verdict.SADDLE
    elif lowest > zero:
        verdict = Verdict.DEGENERATE_MINIMUM if is_flat.any() else Verdict.MINIMUM
    elif zero < _BLURRED_ZERO * point.depth:
        verdict = Verdict.DEGENERATE_MINIMUM
    else:
        verdict = Verdict.UNCHECKED
        failure = "the lowest curvature is smaller than the residual; lower solver.tolerance"
    return Stability(
        verdict,
        gap=float(curvatures.min()),
        gap_beyond_turning=lowest if is_flat.any() else None,
        failure=failure,
        softest=pairs.vectors[deciding],
        symmetries=tuple(direction.symmetry for direction in flat.lifted if is_flat.any()),
    )
