"""Newton's method for a stationary state, whatever its curvatures. Everything is collective.

Each step solves (E″(u) − λM) d = −r by MINRES, across the flat directions. The energy cannot guide
it, since a saddle lies uphill along some directions. So a step is only cut short where it would
change the state by more than its linearisation can foresee.
"""

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.symmetries import flat_directions
from gpfem.energy.traits import is_linear
from gpfem.errors import SolverError
from gpfem.linalg.linear_solver import minres
from gpfem.linalg.mpi import largest
from gpfem.linalg.subspace import Subspace
from gpfem.methods.metrics import ShiftedHessian
from gpfem.methods.newton import Newton
from gpfem.methods.stopping import Steps
from gpfem.problem.spec import Target

_PREFIX = "gpfem_stationary_"
# A step changes u by at most this part of its peak, which moves a core by a third of its width.
_LONGEST_STEP = 0.33
# With a factorisation MINRES needs a few iterations for each negative curvature, and ten more.
_MOST_INNER_ITERATIONS = 150
# The preconditioner's least shift, over the depth. A factorisation raises it until it is definite.
_LEAST_MARGIN = 0.02
# If MINRES finds the preconditioner indefinite all the same, its shift grows by this factor,
_MARGIN_RAISE = 4
# at most so many times, which takes it far above the bottom of the trap.
_MOST_RAISES = 6
# The preconditioner is built anew once the steps since the last add up to this part of the peak.
_STALE = 0.3
# Over the depth, the most by which a first mesh splits a degenerate level.
_TILT = 1e-4
# From such a residual, a step of this part of the peak goes along the level.
_ALONG_A_LEVEL = 0.003
# Over the depth, the shift with which a last step goes only across it.
_ACROSS_A_LEVEL = 0.003
# A core that has some way to go takes a step for each third of its width.
_MOST_STEPS = 40
# Newton's method has failed after so many steps without a residual below this part of its least.
_PATIENCE = 8
_PROGRESS = 0.99
# A step from below this residual, over the depth, went along a soft mode
_IN_A_VALLEY = 0.01
# if it raised the residual by this factor.
_LEFT_VALLEY = 2
# After it come so many steps that mend the stiff modes, each by a factor of ten.
_MENDING_STEPS = 3
# Over the depth, the shift with which they leave the soft modes alone.
_MENDING_SHIFT = 0.1


class StationaryNewton(Newton):
    """Newton steps towards the nearest stationary state."""

    def __init__(
        self, energy: Energy, hessian: ShiftedHessian, tolerance: float, cautious: bool = True
    ) -> None:
        """If `cautious`, it does not follow what `may_be_tilt`."""
        super().__init__(energy, hessian, tolerance)
        self._cautious = cautious
        self._moved = np.inf
        """The steps' lengths since the preconditioner was built."""

    def discard_preconditioner(self) -> None:
        self._moved = np.inf

    def step(self, point: Point, free: Subspace, shift: float = 0.0) -> tuple[Point, float]:
        """One Newton step within `free`. Returns the new point and its τ ≤ 1.

        τ is 0 if caution has ended the steps. Modes whose curvature is far below the `shift`
        hardly move.
        """
        if self._moved > _STALE:
            self._hessian.update(point, _LEAST_MARGIN * point.depth)
            self._moved = 0.0
        direction = self._direction(point, free, shift)
        length = _relative_size(self.energy, direction, point)
        if self._cautious and length > _ALONG_A_LEVEL and may_be_tilt(self.energy, point):
            across = self._direction(point, free, _ACROSS_A_LEVEL * point.depth)
            return self.energy.point(point.u - across), 0.0
        step = _LONGEST_STEP / max(length, _LONGEST_STEP)
        self._moved += step * length
        return self.energy.point(point.u - step * direction), step

    def _direction(self, point: Point, free: Subspace, shift: float) -> np.ndarray:
        """(E″ − λM + shift M)⁻¹r within `free`, roughly."""
        hessian = self._hessian
        rhs = free.restrict(point.residual)
        tolerance = self._forcing_term(self.energy.manifold.dual_norm(rhs), point.depth)
        limit = hessian.solver.quality.iteration_limit(_MOST_INNER_ITERATIONS)
        form = self.energy.hessian(point.u, shift - point.multipliers, limit)
        operator = free.compress(form, 0.0)

        def precondition(residual: np.ndarray) -> np.ndarray:
            return free.project(hessian.solver.precondition(free.restrict(residual)))

        for _ in range(_MOST_RAISES):
            attempt = minres(
                self.energy.space, _PREFIX, operator, precondition, rhs, tolerance, limit
            )
            if not attempt.indefinite:
                return attempt.solution
            hessian.update(point, _MARGIN_RAISE * hessian.margin)
        raise SolverError(f"the linear solver {_PREFIX} failed: its preconditioner is indefinite")


NEWTON_FOR: dict[Target, type[Newton]] = {
    Target.MINIMUM: Newton,
    Target.STATIONARY: StationaryNewton,
}


def stationary_steps(newton: StationaryNewton, start: Point, reach: float = np.inf) -> Steps:
    """Newton steps until the state `is_stationary`, or until they give up.

    They do if they gain nothing for long, or go beyond `reach` from the start, as `_relative_size`
    measures it.
    """
    energy, tolerance, point = newton.energy, newton.tolerance, start
    least_residual = np.inf
    steps_without_progress = 0
    for _ in range(_MOST_STEPS):
        free = flat_directions(energy, point).rest
        residual = _residual_within(energy, point, free)
        steps_without_progress += 1
        if residual < _PROGRESS * least_residual:
            least_residual = residual
            steps_without_progress = 0
        if residual <= tolerance or steps_without_progress == _PATIENCE:
            return
        point, step = newton.step(point, free)
        if _relative_size(energy, point.u - start.u, start) > reach:
            return
        yield point, step
        if step == 0:
            return
        if residual < _IN_A_VALLEY * point.depth and point.residual_norm > _LEFT_VALLEY * residual:
            # A core that moves follows a curved valley, which a straight step leaves. Beside it,
            # the valley's own tiny curvature is hidden, and the next step might go the wrong way.
            for _ in range(_MENDING_STEPS):
                free = flat_directions(energy, point).rest
                point, step = newton.step(point, free, _MENDING_SHIFT * point.depth)
                yield point, step


def _residual_within(energy: Energy, point: Point, subspace: Subspace) -> float:
    return energy.manifold.dual_norm(subspace.restrict(point.residual))


def may_be_tilt(energy: Energy, point: Point) -> bool:
    """Whether the residual may be only the mesh's splitting of a level of a linear problem.

    Every state of such a level is stationary. Newton's method would find the mesh's favourite.
    """
    return is_linear(energy.equation) and point.residual_norm < _TILT * point.depth


def is_stationary(energy: Energy, point: Point, tolerance: float) -> bool:
    """Whether the residual meets the tolerance, but for the mesh's own pull along a symmetry."""
    if point.residual_norm <= tolerance:
        return True
    return _residual_within(energy, point, flat_directions(energy, point).rest) <= tolerance


def _relative_size(energy: Energy, change: np.ndarray, point: Point) -> float:
    """The largest value of a change at any node, over that of the state."""
    space = energy.space
    peak = largest(space.comm, np.abs(space.values(point.u)))
    return float(largest(space.comm, np.abs(space.values(change))) / peak)
