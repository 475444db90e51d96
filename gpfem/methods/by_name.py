"""The method that each value of `solver.method` stands for, with its metric."""

from gpfem.energy.manifold import Point
from gpfem.methods.cg import cg_steps
from gpfem.methods.gradient import gradient_steps, phase_locked
from gpfem.methods.metrics import make_metric
from gpfem.methods.newton import Newton
from gpfem.methods.stages import Method, Stages
from gpfem.methods.stopping import Steps
from gpfem.methods.symmetry_search import full_newton_steps, until_all_torque


def _gradient(stages: Stages, point: Point) -> Steps:
    metric = make_metric(stages.settings.metric, stages.energy, exact=True)
    steps = gradient_steps(stages.energy, point, metric, stages.settings.step)
    if stages.settings.phase_lock and stages.reference:
        return phase_locked(steps, stages.reference)
    return steps


def _cg(stages: Stages, point: Point) -> Steps:
    metric = make_metric(stages.settings.metric, stages.energy, exact=False)
    newton = Newton(stages.energy, stages.hessian, stages.tolerance(point))
    return until_all_torque(cg_steps(stages.energy, point, metric), newton)


def _newton(stages: Stages, point: Point) -> Steps:
    return full_newton_steps(Newton(stages.energy, stages.hessian, stages.tolerance(point)), point)


METHODS: dict[str, Method] = {"gradient": _gradient, "cg": _cg, "newton": _newton, "auto": _newton}
"""`auto` converges by Newton's method, once the search has brought it near a minimum."""
