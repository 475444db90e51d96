"""Is a stationary state a minimum? It is if E″(u) − λM is positive on T_u ∩ T_iu.

Its eigenvalues there are called curvatures. Everything is collective.
"""

from contextlib import closing
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpfem.analysis.soft_modes import lowest_modes, negative_curvatures
from gpfem.analysis.wall import wall_for_wave
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.solvers import solver_for, update_below_spectrum
from gpfem.energy.symmetries import FlatDirections, Symmetry, flat_directions
from gpfem.errors import SolverError
from gpfem.forms import operators
from gpfem.linalg import options
from gpfem.linalg.eigensolvers import Eigenpairs
from gpfem.linalg.linear_solver import LinearSolver
from gpfem.problem.spec import Target
from gpfem.spaces.space import Workload

STATIONARY = 3e-4
"""Relative to the depth, the largest residual of a state that counts as stationary."""

# These four are relative to the depth.
# The eigensolver's shift lies this far below λ. Closer, it sets the lowest curvatures further
# apart, but more often lies above one and must be lowered.
_MARGIN = 2e-5
# A smaller curvature counts as 0 even at a residual of 0, since the eigensolver cannot tell.
_ZERO = 1e-8
# A smaller curvature may count as 0 if the residual hides its sign. A larger one is unchecked then.
_BLURRED_ZERO = 1e-6
# Up to this size, the curvature that a mesh gives to a symmetry's direction says nothing.
_LIFTED_BY_MESH = 2e-3

# To count the negative curvatures, the shift lies so many times as low as the lowest that is known.
_BELOW_GAP = 1.5
# A mode is a symmetry's if more than this part of its squared norm lies along the flat directions.
_FLAT_SHARE = 0.5
# The relative tolerance of Newton's step, which serves only for estimates to one digit.
_STEP_TOLERANCE = 0.1
# Its most iterations. They bound the cost where the preconditioner misses soft modes.
_STEP_ITERATIONS = 200
# Its greatest L² length, of a state's 1, at which a first-order change along it is believed.
_TRUSTED_STEP = 0.1
# The part of that step over which a central difference is taken. It errs by the square of this.
_DIFFERENCE = 1e-3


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
    softest: np.ndarray = field(default_factory=lambda: np.empty(0))
    """The direction that decided the verdict."""
    symmetries: tuple[Symmetry, ...] = ()
    """The symmetries that move the state at no cost, apart from its phases."""
    remaining_fall: float = 0.0
    """At a minimum, what the energy may still fall on this space."""
    negative_curvatures: int | None = None
    """At a saddle, once `with_index` has counted them."""
    reaches_wall: bool = False
    """Whether only the wall holds the mode of one of them, so that a wider box may have more."""

    @property
    def index(self) -> int | None:
        """The number of negative curvatures, if it is known."""
        return 0 if self.verdict in MINIMA else self.negative_curvatures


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
    margin = update_below_spectrum(solver, point, _MARGIN * point.depth)
    flat = flat_directions(energy, point)
    if flat.horizontal.dimension == 0:
        # A space of one node has no other state.
        return Stability(Verdict.MINIMUM)

    starts = []
    if earlier is not None and earlier.softest.size > 0:
        starts = [earlier.softest]
    pairs = lowest_modes(
        energy,
        point,
        solver,
        flat,
        margin,
        surely_negative=-_uncertainty(point),
        resolution=_BLURRED_ZERO * point.depth,
        starts=starts,
    )
    is_flat = _belong_to_symmetries(energy, point, flat, pairs)
    lowest = np.argmin(np.where(is_flat, np.inf, pairs.values))
    mode = _SoftestMode(
        energy, point, solver, flat, float(pairs.values[lowest]), pairs.vectors[lowest]
    )
    stability = replace(_judged(mode, negligible_fall), gap=float(pairs.values.min()))
    if not is_flat.any():
        return stability
    if stability.verdict is Verdict.MINIMUM:
        stability = replace(stability, verdict=Verdict.DEGENERATE_MINIMUM)
    symmetries = tuple(direction.symmetry for direction in flat.lifted)
    return replace(stability, gap_beyond_turning=mode.curvature, symmetries=symmetries)


def with_index(energy: Energy, point: Point, stability: Stability) -> Stability:
    """The stability with its negative curvatures counted. If the eigensolver fails, it says so."""
    if stability.verdict is not Verdict.SADDLE:
        return stability
    zero = max(_uncertainty(point), _BLURRED_ZERO * point.depth)
    solver = solver_for(energy, operators.hessian, options.FIXED_PREFIX, Workload.MANY_SOLVES)
    try:
        with closing(solver):
            margin = update_below_spectrum(solver, point, -_BELOW_GAP * (stability.gap or -zero))
            pairs = negative_curvatures(energy, point, solver, margin, zero)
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


def _uncertainty(point: Point) -> float:
    """How far a curvature may be off, since a state is only as stationary as its residual says."""
    return max(_ZERO * point.depth, point.residual_norm)


def _belong_to_symmetries(
    energy: Energy, point: Point, flat: FlatDirections, pairs: Eigenpairs
) -> np.ndarray:
    """For each pair, whether it is a symmetry's direction, to which only the mesh gave a value."""
    forms = [direction.form for direction in flat.lifted]
    shares = np.array([np.sum(energy.space.dots(forms, v) ** 2) for v in pairs.vectors])
    return (shares > _FLAT_SHARE) & (np.abs(pairs.values) < _LIFTED_BY_MESH * point.depth)


def _judged(mode: "_SoftestMode", negligible_fall: float) -> Stability:
    """What the softest mode says of its state, leaving any symmetries aside."""
    verdict = mode.verdict()
    if verdict is Verdict.SADDLE:
        return Stability(verdict, softest=mode.vector)
    if verdict is Verdict.UNCHECKED:
        failure = "the lowest curvature is smaller than the residual; lower solver.tolerance"
        return Stability(verdict, failure=failure, softest=mode.vector)
    fall = mode.remaining_fall(negligible_fall)
    if fall is None:
        failure = "Newton's step met a negative curvature"
        return Stability(Verdict.UNCHECKED, failure=failure, softest=mode.vector)
    return Stability(verdict, softest=mode.vector, remaining_fall=fall)


@dataclass(frozen=True)
class _SoftestMode:
    """The eigenpair of lowest curvature that is no symmetry's, at a nearly stationary point."""

    energy: Energy
    point: Point
    solver: LinearSolver
    flat: FlatDirections
    curvature: float
    vector: np.ndarray

    @property
    def _blurred_zero(self) -> float:
        return _BLURRED_ZERO * self.point.depth

    @property
    def _is_tiny(self) -> bool:
        """Whether the curvature is so small that it may count as 0."""
        return abs(self.curvature) < self._blurred_zero

    def verdict(self) -> Verdict:
        """The verdict by the sign that the curvature has at the stationary state nearby."""
        uncertainty = _uncertainty(self.point)
        if self.curvature < -uncertainty:
            return Verdict.SADDLE
        if self.curvature > uncertainty:
            return Verdict.MINIMUM
        # The residual hides the sign, but may still move the curvature too little to matter.
        if self._is_tiny:
            if uncertainty < self._blurred_zero or self._changes_by_less_than(self._blurred_zero):
                return Verdict.DEGENERATE_MINIMUM
        elif self.curvature > 0 and self._changes_by_less_than(self.curvature / 2):
            return Verdict.MINIMUM
        return Verdict.UNCHECKED

    def remaining_fall(self, negligible: float) -> float | None:
        """How far the energy may still fall to the minimum; None if a negative curvature turns up.

        A bound from the residual alone is returned if it is `negligible`.
        """
        bound = self.point.residual_norm**2 / (2 * max(self.curvature, self._blurred_zero))
        if bound <= negligible:
            return bound
        if self._newton_step is None:
            return None
        return self.energy.space.dot(self.point.residual, self._newton_step) / 2

    @cached_property
    def _newton_step(self) -> np.ndarray | None:
        """(E″ − λ)⁻¹r across the flat directions; None if it meets a negative curvature."""
        point = self.point
        rest = self.flat.rest
        # This lifts a tiny curvature of either sign clear of 0.
        damping = 2 * self._blurred_zero if self._is_tiny else 0.0
        hessian = self.energy.hessian(point.u, damping - point.multipliers, _STEP_ITERATIONS)
        operator = rest.compress(hessian, point.depth)
        rhs = rest.restrict(point.residual)
        attempt = self.solver.attempt(operator, rhs, _STEP_TOLERANCE, _STEP_ITERATIONS)
        if attempt.indefinite:
            return None
        # Conjugate gradients find the softest mode last, so solve along it exactly.
        mode = rest.project(self.vector)
        step = rest.project(attempt.solution)
        force, stiffness = self.energy.space.dots([rhs - operator(step), operator(mode)], mode)
        return step + force / stiffness * mode

    def _changes_by_less_than(self, limit: float) -> bool:
        """Kantorovich's test: whether Newton's step changes the curvature by less than `limit`."""
        energy = self.energy
        point = self.point
        if point.residual_norm >= STATIONARY * point.depth:
            return False
        step = self._newton_step
        if step is None or energy.space.dot(energy.manifold.mass(step), step) > _TRUSTED_STEP**2:
            return False
        before = self._curvature_at(energy.point(point.u + _DIFFERENCE * step))
        after = self._curvature_at(energy.point(point.u - _DIFFERENCE * step))
        return abs(after - before) / (2 * _DIFFERENCE) < limit

    def _curvature_at(self, nearby: Point) -> float:
        """The Rayleigh quotient of the mode at a point nearby."""
        space = self.energy.space
        manifold = self.energy.manifold
        v = manifold.horizontal_space(nearby).project(self.vector)
        hessian = self.energy.hessian(nearby.u, -nearby.multipliers)
        return space.dot(hessian(v), v) / space.dot(manifold.mass(v), v)


def describe_stability(stability: Stability, to_user: float) -> dict[str, Any]:
    """The summary's `stability`. The factor `to_user` takes the gaps to the user's convention."""
    gaps = {"gap": stability.gap, "gap_beyond_turning": stability.gap_beyond_turning}
    scaled = {name: None if gap is None else to_user * gap for name, gap in gaps.items()}
    return {"verdict": str(stability.verdict), **scaled, "index": stability.index}
