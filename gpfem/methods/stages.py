"""Running methods on one space, each run as a named stage of the journal."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from gpfem.energy.energy import Energy, NotFinite
from gpfem.energy.manifold import Point
from gpfem.errors import InputError
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import largest
from gpfem.methods.distance import Reference
from gpfem.methods.journal import Monitor, Record, Stage
from gpfem.methods.metrics import ShiftedHessian
from gpfem.methods.stage_names import StageName
from gpfem.methods.stopping import Descent, Steps, descend
from gpfem.problem.field import PointFunction
from gpfem.problem.spec import SolverSettings
from gpfem.spaces.state import State

type Start = PointFunction | State
type Method = Callable[[Point], Steps]
"""Gives the iterates that set out from a point."""

# The power to which a start that is too dense is raised. So many times widen a Gaussian sixfold.
_FLATTENING = 0.7
_MOST_FLATTENINGS = 10


class Stages:
    """Runs descents of one energy, and records them in the monitor's journal. Collective.

    The history holds each iterate's distance from `reference`, if that is given. A `hessian` is
    given in order to share it with other `Stages` of the same energy.
    """

    def __init__(
        self,
        energy: Energy,
        settings: SolverSettings,
        monitor: Monitor,
        reference: State | None = None,
        hessian: ShiftedHessian | None = None,
    ) -> None:
        self.energy = energy
        self.space = energy.space
        self.settings = settings
        self.journal = monitor.journal
        self.reference = Reference(energy, reference) if reference else None
        self._monitor = monitor
        self._hessian = hessian

    @property
    def hessian(self) -> ShiftedHessian:
        """The preconditioner that all stages share. It is set up once, when it is first needed."""
        if self._hessian is None:
            self._hessian = ShiftedHessian(self.energy)
        return self._hessian

    def close(self) -> None:
        """Free the preconditioner ahead of the space, once the last stage has run."""
        if self._hessian is not None:
            self._hessian.solver.close()

    def begin(self, name: StageName, start: Start) -> Point:
        """The stage's first point: where the journal left it, or else the start."""
        space = self.space
        if name in self.journal and not self.journal.is_forgotten(name):
            start = self.journal.state(name)
        u = space.receive(start) if isinstance(start, State) else space.interpolate(start)
        if not self.energy.manifold.can_normalise(u):
            where = "" if space.components == 1 else ", in components that must hold atoms"
            raise InputError(
                f"solver.initial: the starting state is zero at every node of the mesh{where}"
            )
        # Scaled first, lest its square overflow or underflow.
        return self._within_range(u / largest(space.comm, np.abs(space.values(u))))

    def _within_range(self, u: np.ndarray) -> Point:
        """The start, flattened as far as a term such as log(1 − n) needs to have a value."""
        for _ in range(_MOST_FLATTENINGS):
            with suppress(NotFinite):
                return self.energy.point(u)
            values = self.space.values(u)
            u = self.space.from_values(np.sign(values) * np.abs(values) ** _FLATTENING)
        return self.energy.point(u)

    def steps_taken(self, name: StageName) -> int:
        """How many steps the stage has taken so far, in this run and those that it resumes."""
        return self.journal[name].iterations if name in self.journal else 0

    def run(
        self, name: StageName, point: Point, method: Method, tolerance: float, limit: float = np.inf
    ) -> Descent:
        """Descend from `point` as the stage `name`, until the residual meets the tolerance.

        `limit` and the user's max_iterations bound the stage's steps, its earlier ones included.
        """
        monitor = self._monitor
        taken = self.steps_taken(name)

        def update_journal() -> None:
            self.journal.put(name, Stage(point.energy, taken, self.space.state(point.u)))

        def record(step: float) -> None:
            monitor.append(self._history_row(name, point, step))
            monitor.checkpoint(update_journal)

        def observe(reached: Point, step: float) -> None:
            nonlocal point, taken
            point = reached
            taken += 1
            record(step)

        with heartbeat.listening(partial(monitor.listen, update_journal=update_journal)):
            if name not in self.journal:
                record(step=0.0)
            allowed = int(min(self.settings.max_iterations, limit) - taken)
            descent = descend(self.energy, point, method(point), tolerance, allowed, observe)
        point = descent.point
        update_journal()
        return descent

    def _history_row(self, name: StageName, point: Point, step: float) -> Record:
        """The row for an iterate, in the user's convention. The monitor will number it."""
        to_user = self.energy.equation.to_user
        return Record(
            iteration=0,
            energy=point.energy,
            chemical_potential=to_user * point.eigenvalue,
            residual=to_user * point.residual_norm,
            step=step,
            unknowns=self.space.stored_unknowns,
            seconds=self._monitor.seconds,
            stage=str(name),
            distance=self.reference.distance(point.u) if self.reference else np.nan,
        )
