"""Two runs on finite elements. The fine one has shorter steps, and a finer space if it may.

The mesh cannot grow, but the pair tells when it should. Collective.
"""

import math
from collections.abc import Iterator
from copy import deepcopy

import numpy as np

from gpfem.adapt.quadrature_error import missed_by_quadrature
from gpfem.analysis.observables import peak_density
from gpfem.analysis.vortices.census import vortices_of_each
from gpfem.analysis.wall import examine_wall
from gpfem.dynamics.elements.first_runs import Going, first_runs
from gpfem.dynamics.elements.gauss import StepFailure
from gpfem.dynamics.elements.resolution import Resolution, change_per_node
from gpfem.dynamics.elements.run import ElementRun
from gpfem.dynamics.progress import WALL_GROWTH, ElementRecord, Snapshots, Trouble
from gpfem.dynamics.runs import Delivered, InitialValueProblem
from gpfem.dynamics.samples import Samples
from gpfem.energy.invariance import nodes_by_mass
from gpfem.linalg.mpi import joined, total
from gpfem.spaces.state import State

# The coarse step, in periods of the frequency that the state's depth sets: six to a period.
# Too long a step costs another attempt, and too short a one wastes work.
_STEP_IN_PERIODS = 0.16
# That step is for this accuracy, and goes like the sixth root of any other, as the order is 6.
_ACCURACY_OF_STEP = 1e-4
# The fine run takes so many times the steps, which divides their error by 1.5⁶ = 11.
_SHORTER_STEPS = 1.5
# An attempt whose tolerances are lower by this factor takes the next finer spaces, and twice the
# steps. A smooth state would need fewer, but a rough one more.
_TIGHTENING_PER_LEVEL = 8.0
# The estimate over the runs' distance. A state that is not smooth, as after any change at a wall,
# has waves that both runs miss.
_MARGIN = 2.0
# The runs are compared at least so often, which bounds the age of a checkpoint.
_FEWEST_COMPARISONS = 8
# An interval in which a step fails is halved at most so often.
_MOST_SPLITS = 8
# The part of the accuracy that the iterations of all steps may leave together. It is small, since
# both runs are allowed the same, and so their distance need not show it.
_ITERATION_SHARE = 1e-3
# Round-off can keep a step's iteration from going much below this.
_LEAST_ITERATION_ERROR = 1e-12
# A wall that costs less than this is not reached, since a tail near 0 grows by any factor.
_NOTICEABLE_COST = 1e-6
# What a loss has left below this mass is too faint to be warned of.
_NOTICEABLE_MASS = 1e-6
# A mesh of degree 1 is outgrown when a wave turns by so many radians from node to node,
_MOST_CHANGE_AT_DEGREE_1 = 0.4
# and the limit tends to this as the degree rises, since high degrees need fewer nodes to a wave.
_MOST_CHANGE_AT_HIGH_DEGREE = 0.9
# The change must also have grown by this factor, so that a mesh that was coarse for the source
# already is not taken for one that the motion has outgrown.
_CHANGE_GROWTH = 1.2
# An L² error from the start or from V's quadrature that gets a warning. It is large, since the
# mesh may be one that the user chose to be coarse.
_GROSS_ERROR = 1e-2


class ElementPair:
    """A `Pair` on the source's mesh. `accuracy` is what this attempt aims at."""

    def __init__(
        self,
        ivp: InitialValueProblem,
        accuracy: float,
        record: ElementRecord,
        coarse: Going,
        fine: Going,
    ) -> None:
        self._ivp, self._accuracy = ivp, accuracy
        self.record = record
        (self._coarse, self._coarse_u), (self._fine, self._u) = coarse, fine

    @staticmethod
    def started(ivp: InitialValueProblem, accuracy: float) -> "ElementPair":
        """The pair at t = 0, on spaces that hold the first state if any can."""
        assert ivp.start.source is not None
        ivp.require_positive_kinetic_energy(ivp.start.source.mesh.points)
        first = first_runs(ivp, ivp.start.source, accuracy, _level(ivp, accuracy))
        run, u = first.fine
        point = run.energy.point(u)
        period = 2 * np.pi / (ivp.equation.to_user * point.depth)
        record = ElementRecord(
            base_step=_STEP_IN_PERIODS
            * period
            * (ivp.evolution.accuracy / _ACCURACY_OF_STEP) ** (1 / 6),
            first_wall_cost=_wall_cost(run, u),
            first_change_per_node=change_per_node(run.space.state(point.u)),
            correction=first.source.correction,
            first_residual=first.source.residual,
            roughness=first.roughness,
        )
        if _MARGIN * first.roughness > accuracy:
            record.note(Trouble.ROUGH_START, 0.0)
        if ivp.problem.discretization.accuracy is None and first.errors.max() > _GROSS_ERROR:
            record.note(Trouble.OUTGREW_MESH, 0.0)
        pair = ElementPair(ivp, accuracy, record, first.coarse, first.fine)
        pair._enter(0.0)
        return pair

    @staticmethod
    def resumed(ivp: InitialValueProblem, accuracy: float, snapshots: Snapshots) -> "ElementPair":
        """The pair as a checkpoint has it."""

        def going(state: State) -> Going:
            run = ElementRun(ivp, Resolution(state.mesh, state.degree))
            return run, run.space.receive(state)

        record = deepcopy(snapshots.record)
        assert isinstance(record, ElementRecord)
        return ElementPair(ivp, accuracy, record, going(snapshots.coarse), going(snapshots.fine))

    def advance(self, end: float) -> Iterator[None]:
        """Take both runs in equal steps from one comparison to the next."""
        record, until = self.record, self._ivp.evolution.until
        # Each comparison has a step of its own, and the small term keeps round-off from adding one.
        between = max(until / _FEWEST_COMPARISONS, record.base_step)
        parts = max(math.ceil((end - record.time) / between - 1e-9), 1)
        for time in np.linspace(record.time, end, parts + 1)[1:].tolist():
            yield from self._advance_to(time, _MOST_SPLITS)

    def _advance_to(self, time: float, splits_left: int) -> Iterator[None]:
        """Where the steps fail, as in a collapse, compare the runs nearer and nearer to that."""
        record, start = self.record, self.record.time
        count = max(math.ceil((time - start) / record.base_step - 1e-9), 1)
        count *= 2 ** _level(self._ivp, self._accuracy)
        fine_count = math.ceil(_SHORTER_STEPS * count)
        share = _ITERATION_SHARE * self._accuracy * (time - start) / self._ivp.evolution.until
        tolerance = max(share / fine_count, _LEAST_ITERATION_ERROR)
        try:
            u = self._fine.advance(self._u, start, time, fine_count, tolerance)
            if not record.is_lost:
                self._coarse_u = self._coarse.advance(self._coarse_u, start, time, count, tolerance)
        except StepFailure:
            if splits_left == 0:
                raise
            for end in (start + time) / 2, time:
                yield from self._advance_to(end, splits_left - 1)
            return
        # Nothing from here on has a heartbeat, so a checkpoint has both runs at one time.
        self._u = u
        record.steps += fine_count
        self._enter(time)
        yield

    def _enter(self, time: float) -> None:
        """Enter in the record that the runs have reached this time, and what is known there."""
        distance = self._fine.distance(self._u, self._coarse.space.state(self._coarse_u))
        estimate = _MARGIN * max(distance, self.record.roughness)
        self.record.reach(time, distance, estimate, self._ivp.evolution.accuracy)
        self._note_troubles(time)

    def _note_troubles(self, time: float) -> None:
        """Note a cloud that has reached the wall or outgrown the mesh, and a missed field."""
        record, run = self.record, self._fine
        if not run.masses(self._u).sum() > _NOTICEABLE_MASS:
            return
        if _wall_cost(run, self._u) > max(WALL_GROWTH * record.first_wall_cost, _NOTICEABLE_COST):
            record.note(Trouble.REACHED_WALL, time)
        state = run.space.state(run.energy.point(self._u).u)
        span = _MOST_CHANGE_AT_HIGH_DEGREE - _MOST_CHANGE_AT_DEGREE_1
        most_change = _MOST_CHANGE_AT_HIGH_DEGREE - span / state.degree
        if change_per_node(state) > max(most_change, _CHANGE_GROWTH * record.first_change_per_node):
            record.note(Trouble.OUTGREW_MESH, time)
        # The runs' distance shows all but a feature that both miss. A constant field is checked at
        # the start only.
        names = [name for name, f in self._ivp.equation.fields.items() if f.later or time == 0]
        missed = (missed_by_quadrature(run.energy, name, state, time).sum() for name in names)
        if (
            sum(abs(total(self._ivp.comm, one)) for one in missed) * self._ivp.evolution.until
            > _GROSS_ERROR
        ):
            record.note(Trouble.UNRESOLVED_POTENTIAL, time)

    @property
    def _state(self) -> State:
        return self._fine.space.state(self._u)

    @property
    def unknowns(self) -> int:
        return self._fine.space.unknowns

    @property
    def peak_at_nodes(self) -> float:
        return self._state.peak**2

    def masses(self) -> np.ndarray:
        return self._fine.masses(self._u)

    def places(self, count: int) -> np.ndarray:
        run, comm = self._fine, self._ivp.comm
        nodes = nodes_by_mass(run.energy, run.energy.point(self._u).u, max(count, comm.size))
        return joined(comm, run.space.points[nodes])

    def samples(self) -> Samples:
        return self._fine.samples(self._u, self.record.time)

    def observed(self, effort: float) -> np.ndarray:
        return self._fine.observed(self._u, self.record.time, effort)

    def peak_density(self) -> float:
        return peak_density(self._state)

    def vortices(self) -> int:
        return sum(own.count for own in vortices_of_each(self._state))

    def view(self) -> State:
        return self._state

    def delivered(self) -> Delivered:
        return Delivered(self._state)

    def snapshots(self) -> Snapshots:
        coarse = self._coarse.space.state(self._coarse_u)
        return Snapshots(deepcopy(self.record), coarse, self._state)

    def close(self) -> None:
        self._coarse.space.destroy()
        self._fine.space.destroy()


def _level(ivp: InitialValueProblem, accuracy: float) -> int:
    """How many times an attempt at that accuracy refines the spaces and the steps of the first."""
    return math.ceil(math.log(ivp.evolution.accuracy / accuracy, _TIGHTENING_PER_LEVEL) - 1e-9)


def _wall_cost(run: ElementRun, u: np.ndarray) -> float:
    """The energy for each atom that the wall adds to that of u."""
    point = run.energy.point(u)
    return sum(
        wall.cost for wall in examine_wall(run.energy.equation, point, run.space.state(point.u))
    )
