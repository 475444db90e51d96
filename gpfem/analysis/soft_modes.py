"""The lowest eigenpairs of E″(u) − λM across the phases, as closely as their signs need."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from gpfem.analysis.wells import empty_wells
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.symmetries import FlatDirections
from gpfem.energy.traits import is_convex
from gpfem.errors import SolverError
from gpfem.linalg import eigensolvers
from gpfem.linalg.eigensolvers import Davidson, Eigenpairs
from gpfem.linalg.linear_solver import LinearSolver
from gpfem.linalg.mpi import anywhere, total

# The error of an eigenvalue is about the square of its residual.
_TOLERANCE = 1e-4
# Without a factorisation, the most L² residual of a mode, over the depth and over its curvature.
_LOOSEST_MODE, _MODE_OVER_CURVATURE = 3e-4, 1.5
_MOST_TIGHTENINGS = 12
# Of the polynomials that span a soft phase: their degree, and their range in rms radii.
_PHASE_DEGREE, _REACH = 7, 4
_ONE_SIGN = 1e-4


def lowest_modes(
    energy: Energy,
    point: Point,
    solver: LinearSolver,
    flat: FlatDirections,
    margin: float,
    enough: tuple[float, float],
    starts: Sequence[np.ndarray],
) -> Eigenpairs:
    """One for each lifted direction, and one more. The solver holds E″(u) − (λ − margin)M.

    It is `enough` to know that the last lies below the first number, or is smaller than the second.
    """
    manifold, subspace = energy.manifold, flat.horizontal
    if solver.is_factorised:
        find = eigensolvers.lowest(solver, manifold.mass, subspace, point.depth, _TOLERANCE, True)
        pairs = find(1 + len(flat.lifted), [])
        return Eigenpairs(pairs.values - margin, pairs.vectors)

    davidson = Davidson(solver, manifold.mass, subspace, point.depth, fixed_options=True)
    # SLEPc's norm of a residual is about its L² norm times a node's mass.
    node_mass = energy.space.dot(point.mass, manifold.lumped_mass * point.u)
    tolerance, pairs = _LOOSEST_MODE * point.depth * node_mass, Eigenpairs(np.empty(0), [])
    for direction in flat.lifted:
        pairs += davidson.find(
            1, pairs.vectors, tolerance, absolute=True, starts=[direction.vector]
        )
    starts = starts or _soft_phases(energy, point)
    for _ in range(_MOST_TIGHTENINGS):
        found = davidson.find(1, pairs.vectors, tolerance, absolute=True, starts=starts)
        [value], [mode] = found.values, (starts := found.vectors)
        form = flat.rest.restrict(solver.form(mode) - value * manifold.mass(mode))
        residual, curvature = manifold.dual_norm(form), value - margin
        needed = _MODE_OVER_CURVATURE * max(abs(curvature), enough[1])
        if residual <= needed or curvature < enough[0]:
            pairs += found
            return Eigenpairs(pairs.values - margin, pairs.vectors)
        tolerance *= 0.7 * needed / residual
    raise SolverError("the eigensolver could not tell the lowest curvature from 0")


def _soft_phases(energy: Energy, point: Point) -> list[np.ndarray]:
    """Where no mode can be negative, functions that span the lowest; and else none.

    At rest, with repulsion alone, a state of one sign that leaves no well empty is the minimiser.
    Its softest mode is then a phase that varies slowly along the cloud's longest axis.
    """
    space, equation = energy.space, energy.equation
    # With stored `motions`, V is known at the quadrature points alone.
    if space.components > 1 or not is_convex(equation) or equation.motions is not None:
        return []
    if anywhere(space.comm, empty_wells(energy, point).values):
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
