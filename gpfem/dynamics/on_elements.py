"""A run on the stored mesh, for any domain. It cannot grow, but tells when it should."""

import math

import numpy as np

from gpfem.adapt.quadrature_error import missed_by_quadrature
from gpfem.analysis.wall import examine_wall
from gpfem.dynamics.first_state import imprinted, minimised_again
from gpfem.dynamics.gauss import Gauss
from gpfem.dynamics.progress import ElementRecord, Trouble
from gpfem.dynamics.runs import InitialValueProblem
from gpfem.energy.energy import Energy
from gpfem.linalg.mpi import on_each, total
from gpfem.problem.field import PointFunction
from gpfem.spaces.choice import space_for_solves
from gpfem.spaces.quadrature import Quadrature
from gpfem.spaces.space import Space
from gpfem.spaces.state import State

# The step at level 0, in periods of the frequency that the state's depth sets: six to a period.
# Too long a step costs another attempt at a higher level, and too short a one wastes work.
_STEP_IN_PERIODS = 0.16
# That step is for this accuracy, and goes like the sixth root of any other, as the order is 6.
_ACCURACY_OF_STEP = 1e-4
# Each level shortens the step by this, which divides its error by 1.5⁶ = 11.
_SHORTENING_PER_LEVEL = 1.5
# Each level raises the degree by 1, up to this, since a cell's matrix is dense and soon costly.
_HIGHEST_DEGREE = 12
# The residual of the source's new minimum, over the accuracy, so that its error counts for little.
_RESIDUAL_SHARE = 0.01
# The part of the accuracy that the iterations of all steps may leave together. It is small, since
# both runs are allowed the same, and so their distance need not show it.
_ITERATION_SHARE = 1e-3
# Round-off can keep a step's iteration from going much below this.
_LEAST_ITERATION_ERROR = 1e-12
# The cloud has reached the wall when the wall's cost has grown by this factor. Growth is the test,
# since a cloud that fills its box touches the wall from the start.
_WALL_GROWTH = 100
# The cost must also exceed this, since a tail that starts near 0 grows by any factor.
_NOTICEABLE_COST = 1e-6
# A mesh of degree 1 is outgrown when a wave turns by so many radians from node to node,
_MOST_CHANGE_AT_DEGREE_1 = 0.4
# and the limit tends to this as the degree rises, since high degrees need fewer nodes to a wave.
_MOST_CHANGE_AT_HIGH_DEGREE = 0.9
# The change must also have grown by this factor, so that a mesh that was coarse for the source
# already is not taken for one that the motion has outgrown.
_CHANGE_GROWTH = 1.2
# An L² error from the imprint or from V's quadrature that gets a warning. It is large, since the
# mesh may be one that the user chose to be coarse.
_GROSS_ERROR = 1e-2
# Each size of step keeps three factorisations in memory. All are freed when there are more sizes.
_MOST_STEP_SIZES = 3


class ElementRun:
    """A `Run` by Gauss collocation, on the source's mesh and with fixed steps. Collective."""

    def __init__(
        self, ivp: InitialValueProblem, level: int, state: State, record: ElementRecord | None
    ) -> None:
        """With a record, the run goes on from `state`. With None it imprints that and begins."""
        self._ivp = ivp
        self._level = level
        self.space = _space_at(ivp, level)
        self.energy = Energy(ivp.problem.equation, self.space)
        u = self.space.receive(state)
        point = self.energy.point(u if record else imprinted(ivp, self.space, u))
        self.u = point.u
        self.record = record or self._first_record(u, point.depth)
        self._multipliers = point.multipliers
        self._step_sizes: set[float] = set()
        self._gauss = Gauss(self.energy, self._multipliers)

    @staticmethod
    def first_pair(ivp: InitialValueProblem, level: int) -> tuple["ElementRun", "ElementRun"]:
        """The coarse run at `level` and the fine run a level higher, at t = 0."""
        state = ivp.source
        residual = None
        if ivp.source_equation:
            with _space_at(ivp, level + 1) as space:
                u, residual = minimised_again(
                    ivp.source_equation, space, space.receive(state), _RESIDUAL_SHARE * ivp.accuracy
                )
                state = space.state(u)
        coarse = ElementRun(ivp, level, state, None)
        fine = ElementRun(ivp, level + 1, state, None)
        # Their steps then differ by the level alone.
        fine.record.base_step = coarse.record.base_step
        fine.record.first_residual = residual
        return coarse, fine

    def _first_record(self, before_imprint: np.ndarray, depth: float) -> ElementRecord:
        """The record at t = 0, when u is the first state and has that depth."""
        ivp = self._ivp
        period = 2 * np.pi / (ivp.problem.equation.to_user * depth)
        state = self.space.state(self.u)
        record = ElementRecord(
            base_step=_STEP_IN_PERIODS * period * (ivp.accuracy / _ACCURACY_OF_STEP) ** (1 / 6),
            first_wall_cost=self._wall_cost(state),
            first_change_per_node=_change_per_node(state),
        )
        if ivp.imprint is not None:
            error = _error_of_imprint(ivp.imprint, self.space.state(before_imprint), state)
            if error > _GROSS_ERROR:
                record.note(Trouble.OUTGREW_MESH, 0.0)
        return record

    @property
    def can_be_finer(self) -> bool:
        """False once the state has outgrown the mesh, which no level refines."""
        return Trouble.OUTGREW_MESH not in self.record.troubles

    def resolve_potential(self, time: float) -> float:
        """Note a trouble if the quadrature grossly misses V at that time, and return 0.

        Nothing is added to the estimate, since the runs' distance shows all but a feature that
        both miss.
        """
        energy = self.energy
        state = self.space.state(self.u)
        missed = 0.0
        for name, field in energy.equation.fields.items():
            # A constant field is checked at the start only.
            if field.later or time == 0:
                by_cell = missed_by_quadrature(energy, name, state, time)
                missed += abs(total(state.mesh.comm, by_cell.sum()))
        if missed * self._ivp.until > _GROSS_ERROR:
            self.record.note(Trouble.UNRESOLVED_POTENTIAL, time)
        return 0.0

    def advance(self, start: float, end: float) -> None:
        """Take u from `start` to `end` in equal steps, and then look for troubles."""
        ivp = self._ivp
        count_at_level_0 = math.ceil((end - start) / self.record.base_step)
        count = math.ceil(count_at_level_0 * _SHORTENING_PER_LEVEL**self._level)
        step = (end - start) / count
        self._limit_factorisations(step)
        tolerance = max(_ITERATION_SHARE * ivp.accuracy * step / ivp.until, _LEAST_ITERATION_ERROR)
        self.u = self._gauss.advance(self.u, start, step, count, tolerance)
        self.record.steps += count
        self._note_troubles(end)

    def _limit_factorisations(self, step: float) -> None:
        """Free the factorisations of the earlier sizes of step, if this one makes too many."""
        # Steps that differ only by round-off count as one size.
        size = float(f"{step:.10g}")
        self._step_sizes.add(size)
        if len(self._step_sizes) > _MOST_STEP_SIZES:
            self.space.destroy()
            self.energy = Energy(self._ivp.problem.equation, self.space)
            self._gauss = Gauss(self.energy, self._multipliers)
            self._step_sizes = {size}

    def _note_troubles(self, time: float) -> None:
        """Note whether the cloud has reached the wall, or its waves have outgrown the mesh."""
        record = self.record
        state = self.space.state(self.u)
        if self._wall_cost(state) > max(_WALL_GROWTH * record.first_wall_cost, _NOTICEABLE_COST):
            record.note(Trouble.REACHED_WALL, time)
        span = _MOST_CHANGE_AT_HIGH_DEGREE - _MOST_CHANGE_AT_DEGREE_1
        most_change = _MOST_CHANGE_AT_HIGH_DEGREE - span / self.space.degree
        if _change_per_node(state) > max(
            most_change, _CHANGE_GROWTH * record.first_change_per_node
        ):
            record.note(Trouble.OUTGREW_MESH, time)

    def _wall_cost(self, state: State) -> float:
        """The energy that the wall adds to that of u, which `state` holds too."""
        walls = examine_wall(self.energy.equation, self.energy.point(self.u), state)
        return sum(wall.cost for wall in walls)

    def vector_for(self, other: "ElementRun") -> np.ndarray:
        """The current state, as a vector of the other run's space."""
        return other.space.receive(self.space.state(self.u))

    def as_elements(self, error: float) -> State:
        """The current state, which is a finite-element function already and so has no error."""
        return self.space.state(self.u)

    def close(self) -> None:
        self.space.destroy()


def _change_per_node(state: State) -> float:
    """The rms change of a normalised state from one node to the next: a plane wave's radians."""
    mesh = state.mesh
    rule = Quadrature(mesh, 2 * state.degree)
    integral = 0.0
    for batch in rule.batches:
        for axis in range(mesh.dimension):
            # The derivative along an axis of the reference cell, which `degree` nodes span.
            derivatives = state.on_cells(rule.reference, batch, axis + 1)
            weights = np.broadcast_to(rule.weights(batch), derivatives.shape)
            integral += np.vdot(abs(derivatives) ** 2, weights)
    return float(np.sqrt(total(mesh.comm, integral)) / state.degree)


def _error_of_imprint(imprint: PointFunction, before: State, after: State) -> float:
    """The L² distance of `after` from the exact product of `imprint` and `before`.

    Each component of both is normalised, and the largest distance is returned. Collective.
    """
    mesh = after.mesh
    rule = Quadrature(mesh, 2 * after.degree + 2)

    def inner_products(batch: slice) -> list[np.ndarray]:
        held = after.on_cells(rule.reference, batch)
        factors = imprint(rule.points(batch).reshape(-1, mesh.dimension)).reshape(held.shape)
        exact = factors * before.on_cells(rule.reference, batch)
        pairs = (exact, held), (exact, exact), (held, held)
        return [(a.conj() * b * rule.weights(batch)).real.sum(axis=(1, 2)) for a, b in pairs]

    own = on_each(mesh.comm, lambda: np.sum([inner_products(b) for b in rule.batches], axis=0))
    overlaps, exact_squares, held_squares = total(mesh.comm, own)
    norms = np.sqrt(exact_squares * held_squares)
    # A component that vanishes has no error.
    cosines = np.divide(overlaps, norms, out=np.ones(len(norms)), where=norms > 0)
    return float(np.sqrt(2 * abs(1 - cosines).max()))


def _space_at(ivp: InitialValueProblem, level: int) -> Space:
    """The source's space, with its degree raised by the level unless the user fixed the mesh."""
    source, problem = ivp.source, ivp.problem
    degree = source.degree
    if problem.discretization.accuracy is not None:
        degree = max(degree, min(degree + level, _HIGHEST_DEGREE))
    return space_for_solves(source.mesh, degree, problem.equation)
