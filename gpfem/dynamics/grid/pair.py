"""Two runs on one grid. The coarse one steps twice as far, and between the nodes. Collective."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import asdict, replace
from functools import cache, partial

import numpy as np

from gpfem.dynamics.grid import views
from gpfem.dynamics.grid.aliasing import back_on_nodes, between_nodes
from gpfem.dynamics.grid.axis import Axis, Ends
from gpfem.dynamics.grid.carriers import Freedom, following
from gpfem.dynamics.grid.estimate import disturbed, enter_inspection, estimate, gain, has_slow_tail
from gpfem.dynamics.grid.first_wave import ends_of, first_wave
from gpfem.dynamics.grid.fitting import Change, Profile, changed
from gpfem.dynamics.grid.inspection import TAIL_SHARE, Inspection, Inspector
from gpfem.dynamics.grid.observed import Observer
from gpfem.dynamics.grid.splitting import Splitting
from gpfem.dynamics.grid.steps import MOST_STEPS_AT_ONCE, Stepper, require_finite_fields
from gpfem.dynamics.grid.transfer import (
    as_elements,
    as_snapshot,
    from_snapshot,
    points_of,
    wave_through_nodes,
)
from gpfem.dynamics.grid.wave import Grid, Wave
from gpfem.dynamics.progress import GridRecord, Snapshots, Trouble
from gpfem.dynamics.runs import Delivered, InitialValueProblem, Lattice
from gpfem.dynamics.samples import Samples
from gpfem.linalg.mpi import largest

# The steps aim at this part of the accuracy, which leaves room for the grid's errors.
_STEP_SHARE = 0.35
# The error of the last state's elements, over the accuracy.
_DELIVERY_SHARE = 0.05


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
        self._ivp = ivp
        self.record = record
        self._coarse, self._fine = coarse, fine
        self._splitting = Splitting(ivp)
        self._inspector = Inspector(ivp, self._splitting, record, accuracy)
        self._stepper = Stepper(ivp, self._splitting, record)
        self._observer = cache(partial(Observer, ivp.evolution))
        self._freedom = Freedom.of(ivp)
        self._rough: tuple[Wave, Wave] | None = None

    @staticmethod
    def started(ivp: InitialValueProblem, accuracy: float) -> "GridPair":
        """The pair at t = 0."""
        tolerance = TAIL_SHARE * accuracy
        first = first_wave(ivp, accuracy, tolerance)
        ivp.require_positive_kinetic_energy(points_of(first.wave.grid))
        record = GridRecord(correction=first.correction, first_residual=first.residual)
        if first.grid_error > tolerance:
            record.roughness = first.grid_error
            record.note(Trouble.ROUGH_START, 0.0)
        else:
            # What the grid lacks is missing where it should be, and present as aliases.
            record.lost_mass = 2 * first.grid_error**2
        pair = GridPair(ivp, accuracy, record, first.wave, first.wave)
        inspection = pair._fit_first_grid()
        record.has_slow_tail = any(has_slow_tail(p, tolerance) for p in inspection.profiles)
        pair._coarse = disturbed(pair._fine, first.error, accuracy)
        pair._enter(0.0, inspection)
        return pair

    @staticmethod
    def resumed(ivp: InitialValueProblem, accuracy: float, snapshots: Snapshots) -> "GridPair":
        """The pair as a checkpoint has it."""
        record = deepcopy(snapshots.record)
        assert isinstance(record, GridRecord)
        if record.axes is None:
            # Format 2 has each run on a grid of its own. The kinks that the coarse one would have
            # on the other's would ask for tiny steps, so only its distance is carried over.
            fine = wave_through_nodes(snapshots.fine, ends_of(ivp.problem))
            coarse = disturbed(fine, record.error / 2, accuracy)
            record.step_errors = record.distance = fine.distance(coarse)
        else:
            axes = tuple(replace(Axis(**axis), ends=Ends(axis["ends"])) for axis in record.axes)
            grid = Grid(axes, ivp.comm)
            coarse, fine = (from_snapshot(grid, s) for s in (snapshots.coarse, snapshots.fine))
        return GridPair(ivp, accuracy, record, coarse, fine)

    def _fit_first_grid(self) -> Inspection:
        """Take the first wave from the grid that sampled it to one that suits the steps."""
        require_finite_fields(self._ivp, self._fine.grid, np.zeros(1))
        self._follow_cloud()
        self._inspector.limit_refinement(self._fine)
        while True:
            inspection = self._inspector.inspect(self._fine, 0.0, MOST_STEPS_AT_ONCE)
            self._change_grid(inspection)
            if not inspection.enlargement:
                return inspection

    def advance(self, end: float) -> Iterator[None]:
        """Take batches of equal steps. One that the grid fails is taken again on a larger one."""
        record, inspector, stepper = self.record, self._inspector, self._stepper
        while record.time < end:
            time, between_checks = record.time, inspector.time_between_checks(self._fine)
            wanted = max(_STEP_SHARE * inspector.accuracy, inspector.least_tolerance / 2)
            distance = wanted * gain(record, inspector.is_smooth)
            batch = stepper.batch(self._fine, self._coarse, end, between_checks, distance)
            duration = batch.step * batch.count
            # In the middle, since a pulse may end with the batch.
            inspection = inspector.inspect(batch.wave, time + duration / 2, batch.count)
            if inspection.enlargement:
                stepper.reject(batch)
                self._apply(inspection.enlargement)
                continue
            coarse = batch.wave
            if not record.is_lost:
                coarse = between_nodes(self._coarse)
                coarse = self._splitting.advance(coarse, time, batch.step, batch.count)
                coarse = back_on_nodes(coarse, batch.wave.grid)
            if stepper.has_failed(batch, batch.wave.distance(coarse), distance):
                stepper.reject(batch)
                continue
            # Nothing from here on has a heartbeat, so a checkpoint has both runs at one time.
            self._coarse, self._fine = coarse, batch.wave
            stepper.accept(batch)
            is_last = end - time < duration + batch.step / 2
            self._enter(end if is_last else time + duration, inspection)
            self._change_grid(inspection)
            self._follow_cloud()
            yield

    def _change_grid(self, inspection: Inspection) -> None:
        pairs = zip(inspection.profiles, inspection.changes, strict=True)
        self.record.lost_mass += sum(profile.lost_by(change) for profile, change in pairs)
        if self.record.time > 0 and any(c.count != c.cells for c in inspection.changes):
            # The aliases that the old grid kept driving go on as free waves, and the new ones add.
            self.record.lost_mass += 2 * inspection.aliasing**2
        self._apply(inspection.changes)

    def _apply(self, changes: list[Change]) -> None:
        self._coarse, self._fine = changed(self._coarse, changes), changed(self._fine, changes)

    def _follow_cloud(self) -> None:
        """Let the carriers take up the cloud's mean flow, where that is worth it."""
        if not self._freedom.may_travel:
            return
        tail = self._inspector.tolerance(self._fine) ** 2
        for k, axis in enumerate(self._fine.grid.axes):
            if axis.ends is Ends.OPEN:
                change = following(self._fine, k, Profile.of(self._fine, k), tail, self._freedom)
                if change and self._ivp.fits(self._fine.grid.size * change.count / axis.count):
                    self._coarse, self._fine = map(change.applied, (self._coarse, self._fine))

    def _enter(self, time: float, inspection: Inspection) -> None:
        """Enter in the record that the runs have reached this time, and what is known there."""
        record = self.record
        enter_inspection(record, inspection, time)
        record.distance = self._fine.distance(self._coarse)
        error = estimate(record, inspection.tails, self._inspector.is_smooth)
        record.reach(
            time, record.distance, error, (1 - _DELIVERY_SHARE) * self._ivp.evolution.accuracy
        )

    @property
    def _rough_copy(self) -> Wave:
        """That of the fine run, which an output asks for three times."""
        if self._rough is None or self._rough[0] is not self._fine:
            self._rough = self._fine, views.rough_copy(self._fine)
        return self._rough[1]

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
        return views.wave_samples(self._fine, self.record.time, self._splitting)

    def observed(self, effort: float) -> np.ndarray:
        return self._observer(effort).integrals(self._fine, self.record.time)

    def peak_density(self) -> float:
        return views.peak_density(self._fine, self._rough_copy)

    def vortices(self) -> int:
        return views.count_vortices(self._rough_copy)

    def view(self) -> Lattice:
        return views.lattice_of(self._rough_copy)

    def delivered(self) -> Delivered:
        return as_elements(self._fine, _DELIVERY_SHARE * self._ivp.evolution.accuracy)

    def snapshots(self) -> Snapshots:
        record = deepcopy(self.record)
        record.axes = [asdict(axis) for axis in self._fine.grid.axes]
        return Snapshots(record, as_snapshot(self._coarse), as_snapshot(self._fine))

    def close(self) -> None:
        """A grid holds nothing to free."""
