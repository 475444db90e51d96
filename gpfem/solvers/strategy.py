"""From a problem to its ground state: search on a coarse space, refine, polish, check."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

from gpfem.analysis.stability import Stability, Verdict
from gpfem.fem.capacity import capacity
from gpfem.fem.functional import Functional, Point
from gpfem.fem.parallel import release
from gpfem.fem.partition import Partition, distribute
from gpfem.fem.space import Space
from gpfem.meshing.cells import Cells
from gpfem.meshing.field import Field
from gpfem.problem.spec import Problem
from gpfem.solvers.descent import Stop
from gpfem.solvers.journal import Monitor
from gpfem.solvers.layouts import Layout
from gpfem.solvers.minimiser import Minimiser, Start
from gpfem.solvers.planning import Planner
from gpfem.solvers.ranking import Candidate, distinct, rank
from gpfem.solvers.refinement import Assessment, assess
from gpfem.solvers.search import Search
from gpfem.solvers.starts import Starts

# Above this many unknowns the ranks share the search's space rather than its starts.
_LARGEST_PRIVATE_SPACE = 120_000


@dataclass(frozen=True)
class Inputs:
    """What a problem refers to outside itself, loaded."""

    mesh: Cells | Partition | None = None
    initial: Field | None = None
    reference: Field | None = None
    neighbour: Field | None = None
    """The state of a nearby problem, to try beside the usual starts."""
    fresh_starts: bool = True
    """False tries the neighbour alone."""

    notes: Sequence[str] = ()
    """Warnings about them."""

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
class _Level:
    """A space, and the states to begin with there, the most promising first."""

    layout: Layout
    states: Sequence[Start]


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
        reached: _Level | Outcome = _Level(layout, self._search(layout))
        number = 0
        while isinstance(reached, _Level):
            release(self.comm)
            number += 1
            reached = self._climb(f"level {number}", reached)
        return reached

    def _functional(self, layout: Layout, comm: MPI.Comm) -> Functional:
        own = self.inputs.mesh
        if isinstance(own, Partition) and comm is self.comm and layout.cells is own.cells:
            partition = own
        else:
            partition = distribute(layout.cells, comm)
        return Functional(self.problem.equation, Space(partition, layout.degree))

    def _search(self, first: Layout) -> Sequence[Start]:
        """The states to begin the first level with."""
        settings, inputs = self.settings, self.inputs
        starts = Starts(self.problem.equation, self.planner.cloud, settings.seed)
        initial = inputs.initial or settings.initial
        start = starts.named(initial) if isinstance(initial, str) else initial
        assert callable(start) or isinstance(start, Field)
        given: dict[str, Start] = {"start 1": start} if inputs.fresh_starts else {}
        if inputs.neighbour is not None:
            given["neighbour"] = inputs.neighbour
        if settings.method != "auto":
            return [next(iter(given.values()))]
        continued = isinstance(start, Field)
        if inputs.fresh_starts:
            self.starts = settings.starts or (1 if continued else starts.default_number)
        # At rest nothing wanders, and a first level that gpfem chose is coarse enough itself.
        at_rest = self.problem.equation.omega == 0
        easy = at_rest and (self.accuracy is not None or self.problem.dimension == 1)
        if self.starts == 1 and (easy or (continued and inputs.neighbour is None)):
            return [next(iter(given.values()))]
        coarse = self.planner.coarse()
        if coarse.unknowns > (0.6 if self.accuracy is None else 1) * first.unknowns:
            coarse = first
        alone = coarse.unknowns <= _LARGEST_PRIVATE_SPACE or len(coarse.cells) < self.comm.size
        search = Search(partial(self._functional, coarse), alone, settings, self.monitor)
        return search.run(given, starts, self.starts - 1)

    def _climb(self, name: str, level: _Level) -> _Level | Outcome:
        """Solve on one level. Return the next if this one is not accurate enough."""
        functional, accuracy = self._functional(level.layout, self.comm), self.accuracy
        minimiser = Minimiser(
            functional, self.settings, self.monitor, self.inputs.reference, accuracy
        )
        # Energies closer than this belong to one minimum, perhaps turned.
        resolution = max(accuracy or 0, 1e-7 * self.planner.cloud.depth)
        best, assessment = level.states[0], None
        rivals: list[Candidate] = []

        def assessed(point: Point) -> Assessment:
            return assess(self.planner, level.layout, functional, point)

        def next_level(finer: Layout, *states: Start | None) -> _Level:
            return _Level(finer, [*filter(None, states), *(rival.field for rival in rivals)])

        if self.settings.method == "auto" and (len(level.states) > 1 or accuracy is not None):
            descent, rivals = rank(minimiser, name, level.states, resolution)
            best = functional.space.field(descent.point.u)
            # Only a level that will be the last is worth polishing and checking.
            if accuracy is not None and descent.stop in (Stop.TOLERANCE, Stop.FLAT):
                assessment = assessed(descent.point)
                if assessment.finer is not None:
                    return next_level(assessment.finer, best, assessment.challenger)

        minimum = minimiser.find_minimum(name, minimiser.begin(name, best))
        point, stop, error = minimum.descent.point, minimum.descent.stop, None
        field, tolerance = functional.space.field(point.u), minimiser.tolerance(point)
        del minimiser
        if stop is Stop.TOLERANCE:
            if assessment is None or assessment.energy - point.energy > resolution:
                assessment = assessed(point)
            if assessment.finer is not None:
                return next_level(assessment.finer, assessment.challenger or field)
            stop, error = assessment.stop, assessment.error
        minima = []
        if minimum.stability.verdict in (Verdict.MINIMUM, Verdict.DEGENERATE_MINIMUM):
            minima = [
                found.energy
                for found in distinct([Candidate(point.energy, field), *rivals], resolution)
            ]
        return Outcome(
            functional=functional,
            point=point,
            field=field,
            residual=minimum.descent.residual,
            tolerance=tolerance,
            stop=stop,
            stability=minimum.stability,
            minima=minima,
            estimate=error,
            starts=self.starts,
            seconds=minimum.seconds,
        )
