"""The method that each value of `solver.method` stands for, with its metric."""

from collections.abc import Callable
from functools import partial

from gpfem.energy.manifold import Point
from gpfem.methods.cg import cg_steps
from gpfem.methods.gradient import gradient_steps, phase_locked
from gpfem.methods.metrics import make_metric
from gpfem.methods.newton import Newton
from gpfem.methods.stages import Method, Stages
from gpfem.methods.stopping import Steps
from gpfem.methods.symmetry_search import full_newton_steps, with_symmetry_search


def users_method(stages: Stages, tolerance: float) -> Method:
    """The method that `solver.method` names, set up to reach a residual of `tolerance`."""
    return partial(_METHODS[stages.settings.method], stages, tolerance)


def _gradient(stages: Stages, tolerance: float, point: Point) -> Steps:
    """Gradient steps in the user's metric, with the user's step and phase lock."""
    metric = make_metric(stages.settings.metric, stages.energy, exact=True)
    steps = gradient_steps(stages.energy, point, metric, stages.settings.step)
    if stages.settings.phase_lock and stages.reference:
        return phase_locked(steps, stages.reference)
    return steps


def _cg(stages: Stages, tolerance: float, point: Point) -> Steps:
    """Conjugate gradients in the user's metric, and Newton's method along a broken symmetry."""
    metric = make_metric(stages.settings.metric, stages.energy, exact=False)
    newton = Newton(stages.energy, stages.hessian, tolerance)
    return with_symmetry_search(cg_steps(stages.energy, point, metric), newton)


def _newton(stages: Stages, tolerance: float, point: Point) -> Steps:
    return full_newton_steps(Newton(stages.energy, stages.hessian, tolerance), point)


_METHODS: dict[str, Callable[[Stages, float, Point], Steps]] = {
    "gradient": _gradient,
    "cg": _cg,
    "newton": _newton,
    # It converges by Newton's method, once the search has brought it near a minimum.
    "auto": _newton,
}
