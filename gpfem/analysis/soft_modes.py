"""The lowest eigenpairs of E″(u) − λM across the phases, as closely as their signs need.

Everything is collective.
"""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from gpfem.analysis.wells import empty_wells
from gpfem.energy.coarse_level import add_coarse_level
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.symmetries import FlatDirections, flat_directions
from gpfem.energy.traits import is_convex
from gpfem.errors import SolverError
from gpfem.forms.operators import Bilinear
from gpfem.linalg import eigensolvers
from gpfem.linalg.eigensolvers import Davidson, Eigenpairs
from gpfem.linalg.lanczos import NoiseSolve
from gpfem.linalg.linear_solver import LinearSolver
from gpfem.linalg.mpi import anywhere, total
from gpfem.linalg.precision import BothPrecisions, to_single
from gpfem.linalg.subspace import Subspace
from gpfem.spaces.space import has_one_sign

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
# A mode is the lowest if no curvature lies below this part of its own. A part nearer to 1 takes
# more iterations to rule out.
_NONE_BELOW = 0.8
# So many of a grid's modes are starts, since the elements may order the first few otherwise.
_STARTS_FROM_GRID = 3
# The most iterations to rule a lower curvature out, and the most lower ones that may turn up.
_MOST_NOISE_ITERATIONS = 4000
_MOST_LOWER_MODES = 20
# Single precision will do for that if it shifts a curvature by less than this part of the slack.
_ROUND_OFF_SHARE = 0.03


def lowest_modes(
    energy: Energy,
    point: Point,
    solver: LinearSolver,
    form: Bilinear,
    flat: FlatDirections,
    margin: float,
    *,
    surely_negative: float,
    resolution: float,
    starts: Sequence[np.ndarray],
    guesses: Sequence[np.ndarray],
) -> Eigenpairs:
    """The lowest curvatures of a form and their modes: one for each lifted direction, and one more.

    The solver holds the form − (λ − margin)M. If it has no factorisation, the last mode is sought
    only until its curvature has a clear sign, is below `surely_negative`, or is known to within
    about the `resolution`. Any `starts` are trusted to lead to it, and `guesses` are not.
    """
    mass = energy.manifold.mass
    if solver.is_factorised:
        find = eigensolvers.lowest(
            solver, mass, flat.horizontal, point.depth, _TOLERANCE, fixed_options=True
        )
        pairs = find(1 + len(flat.lifted), [])
        return Eigenpairs(pairs.values - margin, pairs.vectors)

    if not starts and (level := add_coarse_level(energy, point, solver, form, flat.rest)):
        guesses = level.softest(_STARTS_FROM_GRID)
    davidson = Davidson(solver, mass, flat.horizontal, point.depth, fixed_options=True)
    pairs = _symmetry_modes(energy, point, davidson, flat)
    find_from = partial(
        _next_mode, energy, point, davidson, flat.rest, pairs, margin, surely_negative, resolution
    )
    mode = find_from(starts or guesses)
    if not starts:
        # A grid may not hold the lowest mode, and even a random start passes over it now and then.
        others = flat.horizontal.without(pairs.vectors, list(map(mass, pairs.vectors)))
        for count in itertools.count():
            curvature = mode.values[0] - margin
            if curvature < surely_negative:
                break
            slack = max((1 - _NONE_BELOW) * abs(curvature), resolution)
            lower = _lower_direction(energy, solver, others, mode, slack, seed=count)
            if lower is None:
                break
            if count == _MOST_LOWER_MODES:
                raise SolverError("the eigensolver kept finding lower curvatures")
            mode = find_from([lower, *mode.vectors])
    pairs += mode
    return Eigenpairs(pairs.values - margin, pairs.vectors)


def _lower_direction(
    energy: Energy,
    solver: LinearSolver,
    subspace: Subspace,
    pair: Eigenpairs,
    slack: float,
    seed: int,
) -> np.ndarray | None:
    """A direction whose value in the solver's form lies `slack` below the pair's, if any does."""
    space, mass = energy.space, energy.manifold.mass
    [value], [mode] = pair.values.tolist(), pair.vectors
    noise = space.random(seed)
    rounded = to_single(mode)
    if abs(space.dot(solver.form(rounded), mode) - value) < _ROUND_OFF_SHARE * slack:
        noise = to_single(noise)
    level = value - float(slack)
    known = BothPrecisions(mode / np.sqrt(slack))

    def precondition(residual: np.ndarray) -> np.ndarray:
        # The shift has made the pair's own mode softer than the preconditioner knows.
        soft = known.like(residual)
        return solver.precondition(residual) + space.dot(soft, residual) * soft

    solve = NoiseSolve(lambda v: solver.form(v) - level * mass(v), precondition, subspace, noise)
    return solve.negative_direction(_MOST_NOISE_ITERATIONS)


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
    return Eigenpairs(curvatures[is_negative], list(itertools.compress(found.vectors, is_negative)))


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
    tolerance, needed = _loosest_tolerance(energy, point), _LOOSEST_MODE * point.depth
    for _ in range(_MOST_TIGHTENINGS):
        single = energy.single_will_do(point, needed)
        [mode] = davidson.find(
            1, known.vectors, tolerance, absolute=True, starts=starts, single=single
        ).vectors
        value, residual = _value_and_residual(energy, davidson.solver, rest, mode)
        curvature = value - margin
        needed = _MODE_OVER_CURVATURE * max(abs(curvature), resolution)
        if residual <= needed or curvature < surely_negative:
            return Eigenpairs(np.array([value]), [mode])
        tolerance *= _AIM * needed / residual
        starts = [mode]
    raise SolverError("the eigensolver could not tell the lowest curvature from 0")


def _symmetry_modes(
    energy: Energy, point: Point, davidson: Davidson, flat: FlatDirections
) -> Eigenpairs:
    """The eigenpair that is reached from each lifted direction."""
    tolerance = _loosest_tolerance(energy, point)
    single = energy.single_will_do(point, _LOOSEST_MODE * point.depth)
    pairs = Eigenpairs(np.empty(0), [])
    for direction in flat.lifted:
        [mode] = davidson.find(
            1, pairs.vectors, tolerance, absolute=True, starts=[direction.vector], single=single
        ).vectors
        value, _ = _value_and_residual(energy, davidson.solver, flat.horizontal, mode)
        pairs += Eigenpairs(np.array([value]), [mode])
    return pairs


def _value_and_residual(
    energy: Energy, solver: LinearSolver, rest: Subspace, mode: np.ndarray
) -> tuple[float, float]:
    """A mode's Rayleigh quotient in the solver's form, and its L² residual within the subspace."""
    image, mass = solver.form(mode), energy.manifold.mass(mode)
    value = energy.space.dot(image, mode) / energy.space.dot(mass, mode)
    return value, energy.manifold.dual_norm(rest.restrict(image - value * mass))


def soft_phases(energy: Energy, point: Point) -> list[np.ndarray]:
    """Functions that span the softest mode of a state that `is_surely_minimiser`.

    That mode is a phase that varies slowly along the cloud's longest axis. On a real space they are
    the imaginary parts of those functions.
    """
    space = energy.space
    [u] = space.values(point.u)
    volumes = _node_volumes(energy)
    atoms = volumes * abs(u) ** 2 / total(space.comm, volumes @ abs(u) ** 2)
    offsets = space.points - total(space.comm, atoms @ space.points)
    radii = np.sqrt(total(space.comm, atoms @ offsets**2))
    along_longest = np.clip(offsets[:, radii.argmax()] / (_REACH * radii.max()), -1, 1)
    # The offsets along all axes stand for degree 1, and degree 0 is the free phase.
    higher_degrees = chebvander(along_longest, _PHASE_DEGREE).T[2:]
    unit = 1 if space.is_real else 1j
    return [space.from_values(unit * phase * u) for phase in [*offsets.T, *higher_degrees]]


def is_surely_minimiser(energy: Energy, point: Point) -> bool:
    """Whether the energy is convex in the density, and the state has one sign and no empty well."""
    space = energy.space
    equation = energy.equation
    # With stored `motions`, V is known at the quadrature points alone.
    if space.components > 1 or not is_convex(equation) or equation.motions is not None:
        return False
    if anywhere(space.comm, empty_wells(energy, space.state(point.u), point.multipliers).values):
        return False
    return has_one_sign(space.comm, space.values(point.u), _node_volumes(energy))


def _node_volumes(energy: Energy) -> np.ndarray:
    """The volume that each of this rank's nodes stands for, in a space of one component."""
    return energy.manifold.lumped_mass[:: energy.space.width]
