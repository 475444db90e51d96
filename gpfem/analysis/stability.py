"""Is a stationary state a minimum? It is if E″(u) − λM is positive on T_u ∩ T_iu."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from gpfem.energy.energy import Energy, update_below_spectrum
from gpfem.energy.manifold import Point
from gpfem.energy.symmetries import FlatDirections, Symmetry, flat_directions
from gpfem.errors import SolverError
from gpfem.forms import operators
from gpfem.linalg import eigensolvers, options
from gpfem.linalg.eigensolvers import Davidson, Eigenpairs
from gpfem.linalg.linear_solver import LinearSolver
from gpfem.linalg.mpi import total
from gpfem.spaces.space import Workload

# The error of an eigenvalue is about the square of its residual.
_TOLERANCE = 1e-4
# Without a factorisation, the most L² residual of a mode, over the depth and over its curvature.
_LOOSEST_MODE, _MODE_OVER_CURVATURE = 3e-4, 1.5
_MOST_TIGHTENINGS = 8
# Of the polynomials that span a soft phase: their degree, and their range in rms radii.
_PHASE_DEGREE, _REACH = 7, 4
_ONE_SIGN = 1e-4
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
    # A state is only as stationary as its residual says, and its curvatures no more certain.
    zero = max(_ZERO * point.depth, point.residual_norm)
    if solver.is_factorised:
        find = eigensolvers.lowest(solver, mass, flat.horizontal, point.depth, _TOLERANCE, True)
        pairs = find(1 + len(flat.lifted), [])
    else:
        davidson = Davidson(solver, mass, flat.horizontal, point.depth, sealed=True)
        pairs = _iterated_pairs(energy, point, davidson, flat, margin, zero)
    curvatures, forms = pairs.values - margin, [direction.form for direction in flat.lifted]

    shares = np.array([np.sum(energy.space.dots(forms, v) ** 2) for v in pairs.vectors])
    is_flat = (shares > 0.5) & (np.abs(curvatures) < _LIFTED_BY_MESH * point.depth)
    deciding = np.argmin(np.where(is_flat, np.inf, curvatures))
    lowest, failure = float(curvatures[deciding]), None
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


def _iterated_pairs(
    energy: Energy,
    point: Point,
    davidson: Davidson,
    flat: FlatDirections,
    margin: float,
    zero: float,
) -> Eigenpairs:
    """The flat modes, and then the lowest of the others, as closely as its sign needs."""
    manifold, flat_pairs = energy.manifold, Eigenpairs(np.empty(0), [])
    # SLEPc's norm of a residual is about its L² norm times a node's mass.
    tolerance = (
        _LOOSEST_MODE * point.depth * energy.space.dot(point.mass, manifold.lumped_mass * point.u)
    )
    if starts := [direction.vector for direction in flat.lifted]:
        flat_pairs = davidson.find(len(starts), [], tolerance, absolute=True, starts=starts)
    starts = _soft_phases(energy, point)
    for _ in range(_MOST_TIGHTENINGS):
        found = davidson.find(1, flat_pairs.vectors, tolerance, absolute=True, starts=starts)
        [value], [mode] = found.values, (starts := found.vectors)
        form = davidson.solver.form(mode) - value * manifold.mass(mode)
        residual = manifold.dual_norm(flat.rest.restrict(form))
        needed = _MODE_OVER_CURVATURE * max(value - margin, zero)
        if residual <= needed or value - margin < -zero:
            return flat_pairs + found
        tolerance *= 0.7 * needed / residual
    raise SolverError("the eigensolver could not tell the lowest curvature from 0")


def _soft_phases(energy: Energy, point: Point) -> list[np.ndarray]:
    """Where no mode can be negative, functions that span the lowest; and else none.

    At rest, with repulsion alone, a state of one sign is the minimiser. Its softest mode is then a
    phase that varies slowly along the cloud's longest axis.
    """
    space, equation = energy.space, energy.equation
    if (
        equation.omega
        or space.components > 1
        or np.any(np.hstack([*equation.couplings.values()]) < 0)
    ):
        return []
    [u], weights = space.values(point.u), energy.manifold.lumped_mass[::2]
    signed, absolute = (total(space.comm, weights @ (abs(u) * v)) for v in (u, abs(u)))
    if abs(signed) < (1 - _ONE_SIGN) * absolute:
        return []
    masses = weights * abs(u) ** 2 / absolute
    offsets = space.points - total(space.comm, masses @ space.points)
    spreads = np.sqrt(total(space.comm, masses @ offsets**2))
    along = np.clip(offsets[:, spreads.argmax()] / (_REACH * spreads.max()), -1, 1)
    phases = [*offsets.T, *chebvander(along, _PHASE_DEGREE).T[2:]]
    return [space.from_values(1j * phase * u) for phase in phases]
