"""A lane on a collocation grid, which grows with the cloud and gets finer with its waves."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.fft import next_fast_len
from ufl.core.expr import Expr

from gpfem.dynamics.potential_checks import missed_potential
from gpfem.dynamics.runs import Course, Seed, imprinted, polished
from gpfem.dynamics.splitting import LONGEST_MATRIX, LocalFields, Splitting
from gpfem.energy.energy import Energy
from gpfem.forms.operators import local_derivatives
from gpfem.linalg import heartbeat
from gpfem.meshing.elements import cells_per_cube
from gpfem.problem.spec import FreeSpace
from gpfem.spaces.integrands import Expansion, Integrands, Leaf
from gpfem.spaces.state import State
from gpfem.spaces.tensor.sine_grid import SineGrid

# Over the accuracy, at level 0: the amplitude allowed at the grid's ends and in its shortest waves,
# and the sum of the steps' errors, which mostly cancel. Each level divides them by the third.
_AT_EDGES, _OF_STEPS, _TIGHTENING = 0.7, 10.0, 5.0
# The ends are this part of the width. A box or a count of points grows by these factors.
_END, _WIDENING, _REFINING = 0.06, 0.1, 1.15
_FEWEST_CELLS = 24
# How much finer than the first a grid may get, by whether V is smooth.
_MOST_REFINED = {True: 5.0, False: 1.6}
# Alike, how often it is refined at once for a narrow feature of V.
_MOST_FOR_POTENTIAL = {True: 12, False: 1}
# A first state is not smooth if its error is below this, and two refinements do not halve it.
_ROUGHLY_HELD = 0.05
# The most radians that the shortest wave may turn in a step, lest the splitting resonate.
_LONGEST_STEP = 9.0
# Where V changes, each level shortens the longest step by this, lest the lanes err alike.
_SHORTENING = 1.4
_MOST_TRIALS = 30


class GridLane:
    def __init__(self, course: Course, level: int, state: State, notes: dict[str, Any]) -> None:
        """The state is a grid's own."""
        self._course, self._equation, self.notes = course, course.problem.equation, notes
        self._level, self._tolerance = level, course.accuracy / _TIGHTENING**level
        assert state.mesh.lines is not None
        grid = _grid(course, state.mesh.bounds, np.array(list(map(len, state.mesh.lines))) - 1)
        self.space, self.u = grid, grid.receive(state)
        self._local_fields = _local_fields(self.energy)
        self._splitting = Splitting(grid, self._equation, self._local_fields)

    @staticmethod
    def first_pair(course: Course, level: int) -> tuple["GridLane", "GridLane"]:
        source, lanes = course.source, []
        mesh = source.mesh
        cubes = np.full(
            mesh.dimension, (mesh.count / cells_per_cube(mesh.cell)) ** (1 / mesh.dimension)
        )
        nodes = source.degree * (np.array(list(map(len, mesh.lines))) - 1 if mesh.lines else cubes)
        first = _grid(course, source.mesh.bounds, np.maximum(0.4 * nodes, _FEWEST_CELLS))
        seed: Seed = partial(SineGrid.receive, state=source)
        of_polish: dict[str, float] = {}
        if course.minimised:
            tolerance = course.accuracy / _TIGHTENING ** (level + 1)
            truer, u, left = _truer_minimum(course, first, tolerance)
            if missed_potential(truer, course.minimised, u, 0) < tolerance:
                seed, bounds, of_polish = partial(_moved, truer, u), truer.mesh.bounds, left
                first = _grid(course, bounds, np.ptp(bounds, axis=1) / _spacings(first))
        for own in level, level + 1:
            tolerance = _AT_EDGES * course.accuracy / _TIGHTENING**own
            grid, u, error = _holding(
                course,
                seed,
                _grid(course, first.mesh.bounds, first.cells * _REFINING**own),
                tolerance,
            )
            notes = {
                "floor": 3 * error * (error > tolerance),
                "spacings": _spacings(grid).tolist(),
                "steps": 0,
                **of_polish,
            }
            lanes.append(lane := GridLane(course, own, grid.state(u), notes))
            lane.u = lane.energy.point(lane.u).u
            lane.resolve_potential(0)
        return lanes[0], lanes[1]

    @cached_property
    def energy(self) -> Energy:
        return Energy(self._equation, self.space)

    @property
    def can_be_finer(self) -> bool:
        return not (
            self.notes["floor"] or self.notes.keys() & {"outgrown", "out_of_room", "unseen"}
        )

    def resolve_potential(self, time: float) -> float:
        for refined in range(_MOST_FOR_POTENTIAL[self._equation.smooth] + 1)[::-1]:
            missed = missed_potential(self.space, self._equation, self.u, time)
            if missed * self._course.until < self._tolerance:
                return missed
            cells = _REFINING**2 * self.space.cells
            if not refined or "unseen" in self.notes or not _fits(self._course, cells):
                break
            self._move_to(_grid(self._course, self.space.mesh.bounds, cells))
            self.notes["spacings"] = _spacings(self.space).tolist()
        self.notes.setdefault("unseen", time)
        return missed

    def advance(self, start: float, end: float) -> None:
        time, step = start, 0.0
        while time < end:
            heartbeat.beat("time step")
            if self._adapt(time) or not step:
                count = math.ceil((end - time) / self._best_step(time, end))
                step = (end - time) / count
            some = int(np.clip(self._time_to_cross_ends() / step, 1, count))
            self.u = self._advanced(time, step, some)
            self.notes["steps"] += some
            time, count = (end if some == count else time + some * step), count - some

    def _advanced(self, time: float, step: float, count: int) -> np.ndarray:
        grid = self.space
        values = grid.values(self.u).reshape(grid.components, *grid.rule(1).shape)
        ended = self._splitting.advance(values, time, step, count)
        return grid.from_values(ended.reshape(grid.components, -1))

    def _best_step(self, time: float, end: float) -> float:
        """From the difference between one step and two halves, which goes like step⁵."""
        longest = _LONGEST_STEP / self._rate(
            np.pi / _spacings(self.space) @ (np.pi / _spacings(self.space))
        )
        longest = min(longest, end - time)
        if any(potential.later for potential in self._equation.potentials):
            longest /= _SHORTENING ** (self._level + 1)
        rate = _OF_STEPS * max(self._tolerance, self.notes["floor"]) / self._course.until
        step = min(self.notes.get("step", longest), longest)
        for _ in range(_MOST_TRIALS):
            difference = self._advanced(time, step, 1) - self._advanced(time, step / 2, 2)
            # Round-off alone makes the difference near 1e-14.
            factor = (max(rate * step, 1e-13) / (_norm(self.space, difference) or 1e-16)) ** 0.25
            step = self.notes["step"] = min(longest, step * np.clip(factor, 0.2, 3))
            if step == longest or 0.2 < factor < 3:
                break
        return step

    def _rate(self, squared_wavenumber: float) -> float:
        return (
            self._equation.to_user
            * squared_wavenumber
            / min(c.mass for c in self._equation.components)
        )

    def _time_to_cross_ends(self) -> float:
        widths = _END * np.ptp(self.space.mesh.bounds, axis=1)
        return 2 * (widths * _spacings(self.space) / (self._rate(1) * np.pi)).min()

    def _adapt(self, time: float) -> bool:
        """Whether the grid had to change."""
        grid, notes, problem = self.space, self.notes, self._course.problem
        threshold = max(_AT_EDGES * self._tolerance, notes["floor"]) ** 2
        shortest = grid.shortest_waves(self.u)[0]
        for axis, gauge in self._splitting.gauges.items():
            gauged = grid.from_values(grid.values(self.u) * gauge.reshape(grid.components, -1))
            shortest[axis] = max(shortest[axis], grid.shortest_waves(gauged)[0, axis])
        widths, spacings = np.ptp(grid.mesh.bounds, axis=1), _spacings(grid)
        ends = grid.near_ends(self.u, _END * widths)
        ends[list(problem.periodic)] = 0
        is_coarse, is_narrow = shortest > threshold, ends > threshold
        if not isinstance(problem.domain, FreeSpace):
            if ends.sum() > max(100 * notes.setdefault("wall", ends.sum()), 1e-6):
                notes.setdefault("at_wall", time)
            is_narrow[:] = False
        is_finest = spacings * _MOST_REFINED[self._equation.smooth] < notes["spacings"]
        if (is_coarse & is_finest).any():
            notes.setdefault("outgrown", time)
        is_coarse &= ~is_finest
        if not is_coarse.any() and not is_narrow.any():
            return False
        bounds = grid.mesh.bounds + _WIDENING * widths[:, None] * is_narrow * [-1, 1]
        cells = np.ptp(bounds, axis=1) / spacings * _REFINING**is_coarse
        if not _fits(self._course, cells):
            notes.setdefault("out_of_room" if is_narrow.any() else "outgrown", time)
            return False
        self._move_to(_grid(self._course, bounds, cells))
        return True

    def _move_to(self, larger: SineGrid) -> None:
        # Only the part that the old grid had cut off is lost, and must not count as lost norm.
        u = self.on(larger)
        self.u = u * (_norm(self.space, self.u) / _norm(larger, u))
        self.close()
        self.space, self._splitting = larger, Splitting(larger, self._equation, self._local_fields)
        vars(self).pop("energy", None)

    def on(self, space: SineGrid) -> np.ndarray:
        return _moved(self.space, self.u, space)

    def view(self, error: float) -> State:
        for nodes in 1.6, 2.4, 3.6:
            state = self.space.smooth_state(self.u, nodes)
            if (
                not _fits(self._course, nodes * self.space.cells / 2)
                or _norm(self.space, self.space.receive(state) - self.u) < error
            ):
                break
        return state

    def close(self) -> None:
        self.space.destroy()


def _grid(course: Course, bounds: np.ndarray, cells: np.ndarray) -> SineGrid:
    problem, counts = course.problem, np.ceil(cells - 1e-9).astype(int).tolist()
    counts = [_fast_count(n, k in problem.periodic) for k, n in enumerate(counts)]
    return SineGrid(
        bounds, counts, course.source.mesh.comm, len(problem.equation.components), problem.periodic
    )


def _fast_count(cells: int, periodic: bool) -> int:
    """The next that a grid takes unchanged, and that a long axis can transform quickly."""
    while (periodic and cells % 2 == 0) or LONGEST_MATRIX < cells != next_fast_len(cells):
        cells += 1
    return cells


def _fits(course: Course, cells: np.ndarray) -> bool:
    problem = course.problem
    return (
        2 * len(problem.equation.components) * cells.prod() <= problem.discretization.max_unknowns
    )


def _spacings(grid: SineGrid) -> np.ndarray:
    return np.ptp(grid.mesh.bounds, axis=1) / grid.cells


def _norm(grid: SineGrid, v: np.ndarray) -> float:
    return float(np.sqrt(_spacings(grid).prod() * grid.dot(v, v)))


def _moved(grid: SineGrid, u: np.ndarray, to: SineGrid) -> np.ndarray:
    return to.from_grid(grid.axes, grid.as_array(u), grid.comm)


def _truer_minimum(
    course: Course, grid: SineGrid, tolerance: float
) -> tuple[SineGrid, np.ndarray, dict[str, float]]:
    """The source, minimised again on a grid that holds it to the tolerance; `polished`'s notes."""
    assert course.minimised is not None
    u, is_free = grid.receive(course.source), isinstance(course.problem.domain, FreeSpace)
    finest = _spacings(grid) / _MOST_REFINED[course.minimised.smooth]
    while True:
        with grid:
            u, notes = polished(course.minimised, grid, u, tolerance / 10)
        widths = np.ptp(grid.mesh.bounds, axis=1)
        is_narrow = is_free & (grid.near_ends(u, _END * widths) > tolerance**2)
        is_coarse = (grid.shortest_waves(u)[0] > tolerance**2) & (_spacings(grid) > finest)
        bounds = grid.mesh.bounds + _WIDENING * widths[:, None] * is_narrow * [-1, 1]
        cells = np.ptp(bounds, axis=1) / _spacings(grid) * _REFINING ** (2 * is_coarse)
        if not (is_narrow.any() or is_coarse.any()) or not _fits(course, cells):
            return grid, u, notes
        larger = _grid(course, bounds, cells)
        grid, u = larger, _moved(grid, u, larger)


def _holding(
    course: Course, seed: Seed, grid: SineGrid, tolerance: float
) -> tuple[SineGrid, np.ndarray, float]:
    """A grid that holds the imprinted state, that state, and its error there."""

    def first_state(grid: SineGrid) -> np.ndarray:
        u = imprinted(course, grid, seed(grid))
        return u / _norm(grid, u)

    u, errors = first_state(grid), [np.inf, np.inf]
    while True:
        finer = _grid(course, grid.mesh.bounds, _REFINING**2 * grid.cells)
        truer = first_state(finer)
        errors.append(error := _norm(finer, _moved(grid, u, finer) - truer))
        is_rough = _ROUGHLY_HELD > error > errors[-3] / 2.5
        if error <= tolerance or is_rough or not _fits(course, finer.cells):
            return grid, u, error
        grid, u = finer, truer


def _local_fields(energy: Energy) -> LocalFields:
    """The UFL mean fields, evaluated on the grid's own values."""
    setting = replace(energy.setting, couplings=energy.equation.couplings)
    fields: list[Expr] = local_derivatives(setting, energy.u)[1]
    integrands = Integrands(fields)

    def evaluate(values: np.ndarray) -> list[np.ndarray]:
        def leaf(leaf: Leaf) -> Expansion:
            component, is_imaginary = divmod(leaf.component, 2)
            return {(): values[component].imag if is_imaginary else values[component].real}

        return [expansion.get((), 0.0) for expansion in integrands.evaluate(leaf)]

    return evaluate
