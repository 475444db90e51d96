"""A quick look for negative curvature at a settled state, where a verdict would cost too much."""

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.errors import SolverError
from gpfem.linalg.lanczos import NoiseSolve
from gpfem.linalg.precision import to_single
from gpfem.methods.metrics import ShiftedHessian

# A curvature of a thousandth of the depth shows within about so many iterations.
_MOST_ITERATIONS = 100


def has_curvature_below(
    energy: Energy, hessian: ShiftedHessian, point: Point, margin: float
) -> bool | None:
    """Whether E″ − λ has a curvature below −`margin`; None if few iterations cannot tell.

    On a real space it sees the real directions alone. This updates the `hessian`. Collective.
    """
    noise = energy.space.random(0)
    if energy.single_will_do(point, margin):
        noise = to_single(noise)
    form = energy.hessian(point.u, margin - point.multipliers, _MOST_ITERATIONS)
    tangent = energy.manifold.horizontal_space(point)
    try:
        hessian.update(point, margin)
        solve = NoiseSolve(form, hessian.solver.precondition, tangent, noise)
        return solve.negative_direction(_MOST_ITERATIONS) is not None
    except SolverError:
        return None
