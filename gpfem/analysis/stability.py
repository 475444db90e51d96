"""Is a stationary state a minimum? It is if E″(u) − λM is positive on T_u ∩ T_iu.

Its eigenvalues there are called curvatures. At a real state it does not mix real and imaginary
directions, so a real space examines the two in turn. Everything is collective.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from gpfem.analysis.apex import check_apex, has_departures
from gpfem.analysis.newton_step import BLURRED_ZERO, Mode, NewtonStep
from gpfem.analysis.slide import slide_at
from gpfem.analysis.soft_modes import (
    is_surely_minimiser,
    lowest_modes,
    negative_curvatures,
    soft_phases,
)
from gpfem.analysis.verdict import MINIMA, Stability, Verdict, curvature_uncertainty
from gpfem.analysis.wall import wall_for_wave
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.solvers import solver_for, update_below_spectrum
from gpfem.energy.symmetries import FlatDirections, flat_directions
from gpfem.errors import SolverError
from gpfem.forms import operators
from gpfem.forms.operators import Bilinear
from gpfem.linalg import options
from gpfem.linalg.eigensolvers import Eigenpairs
from gpfem.linalg.linear_solver import LinearSolver
from gpfem.methods.settling import SOFT_MARGIN
from gpfem.spaces.space import Workload

# Up to this part of the depth, the curvature that a mesh gives to a symmetry says nothing.
_LIFTED_BY_MESH = 2e-3
# To count the negative curvatures, the shift lies so many times as low as the lowest that is known.
_BELOW_GAP = 1.5
# A mode is a symmetry's if more than this part of its squared norm lies along the flat directions.
_FLAT_SHARE = 0.5


def check_stability(
    energy: Energy,
    point: Point,
    solver: LinearSolver | None = None,
    negligible_fall: float = np.inf,
    earlier: Stability | None = None,
) -> Stability:
    """Find the lowest curvatures at a state, and say whether it is a minimum.

    A `solver` for the Hessian is used, and updated, unless an option has changed it. Below
    `negligible_fall` a rough bound of the remaining fall will do. The eigensolver sets out from an
    `earlier` check of a state nearby.
    """
    if solver is None or not solver.is_standard:
        solver = solver_for(energy, operators.hessian, options.FIXED_PREFIX, Workload.NEWTON)
    check = partial(_check, energy, solver, negligible_fall, earlier)
    if has_departures(energy, point):
        return check_apex(energy, point, check)
    stability = check(point)
    if stability.verdict in MINIMA and energy.equation.constraints.frees_a_turn(point.norms):
        return _with_free_turn(stability)
    return stability


def _with_free_turn(minimum: Stability) -> Stability:
    """With the curvature 0 of the spins' turn about z, which the check left out as a free phase.

    No mesh lifts that turn, so it is not among the `symmetries`.
    """
    beyond = minimum.gap if minimum.gap_beyond_turning is None else minimum.gap_beyond_turning
    return replace(minimum, verdict=Verdict.DEGENERATE_MINIMUM, gap=0.0, gap_beyond_turning=beyond)


def _check(
    energy: Energy,
    solver: LinearSolver,
    negligible_fall: float,
    earlier: Stability | None,
    point: Point,
) -> Stability:
    """The stability by the curvatures that the point's own multipliers give."""
    margin = update_below_spectrum(solver, point, SOFT_MARGIN * point.depth)
    flat = flat_directions(energy, point)
    if flat.horizontal.dimension == 0:
        # A space of one node has no other state.
        return Stability(Verdict.MINIMUM)

    is_sure = not solver.is_factorised and is_surely_minimiser(energy, point)
    starts = soft_phases(energy, point) if is_sure else []
    if energy.space.is_real and is_sure:
        # A convex interaction only adds to the curvatures of the real part, so this bounds them.
        mode = _softest_phase(energy, point, flat, starts)
        step = NewtonStep(energy, point, solver, margin, flat, mode)
        return replace(_judged(mode, step, negligible_fall), gap=mode.curvature)

    guesses = list(solver.last_solutions)
    if earlier and earlier.softest is not None:
        guesses.append(earlier.softest)
    pairs = _lowest_modes(energy, point, solver, operators.hessian, flat, margin, starts, guesses)
    is_flat = _belong_to_symmetries(energy, point, flat, pairs)
    lowest = np.argmin(np.where(is_flat, np.inf, pairs.values))
    mode = Mode(operators.hessian, float(pairs.values[lowest]), pairs.vectors[lowest])
    step = NewtonStep(energy, point, solver, margin, flat, mode)
    stability = _judged(mode, step, negligible_fall)
    curvature = mode.curvature
    if energy.space.is_real and stability.verdict in MINIMA:
        phase = _softest_phase(energy, point, flat, [])
        stability = _worse(stability, _judged(phase, step, np.inf))
        curvature = min(curvature, phase.curvature)
    stability = replace(stability, gap=min(curvature, float(pairs.values.min())))
    if not is_flat.any():
        return stability
    if stability.verdict is Verdict.MINIMUM:
        stability = replace(stability, verdict=Verdict.DEGENERATE_MINIMUM)
    symmetries = tuple(direction.symmetry for direction in flat.lifted)
    slide = slide_at(energy, point, flat)
    return replace(stability, gap_beyond_turning=curvature, symmetries=symmetries, slide=slide)


def _lowest_modes(
    energy: Energy,
    point: Point,
    solver: LinearSolver,
    form: Bilinear,
    flat: FlatDirections,
    margin: float,
    starts: Sequence[np.ndarray],
    guesses: Sequence[np.ndarray] = (),
) -> Eigenpairs:
    """The `lowest_modes`, as closely as a verdict needs them."""
    return lowest_modes(
        energy,
        point,
        solver,
        form,
        flat,
        margin,
        surely_negative=-curvature_uncertainty(point),
        resolution=BLURRED_ZERO * point.depth,
        starts=starts,
        guesses=guesses,
    )


def _softest_phase(
    energy: Energy, point: Point, flat: FlatDirections, starts: Sequence[np.ndarray]
) -> Mode:
    """The softest imaginary direction at a real state, where E″(u) acts as A_|u| does."""
    form, tangent = operators.linearized, flat.horizontal
    with closing(solver_for(energy, form, options.FIXED_PREFIX, Workload.NEWTON)) as solver:
        margin = update_below_spectrum(solver, point, SOFT_MARGIN * point.depth)
        # No symmetry but the free phases moves a real state that way.
        flat = FlatDirections(tangent, [], tangent)
        pairs = _lowest_modes(energy, point, solver, form, flat, margin, starts)
    return Mode(form, float(pairs.values[0]), pairs.vectors[0])


def _worse(of_real_part: Stability, of_phase: Stability) -> Stability:
    """The stability of a real state whose real directions show a minimum."""
    if of_phase.verdict is Verdict.MINIMUM:
        return of_real_part
    if of_phase.verdict is Verdict.SADDLE:
        return of_phase
    return replace(of_real_part, verdict=of_phase.verdict, failure=of_phase.failure)


def with_index(energy: Energy, point: Point, stability: Stability) -> Stability:
    """The stability with its negative curvatures counted. If the eigensolver fails, it says so."""
    if stability.verdict is not Verdict.SADDLE:
        return stability
    if stability.multiplier is not None:
        point = energy.manifold.with_multiplier(point, stability.multiplier)
    zero = max(curvature_uncertainty(point), BLURRED_ZERO * point.depth)
    pairs = Eigenpairs(np.empty(0), [])
    forms = [operators.hessian]
    if energy.space.is_real:
        forms.append(operators.linearized)
    try:
        for form in forms:
            solver = solver_for(energy, form, options.FIXED_PREFIX, Workload.MANY_SOLVES)
            with closing(solver):
                least_margin = -_BELOW_GAP * (stability.gap or -zero)
                margin = update_below_spectrum(solver, point, least_margin)
                pairs += negative_curvatures(energy, point, solver, margin, zero)
    except SolverError as error:
        return replace(stability, failure=f"its negative curvatures were not counted: {error}")
    if not len(pairs.values):
        # The one that the verdict found is all but 0.
        return replace(stability, negative_curvatures=1)
    return replace(
        stability,
        gap=float(pairs.values.min()),
        negative_curvatures=len(pairs.values),
        reaches_wall=any(map(partial(_leans_on_wall, energy, point), pairs.values, pairs.vectors)),
    )


def _leans_on_wall(energy: Energy, point: Point, curvature: float, mode: np.ndarray) -> bool:
    levels = point.multipliers + curvature
    walls = wall_for_wave(energy.equation, energy.space.state(mode), levels, point.depth)
    return any(wall.binding < 0 for wall in walls)


def _belong_to_symmetries(
    energy: Energy, point: Point, flat: FlatDirections, pairs: Eigenpairs
) -> np.ndarray:
    """For each pair, whether it is a symmetry's direction, to which only the mesh gave a value."""
    forms = [direction.form for direction in flat.lifted]
    shares = np.array([np.sum(energy.space.dots(forms, v) ** 2) for v in pairs.vectors])
    return (shares > _FLAT_SHARE) & (np.abs(pairs.values) < _LIFTED_BY_MESH * point.depth)


def _judged(mode: Mode, step: NewtonStep, negligible_fall: float) -> Stability:
    """What the softest mode says of its state, leaving any symmetries aside."""
    verdict = _verdict_by(mode, step)
    if verdict is Verdict.SADDLE:
        return Stability(verdict, softest=mode.vector, is_phase=mode.form is operators.linearized)
    if verdict is Verdict.UNCHECKED:
        failure = "the lowest curvature is smaller than the residual; lower solver.tolerance"
        fall = step.remaining_fall(negligible_fall) if mode.curvature > 0 else None
        return Stability(verdict, failure=failure, softest=mode.vector, remaining_fall=fall or 0.0)
    fall = step.remaining_fall(negligible_fall)
    if fall is None:
        failure = "Newton's step met a negative curvature"
        return Stability(Verdict.UNCHECKED, failure=failure, softest=mode.vector)
    return Stability(verdict, softest=mode.vector, remaining_fall=fall)


def _verdict_by(mode: Mode, step: NewtonStep) -> Verdict:
    """The verdict by the sign that the mode's curvature has at the stationary state nearby."""
    uncertainty, blurred_zero = curvature_uncertainty(step.point), BLURRED_ZERO * step.point.depth
    if mode.curvature < -uncertainty:
        return Verdict.SADDLE
    if mode.curvature > uncertainty:
        return Verdict.MINIMUM
    # The residual hides the sign, but may still move the curvature too little to matter.
    if abs(mode.curvature) < blurred_zero:
        if uncertainty < blurred_zero or step.changes_by_less_than(mode, blurred_zero):
            return Verdict.DEGENERATE_MINIMUM
    elif mode.curvature > 0 and step.changes_by_less_than(mode, mode.curvature / 2):
        return Verdict.MINIMUM
    return Verdict.UNCHECKED
