"""The Riemannian gradient method: u ← (u − τ grad E(u)) / ‖·‖.

In the energy-adaptive metric this is the iteration of Henning and Yadav,

    u ← ((1 − τ)u + τγ A_|u|⁻¹u) / ‖·‖,    γ = 1 / (u, A_|u|⁻¹u).
"""

from dataclasses import replace
from typing import Any

from gpfem.analysis.distance import Reference, shifted
from gpfem.fem.functional import Functional, Point
from gpfem.solvers.descent import Steps
from gpfem.solvers.line_search import Line
from gpfem.solvers.metrics import Metric


def gradient_steps(
    functional: Functional, point: Point, metric: Metric, fixed_step: float | None
) -> Steps:
    while True:
        line = Line(functional, point, -metric.gradient(point))
        step = fixed_step or line.optimal_step(metric.step_limit)
        point = line.point(step)
        yield point, step


def phase_locked(steps: Steps, reference: Reference) -> Steps:
    """The paper's auxiliary iteration, whose iterates keep the phase of the reference.

    A step commutes with a shift of the phase, so it is enough to shift each iterate afterwards.
    """
    for point, step in steps:
        factor = reference.locking_factor(point.u)
        vectors = ("u", "mass", "linear", "cubic", "residual")
        turned: dict[str, Any] = {name: shifted(getattr(point, name), factor) for name in vectors}
        yield replace(point, **turned), step
