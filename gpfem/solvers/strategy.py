"""From a problem to its ground state: search on a coarse space, refine, polish, check."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

from mpi4py import MPI

import numpy as np

from gpfem.analysis.stability import Stability
from gpfem.analysis.wall import examine_wall
from gpfem.fem.capacity import capacity
from gpfem.fem.functional import Functional, Point
from gpfem.fem.parallel import release
from gpfem.fem.partition import Partition, distribute
from gpfem.fem.space import Space
from gpfem.meshing.cells import Cells
from gpfem.meshing.field import Field
from gpfem.problem.spec import FreeSpace, Problem
from gpfem.solvers.descent import Stop
from gpfem.solvers.error_estimate import SAFETY, Estimate, estimate_error, richer_degree
from gpfem.solvers.journal import Monitor
from gpfem.solvers.layouts import GridLayout, Layout
from gpfem.solvers.minimiser import Minimiser, Minimum, Start
from gpfem.solvers.planning import Planner
from gpfem.solvers.search import Search
from gpfem.solvers.starts import Starts

# Above this many unknowns the ranks share the search's space rather than its starts.
_LARGEST_PRIVATE_SPACE = 120_000
# On a fixed mesh the error is estimated as a courtesy, while that is cheap.
_LARGEST_COURTESY_ESTIMATE = 100_000


@dataclass(frozen=True)
class Inputs:
    """What a problem refers to outside itself, loaded."""

    mesh: Cells | Partition | None = None
    initial: Field | None = None
    reference: Field | None = None
    neighbours: Sequence[Field] = ()
    """States of nearby problems, to try beside the usual starts."""
    fresh_starts: bool = True
    """False tries the neighbours alone."""

    @property
    def cells(self) -> Cells | None:
        return self.mesh.cells if isinstance(self.mesh, Partition) else self.mesh


@dataclass(frozen=True)
class Outcome:
    functional: Functional
    point: Point
    field: Field
    residual: float
    tolerance: float
    stop: Stop
    stability: Stability
    minima: list[float]
    estimate: float | None
    starts: int
    seconds: float


@dataclass(frozen=True)
class Candidate:
    energy: float
    field: Field


def distinct(candidates: Sequence[Candidate], resolution: float) -> list[Candidate]:
    """Lowest first, without those that lie within `resolution` of the one before."""
    kept: list[Candidate] = []
    for candidate in sorted(candidates, key=lambda candidate: candidate.energy):
        if not kept or candidate.energy - kept[-1].energy > resolution:
            kept.append(candidate)
    return kept


def find_ground_state(problem: Problem, inputs: Inputs, monitor: Monitor) -> Outcome:
    return _Strategy(problem, inputs, monitor).run()


class _Strategy:
    def __init__(self, problem: Problem, inputs: Inputs, monitor: Monitor) -> None:
        self.problem, self.inputs, self.monitor, self.comm = problem, inputs, monitor, monitor.comm
        self.settings, self.accuracy = problem.solver, problem.resolution.accuracy
        self.planner = Planner(problem, inputs.cells, capacity(self.comm))
        self.starts = 1

    def run(self) -> Outcome:
        layout = self.planner.first()
        states = self._search(layout)
        for level in count(1):
            outcome, finer, states = self._on_level(f"level {level}", layout, states)
            if outcome is not None:
                return outcome
            assert finer is not None
            layout = finer
            release(self.comm)
        raise AssertionError

    def _functional(self, layout: Layout, comm: MPI.Comm) -> Functional:
        own = self.inputs.mesh
        if isinstance(own, Partition) and comm is self.comm and layout.cells is own.cells:
            partition = own
        else:
            partition = distribute(layout.cells, comm)
        return Functional(self.problem.equation, Space(partition, layout.degree))

    def _search(self, first: Layout) -> list[Start]:
        """The states to begin the first level with."""
        settings, equation = self.settings, self.problem.equation
        starts = Starts(equation, self.planner.cloud, settings.seed)
        initial = self.inputs.initial or settings.initial
        start = starts.named(initial) if isinstance(initial, str) else initial
        assert callable(start) or isinstance(start, Field)
        if settings.method != "auto":
            return [self.inputs.neighbours[0] if self.inputs.neighbours else start]
        given = [start] * self.inputs.fresh_starts + list(self.inputs.neighbours)
        if self.inputs.fresh_starts:
            self.starts = settings.starts or (
                1 if isinstance(start, Field) else starts.default_number
            )
        # At rest nothing wanders, and a first level chosen by gpfem is coarse enough itself.
        easy = equation.omega == 0 and (self.accuracy is not None or self.problem.dimension == 1)
        if self.starts == 1 and (easy or (isinstance(start, Field) and given == [start])):
            return given[:1]
        coarse = self.planner.coarse()
        if coarse.unknowns > (0.6 if self.accuracy is None else 1) * first.unknowns:
            coarse = first
        alone = coarse.unknowns <= _LARGEST_PRIVATE_SPACE
        search = Search(partial(self._functional, coarse), alone, settings, self.monitor)
        found = search.run(given, starts, self.starts - 1)
        del search
        release(self.comm)
        return list(found)

    def _on_level(
        self, name: str, layout: Layout, states: Sequence[Start]
    ) -> tuple[Outcome | None, Layout | None, list[Start]]:
        """Either the outcome, or a finer layout and the states to take there."""
        functional = self._functional(layout, self.comm)
        minimiser = Minimiser(
            functional, self.settings, self.monitor, self.inputs.reference, self.accuracy
        )
        rivals: list[Candidate] = []
        best, estimate = states[0], None
        if self.settings.method == "auto" and (len(states) > 1 or self.accuracy is not None):
            point, best, rivals = self._compare(name, minimiser, states)
            if self.accuracy is not None:
                estimate, finer = self._assess(layout, functional, point, best)
                if finer is not None:
                    return None, finer, [best, *(rival.field for rival in rivals)]

        minimum = minimiser.find_minimum(name, minimiser.begin(name, best), minimiser.follow_user)
        point, stop = minimum.descent.point, minimum.descent.stop
        field = functional.space.field(point.u)
        tolerance = minimiser.tolerance(point)
        del minimiser
        if stop is Stop.TOLERANCE and (estimate is None or minimum.escapes):
            estimate, finer = self._assess(layout, functional, point, field)
            if finer is not None:
                return None, finer, [field, *(rival.field for rival in rivals)]
        if stop is not Stop.TOLERANCE:
            estimate = None
        elif self.accuracy is not None and estimate is not None and estimate.error > self.accuracy:
            stop = Stop.ROUND_OFF if self.accuracy < 2 * estimate.round_off else Stop.MAX_UNKNOWNS
        outcome = Outcome(
            functional,
            point,
            field,
            minimum.descent.residual,
            tolerance,
            stop,
            minimum.stability,
            self._minima(minimum, field, rivals),
            None if estimate is None else estimate.error,
            self.starts,
            minimum.seconds,
        )
        return outcome, None, []

    def _compare(
        self, name: str, minimiser: Minimiser, states: Sequence[Start]
    ) -> tuple[Point, Field, list[Candidate]]:
        """Relax every state until its energy is known. Return the lowest, and the other minima."""
        relaxed = {}
        for number, state in enumerate(states, 1):
            stage = f"{name}, candidate {number}"
            fall = self._resolution if number > 1 else -np.inf
            relaxed[stage] = minimiser.relax(stage, minimiser.begin(stage, state), fall)
        energies = np.array([descent.point.energy for descent in relaxed.values()])
        # Ties go to the earlier one, so that round-off does not choose.
        place = int(np.argmax(energies <= energies.min() + 0.1 * self._resolution))
        winner = list(relaxed)[place]
        point = relaxed.pop(winner).point
        if place:
            point = minimiser.relax(winner, point).point
        best = Candidate(point.energy, minimiser.space.field(point.u))
        rivals = [
            Candidate(descent.point.energy, minimiser.space.field(descent.point.u))
            for descent in relaxed.values()
            if descent.stop is Stop.TOLERANCE and descent.point.energy > point.energy
        ]
        return point, best.field, distinct([best, *rivals], self._resolution)[1:]

    @property
    def _resolution(self) -> float:
        """Energies closer than this belong to one minimum, perhaps turned."""
        return max(self.accuracy or 0, 1e-7 * self.planner.cloud.depth)

    def _minima(self, minimum: Minimum, field: Field, rivals: list[Candidate]) -> list[float]:
        if minimum.stability.verdict.endswith("minimum"):
            rivals = [Candidate(minimum.descent.point.energy, field), *rivals]
            return [candidate.energy for candidate in distinct(rivals, self._resolution)]
        return []

    def _assess(
        self, layout: Layout, functional: Functional, point: Point, field: Field
    ) -> tuple[Estimate | None, Layout | None]:
        """The error, and a better layout if one is needed and allowed."""
        dimension = self.problem.dimension
        growth = (richer_degree(layout.degree, dimension) / layout.degree) ** dimension
        if self.accuracy is None and growth * layout.unknowns > _LARGEST_COURTESY_ESTIMATE:
            return None, None
        estimate = estimate_error(functional, point, field, layout.truer_cells)
        of_mesh, of_wall = estimate.error, 0.0
        if isinstance(self.problem.domain, FreeSpace):
            of_wall = SAFETY * float(examine_wall(functional, point, field).cost.sum())
            estimate = replace(estimate, error=of_mesh + of_wall)
        if self.accuracy is None or estimate.error <= (
            goal := max(self.accuracy, 3 * estimate.round_off)
        ):
            return estimate, None
        reduction = 0.4 * goal / of_mesh
        for _ in range(8):
            finer = layout.refined(estimate.indicators, reduction) if reduction < 0.8 else layout
            if of_wall > 0.3 * goal and isinstance(finer, GridLayout):
                finer = finer.widened()
            if finer.unknowns <= layout.unknowns:
                break
            if self.planner.allows(finer):
                return estimate, finer
            reduction = np.sqrt(max(reduction, 1e-4))
        return estimate, None
