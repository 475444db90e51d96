"""Running methods on one space, each run as a named stage of the journal."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.errors import InputError
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import largest
from gpfem.methods.distance import Reference
from gpfem.methods.journal import Monitor, Record, Stage
from gpfem.methods.metrics import ShiftedHessian
from gpfem.methods.stopping import Descent, Steps, default_tolerance, descend
from gpfem.problem.spec import PointFunction, SolverSettings
from gpfem.spaces.state import State

type Start = PointFunction | State
type Method = Callable[["Stages", Point], Steps]


class Stages:
    def __init__(
        self,
        energy: Energy,
        settings: SolverSettings,
        monitor: Monitor,
        reference: State | None = None,
        accuracy: float | None = None,
    ) -> None:
        self.energy, self.space, self.settings = energy, energy.space, settings
        self.monitor, self.accuracy = monitor, accuracy
        self.reference = Reference(energy, reference) if reference else None
        self.relaxed_tolerance = 0.0
        """Stands in for a default that is tighter, until the verdict shows it to be too loose."""
        self.spare_accuracy = accuracy or np.inf
        """What the space's own error leaves of the accuracy."""

    @cached_property
    def hessian(self) -> ShiftedHessian:
        """Shared by the stages, so that its set-up is paid for once."""
        return ShiftedHessian(self.energy)

    def tolerance(self, point: Point) -> float:
        if self.settings.tolerance is not None:
            return self.settings.tolerance / self.energy.equation.to_user
        return max(default_tolerance(self.energy, point, self.accuracy), self.relaxed_tolerance)

    def tighten(self, point: Point, factor: float) -> None:
        tighter = factor * min(self.relaxed_tolerance, point.residual_norm)
        self.relaxed_tolerance = tighter * (
            tighter > default_tolerance(self.energy, point, self.accuracy)
        )

    def begin(self, name: str, start: Start) -> Point:
        """The stage's first point: where the journal left it, or else the start."""
        stored, space = self.monitor.journal.stages.get(name), self.space
        source = stored.state if stored and stored.state else start
        u = space.receive(source) if isinstance(source, State) else space.interpolate(source)
        sizes = largest(space.comm, np.abs(space.values(u)), axis=1)
        if (sizes.min() if self.energy.equation.rabi is None else sizes.max()) < 1e-300:
            raise InputError("solver.initial: the starting state is zero at every node of the mesh")
        return self.energy.point(u / sizes.max())

    def steps_taken(self, name: str) -> int:
        """By that stage so far, or −1 if it has not begun."""
        stages = self.monitor.journal.stages
        return stages[name].iterations if name in stages else -1

    def run(
        self, name: str, point: Point, method: Method, tolerance: float, limit: float = np.inf
    ) -> Descent:
        """Descend as the stage `name`, within `limit` steps and the user's max_iterations."""
        monitor, taken = self.monitor, self.steps_taken(name)

        def note() -> None:
            monitor.journal.put(name, Stage(point.energy, taken, self.space.state(point.u)))

        def observe(reached: Point, step: float) -> None:
            nonlocal taken, point
            taken, point = taken + 1, reached
            monitor.append(self._record(name, point, step))
            monitor.checkpoint(note)

        with heartbeat.listening(partial(monitor.listen, update_journal=note)):
            if taken < 0:
                observe(point, 0.0)
            allowed = int(min(self.settings.max_iterations, limit) - taken)
            descent = descend(self.energy, point, method(self, point), tolerance, allowed, observe)
        note()
        return descent

    def _record(self, name: str, point: Point, step: float) -> Record:
        to_user = self.energy.equation.to_user
        return Record(
            iteration=0,
            energy=point.energy,
            chemical_potential=to_user * point.eigenvalue,
            residual=to_user * point.residual_norm,
            step=step,
            unknowns=self.space.unknowns,
            seconds=self.monitor.seconds,
            stage=name,
            distance=self.reference.distance(point.u) if self.reference else np.nan,
        )
