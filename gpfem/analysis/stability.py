"""Is a stationary state a minimum? It is if E″(u) − λM is positive on T_u ∩ T_iu."""

from dataclasses import dataclass, field
from enum import StrEnum
from functools import cache, partial

import numpy as np

from gpfem.analysis.soft_modes import lowest_modes
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.solvers import solver_for, update_below_spectrum
from gpfem.energy.symmetries import FlatDirections, Symmetry, flat_directions
from gpfem.forms import operators
from gpfem.linalg import options
from gpfem.linalg.linear_solver import LinearSolver
from gpfem.spaces.space import Workload

STATIONARY = 3e-4
"""Relative to the depth, the largest residual of a state that counts as stationary."""

# Relative to the depth: the margin below λ of the eigensolver's shift; what always counts as 0; and
# what does if the residual blurs it.
_MARGIN = 2e-5
_ZERO = 1e-8
_BLURRED_ZERO = 1e-6
# Up to this size, the curvature that a mesh gives to a symmetry's direction says nothing.
_LIFTED_BY_MESH = 2e-3
# Of Newton's step: its solve's tolerance and most iterations, and its greatest trusted L² length.
_STEP_TOLERANCE, _STEP_ITERATIONS, _TRUSTED_STEP = 0.1, 200, 0.1
_DIFFERENCE = 1e-3


class Verdict(StrEnum):
    MINIMUM = "minimum"
    DEGENERATE_MINIMUM = "degenerate-minimum"
    SADDLE = "saddle"
    UNCHECKED = "unchecked"


MINIMA = (Verdict.MINIMUM, Verdict.DEGENERATE_MINIMUM)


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
    remaining_fall: float = 0.0
    """At a minimum, what the energy may still fall on this space."""


def check_stability(
    energy: Energy,
    point: Point,
    solver: LinearSolver | None = None,
    negligible_fall: float = np.inf,
    earlier: Stability | None = None,
) -> Stability:
    """A `solver` for the Hessian is used, and updated, unless an option has changed it.

    Below `negligible_fall` a rough bound of the remaining fall will do. The eigensolver sets out
    from an `earlier` check of a state nearby.
    """
    if solver is None or not solver.is_standard:
        solver = solver_for(energy, operators.hessian, options.FIXED_PREFIX, Workload.NEWTON)
    margin = update_below_spectrum(solver, point, _MARGIN * point.depth)
    flat, residual = flat_directions(energy, point), point.residual_norm
    if flat.horizontal.dimension == 0:
        return Stability(Verdict.MINIMUM)
    # A state is only as stationary as its residual says, and its curvatures no more certain.
    zero, is_near = max(_ZERO * point.depth, residual), residual < STATIONARY * point.depth
    blurred = _BLURRED_ZERO * point.depth
    starts = [earlier.softest] if earlier and earlier.softest.size else []
    pairs = lowest_modes(energy, point, solver, flat, margin, (-zero, blurred), starts)
    forms = [direction.form for direction in flat.lifted]
    shares = np.array([np.sum(energy.space.dots(forms, v) ** 2) for v in pairs.vectors])
    is_flat = (shares > 0.5) & (np.abs(pairs.values) < _LIFTED_BY_MESH * point.depth)
    deciding = np.argmin(np.where(is_flat, np.inf, pairs.values))
    lowest, softest = float(pairs.values[deciding]), pairs.vectors[deciding]
    is_tiny = abs(lowest) < blurred
    step = cache(partial(_newton_step, energy, point, solver, flat, softest, 2 * blurred * is_tiny))

    def stays_within(limit: float) -> bool:
        return is_near and limit > 0 and _drift(energy, point, softest, step()) < limit

    failure, fall = None, 0.0
    if lowest < -zero:
        verdict = Verdict.SADDLE
    elif lowest > zero or (not is_tiny and stays_within(lowest / 2)):
        verdict = Verdict.DEGENERATE_MINIMUM if is_flat.any() else Verdict.MINIMUM
    elif zero < blurred or (is_tiny and stays_within(blurred)):
        verdict = Verdict.DEGENERATE_MINIMUM
    else:
        verdict = Verdict.UNCHECKED
        failure = "the lowest curvature is smaller than the residual; lower solver.tolerance"
    if verdict in MINIMA and (fall := residual**2 / (2 * max(lowest, blurred))) > negligible_fall:
        if (d := step()) is None:
            verdict, failure, fall = Verdict.UNCHECKED, "Newton's step met a negative curvature", 0
        else:
            fall = energy.space.dot(point.residual, d) / 2
    return Stability(
        verdict,
        gap=float(pairs.values.min()),
        gap_beyond_turning=lowest if is_flat.any() else None,
        failure=failure,
        softest=softest,
        symmetries=tuple(direction.symmetry for direction in flat.lifted if is_flat.any()),
        remaining_fall=fall,
    )


def _newton_step(
    energy: Energy,
    point: Point,
    solver: LinearSolver,
    flat: FlatDirections,
    softest: np.ndarray,
    damping: float,
) -> np.ndarray | None:
    """(E″ − λ + damping)⁻¹r across the flat directions, or None at a negative curvature."""
    hessian = energy.hessian(point.u, damping - point.multipliers, _STEP_ITERATIONS)
    operator, rhs = flat.rest.compress(hessian, point.depth), flat.rest.restrict(point.residual)
    attempt = solver.attempt(operator, rhs, _STEP_TOLERANCE, _STEP_ITERATIONS)
    if attempt.indefinite:
        return None
    # Conjugate gradients find the softest mode last.
    mode, step = flat.rest.project(softest), flat.rest.project(attempt.solution)
    force, stiffness = energy.space.dots([rhs - operator(step), operator(mode)], mode)
    return step + force / stiffness * mode


def _drift(energy: Energy, point: Point, mode: np.ndarray, step: np.ndarray | None) -> float:
    """By how much Newton's step changes a mode's curvature, to first order: Kantorovich's test."""
    space, mass = energy.space, energy.manifold.mass
    if step is None or space.dot(mass(step), step) > _TRUSTED_STEP**2:
        return np.inf

    def curvature(moved: Point) -> float:
        v = energy.manifold.horizontal_space(moved).project(mode)
        return space.dot(energy.hessian(moved.u, -moved.multipliers)(v), v) / space.dot(mass(v), v)

    before, after = (
        curvature(energy.point(point.u + t * step)) for t in (_DIFFERENCE, -_DIFFERENCE)
    )
    return abs(after - before) / (2 * _DIFFERENCE)
