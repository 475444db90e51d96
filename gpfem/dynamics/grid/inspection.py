"""Judging whether a grid still holds the fine run, and what it should become. Collective."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from gpfem.dynamics.fields import may_hide_features
from gpfem.dynamics.grid.aliasing import SEARCHED_POINTS, aliasing_error, needed_bandwidths
from gpfem.dynamics.grid.axis import fast_count
from gpfem.dynamics.grid.first_wave import ROUGH_NODES
from gpfem.dynamics.grid.fitting import Change, Profile
from gpfem.dynamics.grid.splitting import Splitting
from gpfem.dynamics.grid.wave import Wave
from gpfem.dynamics.progress import GridRecord, Trouble
from gpfem.dynamics.runs import InitialValueProblem

# A grid changes once a guard zone holds this part of the accuracy, as an amplitude.
TAIL_SHARE = 0.1
# Steps after which one holds so many times as much are taken again, on the changed grid.
_OVERRUN = 2.0
# A grid with aliases gets so many times the nodes along that axis.
_REFINEMENT = 1.3
# So often in an evolution, the fields are searched at the most points, and a grid may be coarsened.
_OCCASIONS = 8
# Other searches take so many points for each node and step, which is a tenth of what the steps cost.
_SEARCH_EFFORT = 2
# The tolerance for a first state that could not be resolved, over its error. With much less, its
# own short waves would at once ask for a finer grid.
_FLOOR_OVER_ERROR = 0.7


@dataclass(frozen=True)
class Inspection:
    """What a look at the fine run has shown."""

    profiles: list[Profile]
    changes: list[Change]
    """By axis, what the grid should become, as far as it may."""
    is_overrun: bool
    """Whether the wave has passed what the grid holds, and the changes would mend that."""
    troubles: list[Trouble]
    """Why the grid may not become what it should."""
    aliasing: float
    """An estimate of the L² size of the aliases that the terms make outside the guard zones."""

    @property
    def tails(self) -> float:
        """The L² size of what the guard zones hold."""
        return float(np.sqrt(sum(p.escaping + p.in_short_waves() for p in self.profiles)))


class Inspector:
    """Inspects the waves of one attempt, whose tolerances follow from its `accuracy`."""

    def __init__(
        self, ivp: InitialValueProblem, splitting: Splitting, record: GridRecord, accuracy: float
    ) -> None:
        self._ivp, self._splitting, self._record = ivp, splitting, record
        self._accuracy = accuracy
        self._searched = list(filter(may_hide_features, ivp.fields.values()))
        self.has_features = bool(self._searched)
        """Whether a field may have a barrier that a fast cloud could pass between two checks."""
        fields_are_smooth = all(field.smooth for field in ivp.fields.values())
        self.is_smooth = fields_are_smooth and record.error_floor == 0
        """Whether the state can be expected to stay smooth."""

    def tolerance(self, wave: Wave) -> float:
        """The amplitude that a guard zone may hold. It falls with the norm, as atoms are lost."""
        size = np.sqrt(np.clip(wave.masses().sum(), 1e-4, 1))
        return max(TAIL_SHARE * self._accuracy * size, _FLOOR_OVER_ERROR * self._record.error_floor)

    def profiles(self, wave: Wave, time: float) -> list[Profile]:
        flows = self._splitting.axis_flows
        return [Profile.of(wave, f.k, f.as_transformed(wave, time)) for f in flows]

    def inspect(self, wave: Wave, time: float, steps: int) -> Inspection:
        """Look at a wave that so many steps have led to, under the fields of that time."""
        ivp, record, axes = self._ivp, self._record, wave.grid.axes
        until, tolerance = ivp.evolution.until, self.tolerance(wave)
        profiles = self.profiles(wave, time)
        force = self._splitting.force(wave, time)
        aliases = np.array(
            [aliasing_error(self._splitting, wave, force, k, time, until) for k in range(len(axes))]
        )
        bandwidths = np.array([axis.bandwidth for axis in axes])
        for_fields = self._bandwidths_of_fields(wave, time, steps, tolerance)
        least = np.maximum(for_fields, np.where(aliases > tolerance, _REFINEMENT * bandwidths, 0))

        # A grid that was just refined for its aliases shows none, and must not go back at once.
        may_shrink = record.time == 0 or time >= record.last_refinement + until / _OCCASIONS
        changes = [
            profile.fitted(tolerance**2, float(bandwidth), may_shrink)
            for profile, bandwidth in zip(profiles, least, strict=True)
        ]
        changes, troubles = self._within_limits(wave, changes)
        overrun = (_OVERRUN * tolerance) ** 2
        is_coarse = (aliases > _OVERRUN * tolerance) | (for_fields > bandwidths)
        is_coarse |= np.array([profile.in_short_waves() > overrun for profile in profiles])
        is_narrow = np.array([profile.escaping > overrun for profile in profiles])
        is_finer = np.array([change.is_finer for change in changes])
        is_moved = np.array(
            [(c.first, c.cells) != (0, a.count) for c, a in zip(changes, axes, strict=True)]
        )
        if not np.any(is_coarse & ~is_finer):
            troubles.discard(Trouble.OUTGREW_MESH)
        elif np.any((for_fields > bandwidths) & ~is_finer):
            troubles = troubles - {Trouble.OUTGREW_MESH} | {Trouble.UNRESOLVED_POTENTIAL}
        if not np.any(is_narrow & ~is_moved):
            troubles.discard(Trouble.OUT_OF_ROOM)
        is_overrun = bool(np.any(is_coarse & is_finer) or np.any(is_narrow & is_moved))
        return Inspection(
            profiles, changes, is_overrun, sorted(troubles), float(np.linalg.norm(aliases))
        )

    def _within_limits(
        self, wave: Wave, changes: list[Change]
    ) -> tuple[list[Change], set[Trouble]]:
        """The changes without any that would make the grid too large, and the troubles then."""
        ivp, axes = self._ivp, wave.grid.axes
        nodes = prod(change.count for change in changes)
        troubles = set()
        most = np.inf if self.is_smooth else ROUGH_NODES[len(axes)]
        if any(change.is_finer for change in changes) and not (ivp.fits(nodes) and nodes <= most):
            troubles.add(Trouble.OUTGREW_MESH)
            changes = self._as_fine_as_allowed(changes, most)
            nodes = prod(change.count for change in changes)
        if nodes > wave.grid.size and not ivp.fits(nodes):
            troubles.add(Trouble.OUT_OF_ROOM)
            changes = [Change.none(axis) for axis in axes]
        return changes, troubles

    def _as_fine_as_allowed(self, changes: list[Change], most: float) -> list[Change]:
        """The changes with as much of their refinement as leaves at most so many nodes."""
        unrefined = [replace(change, count=min(change.count, change.cells)) for change in changes]
        finer = [k for k, change in enumerate(changes) if change.is_finer]
        room = min(most, self._ivp.most_nodes) / prod(change.count for change in unrefined)
        factor = room ** (1 / len(finer))
        if factor < _REFINEMENT:
            return unrefined
        for k in finer:
            count = fast_count(factor * changes[k].cells / 1.15)
            unrefined[k] = replace(changes[k], count=min(count, changes[k].count))
        return unrefined

    def _bandwidths_of_fields(
        self, wave: Wave, time: float, steps: int, tolerance: float
    ) -> np.ndarray:
        """By axis, the wavenumber that the features of the fields need where the cloud is."""
        record, grid, until = self._record, wave.grid, self._ivp.evolution.until
        needed = np.zeros(len(grid.axes))
        if not self._searched:
            return needed
        points = SEARCHED_POINTS[len(grid.axes)]
        is_full = record.last_scan is None or time >= record.last_scan + until / _OCCASIONS
        if not is_full and len(grid.axes) > 1:
            points = min(points, _SEARCH_EFFORT * steps * grid.size)
        moves = any(axis.moves for axis in grid.axes)
        stiffnesses = self._splitting.stiffnesses(grid, time)
        for field in self._searched:
            # A field that changes, or through which the grid moves, may meet any wave's frequency.
            own = needed_bandwidths(
                field,
                wave,
                time,
                points=points,
                stiffnesses=0 * stiffnesses if moves or field.later else stiffnesses,
                duration=until,
                error=tolerance / self._ivp.equation.to_user,
            )
            needed = np.maximum(needed, own)
        if is_full:
            record.last_scan, record.field_bandwidths = time, needed.tolist()
        return np.maximum(needed, record.field_bandwidths or 0)
