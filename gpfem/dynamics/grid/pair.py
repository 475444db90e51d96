"""Two runs on one grid, of which the coarse one takes steps of twice the length. Collective."""

import math
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import asdict, dataclass, replace

import numpy as np

from gpfem.dynamics.fields import require_finite
from gpfem.dynamics.grid import steps, views
from gpfem.dynamics.grid.axis import Axis, Ends, fast_count
from gpfem.dynamics.grid.carriers import Freedom, following
from gpfem.dynamics.grid.first_wave import ends_of, first_wave
from gpfem.dynamics.grid.fitting import END_ZONE, SHORT_WAVES, Change, Profile, changed
from gpfem.dynamics.grid.inspection import TAIL_SHARE, Inspection, Inspector
from gpfem.dynamics.grid.splitting import Splitting
from gpfem.dynamics.grid.transfer import as_elements, as_snapshot, from_snapshot, wave_through_nodes
from gpfem.dynamics.grid.wave import Grid, Wave
from gpfem.dynamics.progress import GridRecord, Snapshots, Trouble
from gpfem.dynamics.runs import Delivered, InitialValueProblem, Lattice
from gpfem.dynamics.samples import Samples
from gpfem.errors import SolverError
from gpfem.linalg.mpi import largest, on_each

# The fine run errs by at most the runs' distance over this, if halving the step divides the error
# by 3. For a smooth state it divides it by 16.
_GAIN = 2.0
# The steps aim at this part of the accuracy, which leaves room for the grid's errors.
_STEP_SHARE = 0.35
# The error of the last state's elements, over the accuracy.
_DELIVERY_SHARE = 0.05
# Beyond the guard zones of a state that is not smooth may lie so many times what they hold.
_ROUGH_TAILS = 3.0
# What the grid cuts off disturbs the bulk at second order. The coarse run is disturbed by this part
# of the accuracy, so that the distance shows how fast an unstable flow makes that grow.
_DISTURBANCE = 1e-3
# The disturbance is a sum of so many waves,
_RIPPLES = 6
# each with up to so many periods across the box.
_MOST_PERIODS = 4
# Between two checks lie at most so many steps of the coarse run, which then cost a tenth more.
_MOST_STEPS_AT_ONCE = 16
# Between two checks a grid may contract by this part, which keeps it clear of its focus.
_MOST_CONTRACTION = 0.3
# A step below this part of the whole time will never reach the end.
_SHORTEST_STEP = 1e-13
# The cloud has reached the wall when the mass there has grown by this factor. Growth is the test,
# since a cloud that fills its box touches the wall from the start.
_WALL_GROWTH = 100
# The mass must also exceed this, since a tail that starts near 0 grows by any factor.
_NOTICEABLE_MASS = 1e-6


@dataclass(frozen=True)
class _Trial:
    """The fine run after some steps that are yet to be accepted."""

    wave: Wave
    step: float
    count: int
    error: float
    """Of one step of the coarse run by itself."""


class GridPair:
    """A `Pair` by splitting. `accuracy` is what this attempt aims at."""

    def __init__(
        self,
        ivp: InitialValueProblem,
        accuracy: float,
        record: GridRecord,
        coarse: Wave,
        fine: Wave,
    ) -> None:
        self._ivp, self._accuracy = ivp, accuracy
        self.record = record
        self._coarse, self._fine = coarse, fine
        self._splitting = Splitting(ivp)
        self._inspector = Inspector(ivp, self._splitting, record, accuracy)
        self._freedom = Freedom.of(ivp)

    @staticmethod
    def started(ivp: InitialValueProblem, accuracy: float) -> "GridPair":
        """The pair at t = 0."""
        first = first_wave(ivp, accuracy, TAIL_SHARE * accuracy)
        record = GridRecord(
            error_floor=first.unresolved, correction=first.correction, first_residual=first.residual
        )
        if first.unresolved:
            record.note(Trouble.ROUGH_START, 0.0)
        pair = GridPair(ivp, accuracy, record, first.wave, first.wave)
        inspection = pair._fit_first_grid()
        pair._coarse = _disturbed(pair._fine, _GAIN * (first.error + _DISTURBANCE * accuracy))
        pair._enter(0.0, inspection)
        return pair

    @staticmethod
    def resumed(ivp: InitialValueProblem, accuracy: float, snapshots: Snapshots) -> "GridPair":
        """The pair as a checkpoint has it."""
        record = deepcopy(snapshots.record)
        assert isinstance(record, GridRecord)
        if record.axes is None:
            # Format 2 has each run on a grid of its own.
            ends = ends_of(ivp.problem)
            fine = wave_through_nodes(snapshots.fine, ends)
            lines = [axis.nodes for axis in fine.grid.axes]
            coarse = Wave(fine.grid, wave_through_nodes(snapshots.coarse, ends).envelope_at(lines))
        else:
            axes = tuple(replace(Axis(**axis), ends=Ends(axis["ends"])) for axis in record.axes)
            grid = Grid(axes, ivp.comm)
            coarse, fine = (from_snapshot(grid, s) for s in (snapshots.coarse, snapshots.fine))
        return GridPair(ivp, accuracy, record, coarse, fine)

    def _fit_first_grid(self) -> Inspection:
        """Take the first wave from the grid that sampled it to one that suits the steps."""
        self._require_finite_fields(0.0)
        self._follow_cloud(0.0)
        while True:
            inspection = self._inspector.inspect(self._fine, 0.0, _MOST_STEPS_AT_ONCE)
            self._change_grid(inspection)
            if not inspection.is_overrun:
                return inspection

    def advance(self, end: float) -> Iterator[None]:
        """Take batches of equal steps. One after which the grid fails is taken again on another."""
        record = self.record
        while record.time < end:
            trial = self._try_steps(end)
            duration = trial.step * trial.count
            # In the middle, since a pulse may end with the batch.
            inspection = self._inspector.inspect(
                trial.wave, record.time + duration / 2, trial.count
            )
            if inspection.is_overrun:
                self._enlarge_grid(inspection)
                continue
            coarse = trial.wave
            if not record.is_lost:
                coarse = self._splitting.advance(self._coarse, record.time, trial.step, trial.count)
            # Nothing from here on has a heartbeat, so a checkpoint has both runs at one time.
            self._coarse, self._fine = Wave(trial.wave.grid, coarse.values), trial.wave
            record.steps += 2 * trial.count
            record.step_errors += trial.count * trial.error
            is_last = end - record.time < duration + trial.step / 2
            self._enter(end if is_last else record.time + duration, inspection)
            self._change_grid(inspection)
            self._follow_cloud(record.time)
            yield

    def _try_steps(self, end: float) -> _Trial:
        """The fine run after the next batch, whose first step has shown that the step will do."""
        record, splitting, until = self.record, self._splitting, self._ivp.evolution.until
        time, between_checks = record.time, self._time_between_checks()
        longest = min(splitting.longest_stable_step(self._fine, time, until - time), between_checks)
        wanted = max(_STEP_SHARE * self._accuracy, record.error_floor) * self._gain
        while True:
            planned = min(record.step or longest, longest, until)
            left = max(math.ceil((end - time) / planned - 1e-9), 1)
            step = (end - time) / left
            halves = splitting.advance(self._fine, time, step / 2, 2)
            error = halves.distance(splitting.advance(self._fine, time, step, 1))
            allowed = steps.allowed_error(record, step, until, wanted)
            proposed = steps.next_step(step, error, allowed)
            if not steps.is_rejected(error, allowed):
                break
            record.step = proposed
            if not np.isfinite(error):
                self._require_finite_fields(time + step * np.linspace(0, 1, 65))
            if proposed < _SHORTEST_STEP * until:
                raise SolverError(
                    f"no time step at t = {time:.6g} is short enough: a term or the loss may have "
                    "no value at this density"
                )
        # A step that was cut short by the end of its interval says little about a longer one.
        record.step = max(proposed, planned) if error < allowed else proposed
        # A step that could be much longer is soon looked at again.
        most = _MOST_STEPS_AT_ONCE if proposed < 1.5 * step or planned == longest else 2
        count = int(np.clip(between_checks / step, 1, min(left, most)))
        if count > 1:
            halves = splitting.advance(halves, time + step, step / 2, 2 * (count - 1))
            if not np.isfinite(halves.masses()).all():
                # Shorter steps will come near the cause, and then name it.
                return _Trial(splitting.advance(self._fine, time, step / 2, 2), step, 1, error)
        return _Trial(halves, step, count, error)

    def _time_between_checks(self) -> float:
        """The time in which the fastest wave could cross the guard zones, or a grid shrink much."""
        grid, time = self._fine.grid, self.record.time
        stiffnesses = self._splitting.stiffnesses(grid, time)
        rates = [0.0]
        for axis, stiffness, drift in zip(
            grid.axes, stiffnesses, self._splitting.drifts(grid, time), strict=True
        ):
            if axis.ends is Ends.OPEN:
                fastest = SHORT_WAVES * axis.bandwidth
                if self._inspector.has_features:
                    fastest += np.abs(axis.carried_wavenumber(axis.nodes[[0, -1]])).max()
                speed = max(2 * stiffness * fastest, drift)
                rates.append(speed / (2 * END_ZONE * axis.width))
                rates.append(-2 * stiffness * axis.chirp / _MOST_CONTRACTION)
        return 1 / max(rates) if max(rates) > 0 else np.inf

    def _require_finite_fields(self, times: float | np.ndarray) -> None:
        """Raise the InputError of a field that has no value on the grid at one of these times."""
        grid = self._fine.grid

        def check() -> None:
            for time in np.ravel(times):
                for field in self._ivp.fields.values():
                    require_finite(field, grid.coordinates, time)

        on_each(grid.comm, check)

    def _enlarge_grid(self, inspection: Inspection) -> None:
        """Make room for what rejected steps have shown, and take none away from the present wave."""
        changes = []
        for change, axis in zip(inspection.changes, self._fine.grid.axes, strict=True):
            first = min(change.first, 0)
            cells = fast_count(max(change.first + change.cells, axis.count) - first)
            density = max(change.count / change.cells, 1)
            changes.append(Change(first, cells, fast_count(density * cells)))
        self._apply(changes)

    def _change_grid(self, inspection: Inspection) -> None:
        pairs = zip(inspection.profiles, inspection.changes, strict=True)
        self.record.lost_mass += sum(profile.lost_by(change) for profile, change in pairs)
        self._apply(inspection.changes)

    def _apply(self, changes: list[Change]) -> None:
        if any(change.count != change.cells for change in changes):
            self.record.last_refinement = self.record.time
        self._coarse, self._fine = changed(self._coarse, changes), changed(self._fine, changes)

    def _follow_cloud(self, time: float) -> None:
        """Let the carriers take up the cloud's mean flow, where that is worth it."""
        if not self._freedom.may_travel:
            return
        tail = self._inspector.tolerance(self._fine) ** 2
        for k, axis in enumerate(self._fine.grid.axes):
            if axis.ends is Ends.OPEN:
                change = following(self._fine, k, Profile.of(self._fine, k), tail, self._freedom)
                if change and self._ivp.fits(self._fine.grid.size * change.count / axis.count):
                    self._coarse, self._fine = (
                        change.applied(self._coarse),
                        change.applied(self._fine),
                    )

    def _enter(self, time: float, inspection: Inspection) -> None:
        """Enter in the record that the runs have reached this time, and what is known there."""
        record = self.record
        for trouble in inspection.troubles:
            record.note(trouble, time)
        if inspection.troubles:
            # What the guard zones hold now passes their ends before the next check.
            record.lost_mass += inspection.tails**2
        at_walls = sum(p.near_ends() for p in inspection.profiles if p.axis.ends is Ends.WALLS)
        if record.first_mass_at_wall is None:
            record.first_mass_at_wall = at_walls
        if at_walls > max(_WALL_GROWTH * record.first_mass_at_wall, _NOTICEABLE_MASS):
            record.note(Trouble.REACHED_WALL, time)
        record.distance = self._fine.distance(self._coarse)
        tails = inspection.tails * (1 if self._inspector.is_smooth else _ROUGH_TAILS)
        record.aliasing = max(record.aliasing, inspection.aliasing)
        # An alias is both missing where it should be, and present where it should not.
        of_grid = math.hypot(tails, math.sqrt(2) * record.aliasing, math.sqrt(record.lost_mass))
        estimate = record.distance / self._gain + of_grid + _GAIN * record.error_floor
        record.reach(time, estimate, self._ivp.evolution.accuracy)

    @property
    def _gain(self) -> float:
        """Where the state is not smooth, as at a wall, halving the step gains far less."""
        at_wall = (self.record.first_mass_at_wall or 0) > _NOTICEABLE_MASS
        is_rough = at_wall or Trouble.REACHED_WALL in self.record.troubles
        return _GAIN if self._inspector.is_smooth and not is_rough else 1.0

    @property
    def unknowns(self) -> int:
        return 2 * len(self._fine.values) * self._fine.grid.size

    @property
    def peak_at_nodes(self) -> float:
        return float(largest(self._ivp.comm, self._fine.density))

    def masses(self) -> np.ndarray:
        return self._fine.masses()

    def places(self, count: int) -> np.ndarray:
        return views.places_in(self._fine, count)

    def samples(self) -> Samples:
        observed = self._ivp.evolution.observed_fields
        return views.samples_of(self._fine, self.record.time, self._splitting, observed)

    def peak_density(self) -> float:
        return views.peak_density(self._fine, views.rough_copy(self._fine))

    def vortices(self) -> int:
        return views.count_vortices(views.rough_copy(self._fine))

    def view(self) -> Lattice:
        return views.lattice_of(views.rough_copy(self._fine))

    def delivered(self) -> Delivered:
        return as_elements(
            self._fine, _DELIVERY_SHARE * max(self._accuracy, min(self.record.error, 0.02))
        )

    def snapshots(self) -> Snapshots:
        record = deepcopy(self.record)
        record.axes = [asdict(axis) for axis in self._fine.grid.axes]
        return Snapshots(record, as_snapshot(self._coarse), as_snapshot(self._fine))

    def close(self) -> None:
        """A grid holds nothing to free."""


def _disturbed(wave: Wave, size: float) -> Wave:
    """The wave times a smooth random factor that has no symmetry, at that L² distance."""
    grid, rng = wave.grid, np.random.default_rng(0)
    ripples: np.ndarray = np.zeros(wave.values.shape, dtype=complex)
    for _ in range(_RIPPLES):
        angles = rng.uniform(0, 2 * np.pi)
        for x, axis in zip(grid.coordinates, grid.axes, strict=True):
            periods = rng.integers(-_MOST_PERIODS, _MOST_PERIODS + 1)
            angles = angles + 2 * np.pi * periods * (x - axis.start) / axis.width
        weights = rng.normal(size=(len(ripples), 2)) @ [1, 1j]
        ripples += np.multiply.outer(weights, np.cos(angles))
    change = Wave(grid, ripples * wave.values)
    disturbed = Wave(grid, wave.values + size / np.sqrt(change.masses().sum()) * change.values)
    # Another norm would only turn the phase at another rate, which no error of the steps does.
    masses = disturbed.masses()
    return disturbed.scaled(np.sqrt(wave.masses() / np.where(masses > 0, masses, 1)))
