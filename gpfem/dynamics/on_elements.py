"""A lane on the stored mesh, for any domain. It cannot grow, but tells when it should."""

import math
from typing import Any

import numpy as np

from gpfem.adapt.error_estimate import missed_potential
from gpfem.analysis.wall import examine_wall
from gpfem.dynamics.gauss import Gauss
from gpfem.dynamics.runs import Course, imprinted, polished
from gpfem.energy.energy import Energy
from gpfem.linalg.mpi import on_each, total
from gpfem.spaces.choice import space_for_solves
from gpfem.spaces.quadrature import Quadrature
from gpfem.spaces.space import Space
from gpfem.spaces.state import State

# The coarsest step over the period of the depth's own frequency, at an accuracy of 1e-4.
_FIRST_STEP, _SHORTENING = 0.16, 1.5
_HIGHEST_DEGREE = 12
# The part of the accuracy that all iterations may leave together, and the least of one step.
_ITERATION_ERROR, _ROUND_OFF = 1e-3, 1e-12
# The cloud has reached the wall when the wall's cost has grown by this factor, and is noticeable.
_WALL_GROWTH, _NOTICEABLE = 100, 1e-6
# The mesh is outgrown at so many radians from node to node, at degree 1 and in the limit.
_OUTGROWN = 0.4, 0.9
# An error from the imprint or from V's quadrature that deserves a warning on any mesh.
_GROSS = 1e-2
# Each size of step keeps three factorisations.
_MOST_STEP_SIZES = 3


class ElementLane:
    def __init__(self, course: Course, level: int, state: State, notes: dict[str, Any]) -> None:
        """A state that has no `notes` yet is the one before the imprint."""
        self._course, self._level, self.notes = course, level, notes
        self.space = _space(course, level)
        self.energy = Energy(course.problem.equation, self.space)
        u = self.space.receive(state)
        point = self.energy.point(u if notes else imprinted(course, self.space, u))
        self.u = point.u
        if not notes:
            period = 2 * np.pi / (course.problem.equation.to_user * point.depth)
            notes["step"] = _FIRST_STEP * period * (course.accuracy / 1e-4) ** (1 / 6)
            notes["wall"], notes["radians"], notes["steps"] = *self._strain(), 0
            if _error_of_imprint(course, self.space.state(u), self.view(0)) > _GROSS:
                notes["outgrown"] = 0.0
        self._multipliers, self._steps = point.multipliers, set[float]()
        self._gauss = Gauss(self.energy, self._multipliers)

    @staticmethod
    def first_pair(course: Course, level: int) -> tuple["ElementLane", "ElementLane"]:
        state, of_polish = course.source, dict[str, float]()
        if course.minimised:
            with _space(course, level + 1) as space:
                tolerance = course.accuracy / 100
                u, of_polish = polished(course.minimised, space, space.receive(state), tolerance)
                state = space.state(u)
        coarse = ElementLane(course, level, state, {})
        fine = ElementLane(course, level + 1, state, {})
        fine.notes["step"] = coarse.notes["step"]
        fine.notes.update(of_polish)
        return coarse, fine

    @property
    def can_be_finer(self) -> bool:
        return "outgrown" not in self.notes

    def resolve_potential(self, time: float) -> float:
        """The lanes' distance shows all but a feature that both miss, so this only warns."""
        energy, state, missed = self.energy, self.view(0), 0.0
        rule = Quadrature(state.mesh, self.space.quadrature_degree(energy.factors))
        for j, component in enumerate(energy.equation.components):
            now, sampled = component.at(time), energy.potentials[j]
            if now is not component:
                sampled = self.space.sample(now, energy.factors)
            elif time:
                continue
            cells = missed_potential(now.potential, sampled, rule, state.component(j))
            missed += abs(total(state.mesh.comm, cells.sum()))
        if missed * self._course.until > _GROSS:
            self.notes.setdefault("unseen", time)
        return 0.0

    def advance(self, start: float, end: float) -> None:
        course, notes = self._course, self.notes
        count = math.ceil(math.ceil((end - start) / notes["step"]) * _SHORTENING**self._level)
        step = (end - start) / count
        self._steps.add(size := float(f"{step:.10g}"))
        if len(self._steps) > _MOST_STEP_SIZES:
            self.space.destroy()
            self.energy, self._steps = Energy(course.problem.equation, self.space), {size}
            self._gauss = Gauss(self.energy, self._multipliers)
        tolerance = max(_ITERATION_ERROR * course.accuracy * step / course.until, _ROUND_OFF)
        self.u = self._gauss.advance(self.u, start, step, count, tolerance)
        notes["steps"] += count
        wall, radians = self._strain()
        if wall > max(_WALL_GROWTH * notes["wall"], _NOTICEABLE):
            notes.setdefault("at_wall", end)
        low, high = _OUTGROWN
        if radians > max(high - (high - low) / self.space.degree, 1.2 * notes["radians"]):
            notes.setdefault("outgrown", end)

    def _strain(self) -> tuple[float, float]:
        """The wall's cost, and the rms change of the state from one node to the next."""
        state, point = self.space.state(self.u), self.energy.point(self.u)
        mesh, rule = state.mesh, Quadrature(state.mesh, 2 * state.degree)
        squares = sum(
            np.vdot(
                abs(state.on_cells(rule.reference, batch, k + 1)) ** 2,
                np.broadcast_to(
                    rule.weights(batch), (len(state.values), *rule.weights(batch).shape)
                ),
            )
            for batch in rule.batches
            for k in range(mesh.dimension)
        )
        walls = examine_wall(self.energy.equation, point, state)
        return sum(wall.cost for wall in walls), float(
            np.sqrt(total(mesh.comm, squares + 0.0)) / state.degree
        )

    def on(self, space: Space) -> np.ndarray:
        return space.receive(self.view(0))

    def view(self, error: float) -> State:
        return self.space.state(self.u)

    def close(self) -> None:
        self.space.destroy()


def _error_of_imprint(course: Course, before: State, after: State) -> float:
    """The L² distance of `after` from the exact product, between the nodes too."""
    if (imprint := course.imprint) is None:
        return 0.0
    mesh, rule = after.mesh, Quadrature(after.mesh, 2 * after.degree + 2)

    def sums(batch: slice) -> list[np.ndarray]:
        held = after.on_cells(rule.reference, batch)
        factors = imprint(rule.points(batch).reshape(-1, mesh.dimension)).reshape(held.shape)
        exact = factors * before.on_cells(rule.reference, batch)
        pairs = (exact, held), (exact, exact), (held, held)
        return [(a.conj() * b * rule.weights(batch)).real.sum(axis=(1, 2)) for a, b in pairs]

    products = on_each(mesh.comm, lambda: np.sum(list(map(sums, rule.batches)), axis=0))
    both, exact, held = total(mesh.comm, products)
    cosines = np.divide(both, np.sqrt(exact * held), np.ones(len(both)), where=exact * held > 0)
    return float(np.sqrt(2 * abs(1 - cosines).max()))


def _space(course: Course, level: int) -> Space:
    """A mesh that the user fixed keeps its degree too."""
    source, problem = course.source, course.problem
    degree = source.degree
    if problem.discretization.accuracy is not None:
        degree = max(degree, min(degree + level, _HIGHEST_DEGREE))
    return space_for_solves(source.mesh, degree, problem.equation)
