"""The Riemannian gradient method: u ← (u − τ grad E(u)) / ‖·‖.

In the energy-adaptive metric this is the paper's step, the iteration of Henning and Yadav:

    u ← ((1 − τ)u + τγ A_|u|⁻¹u) / ‖·‖,    γ = 1 / (u, A_|u|⁻¹u).

Its direction comes from `EnergyAdaptive` in metrics.py, and its τ from line_search.py.
"""

from dataclasses import replace

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.methods.distance import Reference
from gpfem.methods.line_search import Line
from gpfem.methods.metrics import Metric
from gpfem.methods.stopping import Steps


def gradient_steps(energy: Energy, point: Point, metric: Metric, fixed_step: float | None) -> Steps:
    """Endless gradient steps in the metric, with τ = `fixed_step` or else the best. Collective."""
    while True:
        line = Line(energy, point, -metric.gradient(point))
        if fixed_step is None:
            point, step = line.minimum(metric.step_limit)
        else:
            step = fixed_step
            point = line.point(step)
        yield point, step


def phase_locked(steps: Steps, reference: Reference) -> Steps:
    """The paper's auxiliary iteration, whose iterates keep the phase of the reference.

    A step commutes with a shift of the phase, so it is enough to shift each iterate afterwards.
    """
    for point, step in steps:
        u, mass, linear, residual = reference.locked(
            point.u, point.mass, point.linear, point.residual
        )
        yield replace(point, u=u, mass=mass, linear=linear, residual=residual), step
