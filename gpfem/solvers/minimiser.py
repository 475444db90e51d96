"""The ways to minimise on one space, each run as a stage of the journal."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gpfem.analysis.distance import Reference
from gpfem.analysis.stability import Stability, Verdict, check_stability
from gpfem.analysis.symmetry import turning_axis
from gpfem.errors import InputError, SolverError
from gpfem.fem import pulse
from gpfem.fem.functional import Functional, Point
from gpfem.meshing.field import Field
from gpfem.problem.spec import PointFunction, SolverSettings
from gpfem.solvers.conjugate_gradient import conjugate_gradient_steps, hessian_metric_steps
from gpfem.solvers.descent import Descent, Steps, Stop, descend, until_flat
from gpfem.solvers.gradient import gradient_steps, phase_locked
from gpfem.solvers.journal import Monitor, Stage
from gpfem.solvers.line_search import Line
from gpfem.solvers.metrics import ShiftedHessian, make_metric
from gpfem.solvers.newton import Newton
from gpfem.solvers.turning import newton_with_turning, turned_by, until_all_torque

type Start = PointFunction | Field
type Method = Callable[[Point], Steps]

_DEFAULT_TOLERANCE = 1e-9
_MOST_ESCAPES = 12
_NUDGE = 0.1
# Relative to the energy scale, the residual at which vortices have about found their places.
SETTLED = 2e-4


@dataclass(frozen=True)
class Minimum:
    descent: Descent
    stability: Stability
    seconds: float
    """When the state was reached, before it was checked."""


class Minimiser:
    def __init__(
        self,
        functional: Functional,
        settings: SolverSettings,
        monitor: Monitor,
        reference: Field | None = None,
        accuracy: float | None = None,
    ) -> None:
        self.functional, self.space = functional, functional.space
        self._settings, self._monitor = settings, monitor
        self._accuracy = accuracy or 0.0
        self._reference = Reference(functional, reference) if reference else None

    @cached_property
    def hessian(self) -> ShiftedHessian:
        return ShiftedHessian(self.functional)

    def begin(self, name: str, start: Start) -> Point:
        """The stage's first point: where the journal left it, or else the start."""
        stored = self._monitor.journal.stages.get(name)
        source = stored.field if stored and stored.field else start
        space = self.space
        u = space.receive(source) if isinstance(source, Field) else space.interpolate(source)
        largest = max(space.comm.allgather(np.abs(u).max(initial=0)))
        if largest < 1e-300:
            raise InputError("solver.initial: the starting state is zero at every node of the mesh")
        return self.functional.point(u / largest)

    def tolerance(self, point: Point) -> float:
        """The user's, or else the default, unless round-off alone leaves more on this mesh."""
        scale = self.functional.equation.scale
        if self._settings.tolerance is not None:
            return self._settings.tolerance / scale
        # On a mesh that only has to meet an accuracy, a far smaller residual would buy nothing.
        default = np.clip(0.03 * self._accuracy, _DEFAULT_TOLERANCE, 1e-6)
        # In units that make all energies tiny, it must be small beside them too.
        default *= min(1, self.functional.scale(point))
        return max(float(default) / scale, 10 * self.functional.round_off(point.u))

    def steps_taken(self, name: str) -> int:
        """By that stage so far, or −1 if it has not begun."""
        stages = self._monitor.journal.stages
        return stages[name].iterations if name in stages else -1

    def run(
        self, name: str, point: Point, method: Method, tolerance: float, limit: int | None = None
    ) -> Descent:
        """Descend as the stage `name`, within `limit` steps and the user's max_iterations."""
        monitor, journal = self._monitor, self._monitor.journal
        taken = self.steps_taken(name)

        def note() -> None:
            journal.put(name, Stage(point.energy, taken, self.space.field(point.u)))

        def observe(reached: Point, residual: float, step: float) -> None:
            nonlocal taken, point
            taken, point = taken + 1, reached
            record = monitor.record(name, self.functional, point, residual, step)
            if self._reference is not None:
                record = replace(record, distance=self._reference.distance(point.u))
            monitor.append(record)
            monitor.checkpoint(note)

        with pulse.listening(partial(monitor.pulse, update_journal=note)):
            if taken < 0:
                observe(point, self.functional.dual_norm(point.residual), 0.0)
            allowed = int(min(self._settings.max_iterations, limit or np.inf) - taken)
            descent = descend(self.functional, point, method(point), tolerance, allowed, observe)
        note()
        return descent

    def wander(self, point: Point) -> Steps:
        return hessian_metric_steps(self.functional, point, self.hessian)

    def relax(self, name: str, point: Point, fall: float = -np.inf) -> Descent:
        """Newton's method at a fixed turning angle, far enough to know the energy.

        It also ends when two steps lower the energy by less than `fall`.
        """
        loose = min(1e-6 * self.functional.scale(point), 0.01 * np.sqrt(self._accuracy or 1))
        tolerance = max(loose, self.tolerance(point))
        newton = Newton(self.functional, self.hessian, tolerance)
        return self.run(name, point, lambda p: until_flat(newton.steps(p), p, fall), tolerance)

    def _follow_user(self, name: str, point: Point) -> Descent:
        """The method that the user named; for `auto`, Newton's."""
        functional, settings, tolerance = self.functional, self._settings, self.tolerance(point)

        def method(point: Point) -> Steps:
            if settings.method == "gradient":
                metric = make_metric(settings.metric, functional, exact=True)
                steps = gradient_steps(functional, point, metric, settings.step)
                if settings.phase_lock and self._reference is not None:
                    return phase_locked(steps, self._reference)
                return steps
            newton = Newton(functional, self.hessian, tolerance)
            if settings.method != "cg":
                return newton_with_turning(newton, point)
            metric = make_metric(settings.metric, functional, exact=False)
            return until_all_torque(conjugate_gradient_steps(functional, point, metric), newton)

        return self.run(name, point, method, tolerance)

    def find_minimum(self, name: str, point: Point) -> Minimum:
        """Converge by the user's method, and check the result."""
        found = self.leave_saddles(name, point, self._follow_user)
        gap, stationary = found.stability.gap, found.descent.point
        if self._settings.method != "auto" or found.stability.gap_beyond_turning is None:
            return found
        if gap is None or gap > -max(1e-8 * self.functional.scale(stationary), self._accuracy):
            return found
        # A symmetric pattern feels no torque at the angle that the mesh likes least, either.
        axis = turning_axis(self.functional, stationary) or (0.0, 0.0)
        turned = turned_by(self.functional, stationary, axis, _NUDGE)
        other = self.leave_saddles(
            f"{name}, turned",
            self.begin(f"{name}, turned", self.space.field(turned.u)),
            self._follow_user,
        )
        better = (
            other.descent.stop is Stop.TOLERANCE and other.descent.point.energy < stationary.energy
        )
        return other if better else found

    def leave_saddles(
        self, name: str, point: Point, converge: Callable[[str, Point], Descent]
    ) -> Minimum:
        """Converge and check E″. Under `auto`, leave each saddle along its negative direction."""
        for escapes_left in reversed(range(_MOST_ESCAPES + 1)):
            descent = converge(name, point)
            seconds = self._monitor.seconds
            if descent.stop is not Stop.TOLERANCE:
                return Minimum(descent, Stability(Verdict.UNCHECKED), seconds)
            try:
                stability = check_stability(self.functional, descent.point, self.hessian.solver)
            except SolverError as error:
                stability = Stability(Verdict.UNCHECKED, failure=str(error))
            if stability.verdict is not Verdict.SADDLE or self._settings.method != "auto":
                return Minimum(descent, stability, seconds)
            if escapes_left:
                point = self._escape(name, descent.point, stability.softest)
        return Minimum(replace(descent, stop=Stop.SADDLE), stability, seconds)

    def _escape(self, name: str, saddle: Point, direction: np.ndarray) -> Point:
        lines = [Line(self.functional, saddle, sign * direction) for sign in (1, -1)]
        line = min(lines, key=lambda line: line.change(line.optimal_step()))
        point = line.point(line.optimal_step())
        # The residual is still small here, so no tolerance can end the first steps.
        taken = self.steps_taken(name)
        point = self.run(name, point, self.wander, 0.0, taken + 20).point
        return self.run(
            name, point, self.wander, SETTLED * self.functional.scale(point), taken + 200
        ).point
