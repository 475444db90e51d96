"""A run on a collocation grid, which grows with the cloud and gets finer with its waves."""

import math
from functools import cached_property

import numpy as np

from gpfem.dynamics import grids
from gpfem.dynamics.first_grids import first_states
from gpfem.dynamics.potential_checks import missed_potential
from gpfem.dynamics.progress import GridRecord, Trouble
from gpfem.dynamics.runs import InitialValueProblem
from gpfem.dynamics.splitting import Splitting
from gpfem.energy.energy import Energy
from gpfem.linalg import heartbeat
from gpfem.problem.spec import FreeSpace
from gpfem.spaces.state import State
from gpfem.spaces.tensor.sine_grid import SineGrid

# The sum of the steps' errors, over the tolerance. It is above 1 because they mostly cancel.
_STEP_ERROR_SHARE = 10.0
# The most radians that the shortest wave may turn in a step, lest the splitting resonate.
_MOST_RADIANS_PER_STEP = 9.0
# Where V changes, each level shortens the longest step by this, lest the two runs err alike.
_SHORTENING_PER_LEVEL = 1.4
# The step⁵ law holds only near the step tried, so a trial shrinks the step by at most this factor,
_LEAST_STEP_FACTOR = 0.2
# and grows it by at most this. It is the smaller change, since a long step is the one that harms.
_MOST_STEP_FACTOR = 3
# So many trials can shrink a step by 1e-21, so the limit only ends a search that goes to and fro.
_MOST_STEP_TRIALS = 30
# Round-off alone makes one step and two halves differ by nearly 1e-14, so less is never asked.
_LEAST_STEP_ERROR = 1e-13
# Stands in for a difference of exactly 0, which is a divisor.
_TINY_DIFFERENCE = 1e-16
# How often a grid is refined at once for a narrow feature of a smooth V: 29-fold in all.
_MOST_REFINEMENTS_FOR_SMOOTH_V = 12
# No grid resolves a jump, so for one it is refined once, and the rest is added to the estimate.
_MOST_REFINEMENTS_FOR_ROUGH_V = 1
# The cloud has reached the wall when the mass there has grown by this factor. Growth is the test,
# since a cloud that fills its box touches the wall from the start.
_WALL_GROWTH = 100
# The mass must also exceed this, since a tail that starts near 0 grows by any factor.
_NOTICEABLE_MASS = 1e-6
# To hand the state over as finite elements, these nodes per point of the grid are tried in turn.
# The first holds a well-resolved series, and each of the others is 1.5 times the one before.
_NODES_PER_POINT = (1.6, 2.4, 3.6)


class GridRun:
    """A `Run` by the splitting scheme, which adapts its grid and its steps. Collective."""

    def __init__(
        self, ivp: InitialValueProblem, level: int, state: State, record: GridRecord
    ) -> None:
        """`state` comes from `SineGrid.state`, and its grid becomes this run's."""
        self._ivp = ivp
        self._equation = ivp.problem.equation
        self._level = level
        self._tolerance = grids.tolerance_at(ivp, level)
        self.record = record
        assert state.mesh.lines is not None
        cells = np.array([len(line) - 1 for line in state.mesh.lines])
        grid = grids.make_grid(ivp, state.mesh.bounds, cells)
        self.space, self.u = grid, grid.receive(state)
        self._splitting = Splitting(grid, self._equation)

    @staticmethod
    def first_pair(ivp: InitialValueProblem, level: int) -> tuple["GridRun", "GridRun"]:
        """The coarse run at `level` and the fine run a level higher, at t = 0."""
        runs = []
        for own_level, (state, record) in enumerate(first_states(ivp, level), start=level):
            run = GridRun(ivp, own_level, state, record)
            # This gives each component its own norm.
            run.u = run.energy.point(run.u).u
            run.resolve_potential(0)
            runs.append(run)
        coarse, fine = runs
        return coarse, fine

    @cached_property
    def energy(self) -> Energy:
        return Energy(self._equation, self.space)

    @property
    def can_be_finer(self) -> bool:
        """False once the first state, or a limit on the grid, has set the error."""
        limits = Trouble.OUTGREW_MESH, Trouble.OUT_OF_ROOM, Trouble.UNRESOLVED_POTENTIAL
        met_a_limit = any(trouble in self.record.troubles for trouble in limits)
        return self.record.error_floor == 0 and not met_a_limit

    def resolve_potential(self, time: float) -> float:
        """Refine the grid until it resolves V at that time, or note that it cannot.

        Returns the error in u, per unit of time, from what the grid still misses of V.
        """
        if Trouble.UNRESOLVED_POTENTIAL in self.record.troubles:
            refinements_left = 0
        elif self._equation.smooth:
            refinements_left = _MOST_REFINEMENTS_FOR_SMOOTH_V
        else:
            refinements_left = _MOST_REFINEMENTS_FOR_ROUGH_V
        while True:
            error_rate = missed_potential(self.space, self._equation, self.u, time)
            if error_rate * self._ivp.until < self._tolerance:
                return error_rate
            cells = grids.REFINEMENT**2 * self.space.cells
            if refinements_left == 0 or not grids.fits(self._ivp, cells):
                self.record.note(Trouble.UNRESOLVED_POTENTIAL, time)
                return error_rate
            self._move_to(grids.make_grid(self._ivp, self.space.mesh.bounds, cells))
            self.record.base_spacings = grids.spacings(self.space).tolist()
            refinements_left -= 1

    def advance(self, start: float, end: float) -> None:
        """Take u from `start` to `end` in batches of equal steps, adapting the grid before each."""
        time = start
        steps_left = 0
        while time < end:
            heartbeat.beat("time step")
            grid_changed = self._adapt_grid(time)
            if grid_changed or steps_left == 0:
                steps_left = math.ceil((end - time) / self._choose_step(time, end))
                step = (end - time) / steps_left
            batch = int(np.clip(self._time_between_checks() / step, 1, steps_left))
            self.u = self._after_steps(time, step, batch)
            self.record.steps += batch
            steps_left -= batch
            time = end if steps_left == 0 else time + batch * step

    def _after_steps(self, time: float, step: float, count: int) -> np.ndarray:
        """The vector that `count` steps from that time make of u, which stays as it is."""
        grid = self.space
        values = grid.values(self.u).reshape(grid.components, *grid.rule(1).shape)
        ended = self._splitting.advance(values, time, step, count)
        return grid.from_values(ended.reshape(grid.components, -1))

    def _choose_step(self, time: float, end: float) -> float:
        """The time step whose error, summed over the whole evolution, meets the tolerance.

        A step's error is taken as its difference from two half steps, which goes like step⁵.
        """
        record = self.record
        longest = self._longest_step(end - time)
        tolerance = max(self._tolerance, record.error_floor)
        allowed_per_time = _STEP_ERROR_SHARE * tolerance / self._ivp.until
        step = longest if record.step is None else min(record.step, longest)
        for _ in range(_MOST_STEP_TRIALS):
            difference = self._after_steps(time, step, 1) - self._after_steps(time, step / 2, 2)
            error = max(grids.norm(self.space, difference), _TINY_DIFFERENCE)
            allowed = max(allowed_per_time * step, _LEAST_STEP_ERROR)
            # The error per unit of time goes like step⁴.
            factor = (allowed / error) ** 0.25
            step = min(longest, step * np.clip(factor, _LEAST_STEP_FACTOR, _MOST_STEP_FACTOR))
            if step == longest or _LEAST_STEP_FACTOR < factor < _MOST_STEP_FACTOR:
                break
        record.step = step
        return step

    def _longest_step(self, time_left: float) -> float:
        """The bound on a step that holds however small its error seems."""
        highest_wavenumbers = np.pi / grids.spacings(self.space)
        highest_frequency = self._free_frequency(highest_wavenumbers @ highest_wavenumbers)
        longest = min(_MOST_RADIANS_PER_STEP / highest_frequency, time_left)
        if self._equation.changes:
            longest /= _SHORTENING_PER_LEVEL ** (self._level + 1)
        return longest

    def _free_frequency(self, squared_wavenumber: float) -> float:
        """The angular frequency of a plane wave of the lightest component, with no potential."""
        lightest = self._equation.masses.min()
        return self._equation.to_user * squared_wavenumber / lightest

    def _time_between_checks(self) -> float:
        """The time in which a wave with a quarter of the highest wavenumber crosses an end zone."""
        zones = grids.END_ZONE * grids.widths(self.space)
        # The frequency ck² has the group velocity 2ck, which at k = π/4h is cπ/2h.
        times = 2 * zones * grids.spacings(self.space) / (self._free_frequency(1) * np.pi)
        return times.min()

    def _adapt_grid(self, time: float) -> bool:
        """Widen the grid where the cloud nears an end, and refine it where its waves get short.

        Returns whether the grid changed. What it should do but cannot is noted as a trouble.
        """
        grid, record = self.space, self.record
        allowed_mass = max(grids.TAIL_SHARE * self._tolerance, record.error_floor) ** 2
        is_coarse = self._axes_to_refine(time, allowed_mass)
        is_narrow = self._ends_to_widen(time, allowed_mass)
        if not is_coarse.any() and not is_narrow.any():
            return False
        bounds, cells = grids.enlarged(grid, is_narrow, is_coarse, grids.REFINEMENT)
        if not grids.fits(self._ivp, cells):
            record.note(Trouble.OUT_OF_ROOM if is_narrow.any() else Trouble.OUTGREW_MESH, time)
            return False
        self._move_to(grids.make_grid(self._ivp, bounds, cells))
        return True

    def _axes_to_refine(self, time: float, allowed_mass: float) -> np.ndarray:
        """For each axis, whether its shortest waves hold too much mass and it may get finer."""
        grid = self.space
        masses = grid.shortest_waves(self.u)[0]
        # In a gauge field the splitting transforms u times a phase, which must be resolved too.
        for axis, gauge in self._splitting.gauges.items():
            gauged = grid.from_values(grid.values(self.u) * gauge.reshape(grid.components, -1))
            masses[axis] = max(masses[axis], grid.shortest_waves(gauged)[0, axis])
        is_coarse = masses > allowed_mass
        most = grids.most_refinement(self._equation)
        is_finest = grids.spacings(grid) * most < self.record.base_spacings
        if (is_coarse & is_finest).any():
            self.record.note(Trouble.OUTGREW_MESH, time)
        return is_coarse & ~is_finest

    def _ends_to_widen(self, time: float, allowed_mass: float) -> np.ndarray:
        """For each [axis, lower or upper end], whether too much mass is near it and it may move.

        Only in free space may it. In a box, a cloud that reaches the wall is noted as a trouble.
        """
        problem, record = self._ivp.problem, self.record
        masses = self.space.near_ends(self.u, grids.END_ZONE * grids.widths(self.space))
        masses[list(problem.periodic)] = 0
        if isinstance(problem.domain, FreeSpace):
            return masses > allowed_mass
        if record.first_mass_at_wall is None:
            record.first_mass_at_wall = masses.sum()
        if masses.sum() > max(_WALL_GROWTH * record.first_mass_at_wall, _NOTICEABLE_MASS):
            record.note(Trouble.REACHED_WALL, time)
        return np.zeros(masses.shape, dtype=bool)

    def _move_to(self, larger: SineGrid) -> None:
        """Carry u over to a wider or finer grid, and go on there."""
        u = grids.transferred(self.space, self.u, larger)
        # Only the part that the old grid had cut off is lost, and must not count as lost norm.
        self.u = u * (grids.norm(self.space, self.u) / grids.norm(larger, u))
        self.close()
        self.space, self._splitting = larger, Splitting(larger, self._equation)
        # The cached energy is the old grid's.
        vars(self).pop("energy", None)

    def vector_for(self, other: "GridRun") -> np.ndarray:
        """The current state, as a vector of the other run's grid."""
        return grids.transferred(self.space, self.u, other.space)

    def as_elements(self, error: float) -> State:
        """The current state as a finite-element function, to that L² error if the size allows."""
        grid = self.space
        for nodes in _NODES_PER_POINT:
            state = grid.smooth_state(self.u, nodes)
            # These elements are only stored, so they may have twice a grid's points on each axis.
            if not grids.fits(self._ivp, nodes * grid.cells / 2):
                break
            if grids.norm(grid, grid.receive(state) - self.u) < error:
                break
        return state

    def close(self) -> None:
        self.space.destroy()
