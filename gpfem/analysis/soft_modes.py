"""The lowest eigenpairs of E″(u) − λM across the phases, as closely as their signs need.

Everything is collective.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from gpfem.analysis.wells import empty_wells
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.symmetries import FlatDirections, flat_directions
from gpfem.energy.traits import is_convex
from gpfem.errors import SolverError
from gpfem.linalg import eigensolvers
from gpfem.linalg.eigensolvers import Davidson, Eigenpairs
from gpfem.linalg.linear_solver import LinearSolver
from gpfem.linalg.mpi import anywhere, total
from gpfem.linalg.subspace import Subspace

# The tolerance with a factorisation. The error of an eigenvalue is about the square of this.
_TOLERANCE = 1e-4
# Without one, a mode's L² residual is at most this part of the depth, so that a mode which is
# still a blend of higher ones does not pass for the lowest.
_LOOSEST_MODE = 3e-4
# The lowest mode's is also at most so many times its curvature. Its eigenvalue errs far less.
_MODE_OVER_CURVATURE = 1.5
# A tolerance that proved too loose is set to aim at this part of the residual that is needed.
_AIM = 0.7
# The residual that is needed falls with the curvature, so one tightening may not do. After so many,
# the eigensolver has stalled.
_MOST_TIGHTENINGS = 12
# A soft phase is spanned by polynomials up to this degree. Each is a vector of the first basis.
_PHASE_DEGREE = 7
# They vary within so many rms radii of the centre, which hold all but the far tail of a cloud.
_REACH = 4
# A state has one sign if no more than about this part of its atoms are out of phase with the rest.
_ONE_SIGN = 1e-4


def lowest_modes(
    energy: Energy,
    point: Point,
    solver: LinearSolver,
    flat: FlatDirections,
    margin: float,
    *,
    surely_negative: float,
    resolution: float,
    starts: Sequence[np.ndarray],
) -> Eigenpairs:
    """The lowest curvatures and their modes: one for each lifted direction, and one more.

    The solver holds E″(u) − (λ − margin)M. If it has no factorisation, the last mode is sought from
    the `starts`, if any, and only until its curvature has a clear sign, is below `surely_negative`,
    or is known to within about the `resolution`.
    """
    mass = energy.manifold.mass
    if solver.is_factorised:
        find = eigensolvers.lowest(
            solver, mass, flat.horizontal, point.depth, _TOLERANCE, fixed_options=True
        )
        pairs = find(1 + len(flat.lifted), [])
        return Eigenpairs(pairs.values - margin, pairs.vectors)

    davidson = Davidson(solver, mass, flat.horizontal, point.depth, fixed_options=True)
    pairs = _symmetry_modes(davidson, flat, _loosest_tolerance(energy, point))
    starts = starts or _soft_phases(energy, point)
    pairs += _next_mode(
        energy, point, davidson, flat.rest, pairs, margin, surely_negative, resolution, starts
    )
    return Eigenpairs(pairs.values - margin, pairs.vectors)


def negative_curvatures(
    energy: Energy, point: Point, solver: LinearSolver, margin: float, zero: float
) -> Eigenpairs:
    """All pairs below −`zero`, but for the symmetries'. The solver is as for `lowest_modes`.

    Each search sets out from a new random vector, away from what is known, until one finds none.
    """
    mass, rest = energy.manifold.mass, flat_directions(energy, point).rest
    found = Eigenpairs(np.empty(0), [])
    if solver.is_factorised:
        find = eigensolvers.lowest(solver, mass, rest, point.depth, _TOLERANCE, fixed_options=True)
    while (room := rest.dimension - len(found.values)) > 0:
        if solver.is_factorised:
            more = find(min(1 + len(found.values) // 2, room), found.vectors)
        else:
            davidson = Davidson(solver, mass, rest, point.depth, fixed_options=True)
            others = rest.without(found.vectors, list(map(mass, found.vectors)))
            more = _next_mode(energy, point, davidson, others, found, margin, -zero, zero, [])
        if more.values.min() - margin > -zero:
            break
        found += more
    curvatures = found.values - margin
    is_negative = curvatures < -zero
    return Eigenpairs(curvatures[is_negative], list(compress(found.vectors, is_negative)))


def _loosest_tolerance(energy: Energy, point: Point) -> float:
    # SLEPc's norm of a residual is about its L² norm times a node's mass.
    node_mass = energy.space.dot(point.mass, energy.manifold.lumped_mass * point.u)
    return _LOOSEST_MODE * point.depth * node_mass


def _next_mode(
    energy: Energy,
    point: Point,
    davidson: Davidson,
    rest: Subspace,
    known: Eigenpairs,
    margin: float,
    surely_negative: float,
    resolution: float,
    starts: Sequence[np.ndarray],
) -> Eigenpairs:
    """The lowest pair beyond the `known` ones, as closely as `lowest_modes` says.

    Its residual counts only within `rest`.
    """
    tolerance = _loosest_tolerance(energy, point)
    for _ in range(_MOST_TIGHTENINGS):
        found = davidson.find(1, known.vectors, tolerance, absolute=True, starts=starts)
        curvature = found.values[0] - margin
        residual = _residual_norm(energy, davidson.solver, rest, found)
        needed = _MODE_OVER_CURVATURE * max(abs(curvature), resolution)
        if residual <= needed or curvature < surely_negative:
            return found
        tolerance *= _AIM * needed / residual
        starts = found.vectors
    raise SolverError("the eigensolver could not tell the lowest curvature from 0")


def _symmetry_modes(davidson: Davidson, flat: FlatDirections, tolerance: float) -> Eigenpairs:
    """The eigenpair that is reached from each lifted direction, to an absolute tolerance."""
    pairs = Eigenpairs(np.empty(0), [])
    for direction in flat.lifted:
        starts = [direction.vector]
        pairs += davidson.find(1, pairs.vectors, tolerance, absolute=True, starts=starts)
    return pairs


def _residual_norm(energy: Energy, solver: LinearSolver, rest: Subspace, pair: Eigenpairs) -> float:
    """The L² norm of one eigenpair's residual in the solver's form, within the subspace."""
    [value] = pair.values
    [mode] = pair.vectors
    residual = solver.form(mode) - value * energy.manifold.mass(mode)
    return energy.manifold.dual_norm(rest.restrict(residual))


def _soft_phases(energy: Energy, point: Point) -> list[np.ndarray]:
    """Functions that span the softest mode if the state is surely the minimiser; otherwise none.

    That mode is then a phase that varies slowly along the cloud's longest axis. Any other state
    needs a random start, since a negative mode could lie anywhere.
    """
    if not _is_surely_minimiser(energy, point):
        return []
    space = energy.space
    [u] = space.values(point.u)
    volumes = _node_volumes(energy)
    atoms = volumes * abs(u) ** 2 / total(space.comm, volumes @ abs(u) ** 2)
    offsets = space.points - total(space.comm, atoms @ space.points)
    radii = np.sqrt(total(space.comm, atoms @ offsets**2))
    along_longest = np.clip(offsets[:, radii.argmax()] / (_REACH * radii.max()), -1, 1)
    # The offsets along all axes stand for degree 1, and degree 0 is the free phase.
    higher_degrees = chebvander(along_longest, _PHASE_DEGREE).T[2:]
    return [space.from_values(1j * phase * u) for phase in [*offsets.T, *higher_degrees]]


def _is_surely_minimiser(energy: Energy, point: Point) -> bool:
    """Whether the energy is convex in the density, and the state has one sign and no empty well."""
    space = energy.space
    equation = energy.equation
    # With stored `motions`, V is known at the quadrature points alone.
    if space.components > 1 or not is_convex(equation) or equation.motions is not None:
        return False
    if anywhere(space.comm, empty_wells(energy, space.state(point.u), point.multipliers).values):
        return False
    [u] = space.values(point.u)
    volumes = _node_volumes(energy)
    # |∫ |u| u| = ∫ |u|² only if u has the same phase everywhere.
    signed = total(space.comm, volumes @ (abs(u) * u))
    unsigned = total(space.comm, volumes @ abs(u) ** 2)
    return abs(signed) >= (1 - _ONE_SIGN) * unsigned


def _node_volumes(energy: Energy) -> np.ndarray:
    """The volume that each of this rank's nodes stands for, in a space of one component."""
    # The lumped mass has it twice, for the real and the imaginary part.
    return energy.manifold.lumped_mass[::2]
