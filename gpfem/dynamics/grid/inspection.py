"""Judging whether a grid still holds the fine run, and what it should become. Collective."""

from dataclasses import dataclass
from math import prod

import numpy as np

from gpfem.dynamics.grid.aliasing import SEARCHED_POINTS, aliases_of, features_of
from gpfem.dynamics.grid.axis import Ends
from gpfem.dynamics.grid.drives import drives_of
from gpfem.dynamics.grid.fitting import (
    END_ZONE,
    ROOMY,
    SHORT_WAVES,
    TIGHT,
    Change,
    Profile,
    support,
)
from gpfem.dynamics.grid.rough_starts import ROUGH_NODES, least_tolerance
from gpfem.dynamics.grid.splitting import Splitting
from gpfem.dynamics.grid.wave import Wave
from gpfem.dynamics.progress import GridRecord, Trouble
from gpfem.dynamics.runs import InitialValueProblem

# A grid changes once a guard zone holds this part of the accuracy, as an amplitude.
TAIL_SHARE = 0.1
# Steps after which one holds so many times as much are taken again, on the changed grid.
_OVERRUN = 2.0
# Between two checks a grid may contract by this part, which keeps it clear of its focus.
_MOST_CONTRACTION = 0.3
# A grid with aliases gets so many times the nodes along that axis.
_REFINEMENT = 1.2
# A drift of the phase that one check finds is taken to last for this part of the evolution.
_LASTING = 0.3
# Aliases of so many times what the guard zone holds have been thrown over it, as by a lattice.
_GAP = 4.0
# So often in an evolution, the fields are searched at the most points.
_OCCASIONS = 8
# Other searches take so many points for each node and step, and cost a tenth of what those do.
_SEARCH_EFFORT = 2
# Below this norm the tolerance falls no further, lest the grid chase what an absorber has left.
_LEAST_NORM = 1e-4
# A run that has lost the true state still shows its trends, for which this accuracy is enough.
_ACCURACY_OF_TRENDS = 3e-3
# The grid of a rough start keeps this part of the nodes that it may have, to show a vortex's core.
_OF_ROUGH_NODES = 0.125


@dataclass(frozen=True)
class Inspection:
    """What a look at the fine run has shown."""

    profiles: list[Profile]
    changes: list[Change]
    """By axis, what the grid should become, as far as it may."""
    enlargement: list[Change] | None
    """If the wave has passed what the grid holds: the grid on which to take its steps again."""
    troubles: list[Trouble]
    """Why the grid may not become what it should."""
    aliasing: float
    """An estimate of the L² size of the aliases that the terms make."""
    drift: float
    """The rate at which aliases turn the phase."""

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
        self._searched = [
            drive
            for field in ivp.fields.values()
            for drive in drives_of(field, ivp.evolution.until)
        ]
        fields_are_smooth = all(field.smooth for field in ivp.fields.values())
        self.is_smooth = fields_are_smooth and record.roughness == 0
        """Whether the state can be expected to stay smooth."""
        self.least_tolerance = least_tolerance(record.roughness, ivp.evolution.accuracy)

    def tolerance(self, wave: Wave) -> float:
        """The amplitude that a guard zone may hold. It falls with the norm, as atoms are lost."""
        size = np.sqrt(np.clip(wave.masses().sum(), _LEAST_NORM, 1))
        return max(TAIL_SHARE * self.accuracy * size, self.least_tolerance)

    @property
    def accuracy(self) -> float:
        """The attempt's own, until the error has passed anything that it could save."""
        record = self._record
        if record.is_lost:
            return max(self._accuracy, _ACCURACY_OF_TRENDS)
        return max(self._accuracy, record.aliasing if record.met_a_limit else 0)

    def time_between_checks(self, wave: Wave) -> float:
        """The time in which the fastest wave could pass the guard zones, or a grid shrink much."""
        grid, time, tail = wave.grid, self._record.time, self.tolerance(wave) ** 2
        stiffnesses = self._splitting.stiffnesses(grid, time)
        drifts = self._splitting.drifts(grid, time)
        rates = [0.0]
        for k, axis in enumerate(grid.axes):
            if axis.ends is not Ends.OPEN:
                continue
            low, high = support(grid.marginal(k, wave.density), tail)
            # From the cloud's edge through the zone at its end, and the one at the other end.
            way = max(min(low, axis.count - high) / axis.count, END_ZONE) + END_ZONE
            fastest = SHORT_WAVES * axis.bandwidth
            if self._searched:
                # The cloud itself must not pass a barrier unseen.
                fastest += np.abs(axis.carried_wavenumber(axis.nodes[[0, -1]])).max()
            rates.append(max(2 * stiffnesses[k] * fastest, drifts[k]) / (way * axis.width))
            rates.append(-2 * stiffnesses[k] * axis.chirp / _MOST_CONTRACTION)
        return 1 / max(rates) if max(rates) > 0 else np.inf

    def inspect(self, wave: Wave, time: float, steps: int) -> Inspection:
        """Look at a wave that so many steps have led to, under the fields of that time."""
        splitting, axes, until = self._splitting, wave.grid.axes, self._ivp.evolution.until
        record = self._record
        tolerance, force = self.tolerance(wave), splitting.force(wave, time)
        profiles = [
            Profile.of(wave, f.k, f.as_transformed(wave, time)) for f in splitting.axis_flows
        ]
        found = [aliases_of(splitting, wave, force, k, time, until) for k in range(len(axes))]
        waves, drifts = np.transpose(found)
        aliases = np.hypot(waves, _LASTING * until * drifts)
        bandwidths = np.array([axis.bandwidth for axis in axes])
        overrun = _OVERRUN * tolerance
        for_fields, missed = self._search_fields(wave, time, steps, overrun)
        least = np.maximum(for_fields, np.where(aliases > tolerance, _REFINEMENT * bandwidths, 0))
        if record.roughness and record.most_bandwidths:
            part = _OF_ROUGH_NODES ** (1 / len(axes))
            least = np.maximum(least, np.multiply(part, record.most_bandwidths))
        guarded = np.sqrt([profile.in_short_waves() for profile in profiles])
        record.has_gaps |= bool(np.any(aliases > np.maximum(_GAP * guarded, tolerance / _GAP)))
        if record.has_gaps:
            # A coarser grid might then seem to do, and have aliases again.
            least = np.maximum(least, bandwidths)
        changes = self._affordable_changes(profiles, tolerance, least)

        misses_field = for_fields > bandwidths
        is_coarse = (aliases > overrun) | [p.is_full(overrun**2) for p in profiles]
        is_narrow = np.array([profile.escaping > overrun**2 for profile in profiles])
        gets_finer = np.array([change.is_finer for change in changes])
        gets_wider = np.array([c.is_wider(axis) for c, axis in zip(changes, axes, strict=True)])
        unmended = {
            Trouble.OUT_OF_ROOM: is_narrow & ~gets_wider,
            Trouble.OUTGREW_MESH: is_coarse & ~misses_field & ~gets_finer,
            Trouble.UNRESOLVED_POTENTIAL: misses_field & ~gets_finer,
        }
        troubles = [trouble for trouble, by_axis in unmended.items() if by_axis.any()]
        enlargement = [c.cutting_nothing(axis) for c, axis in zip(changes, axes, strict=True)]
        would_help = np.any((is_coarse | misses_field) & gets_finer) or np.any(
            is_narrow & gets_wider
        )
        is_overrun = would_help and self._ivp.fits(_nodes(enlargement))
        # A wave that is driven by turns reaches its bound only for moments.
        aliasing = float(np.linalg.norm([*waves, missed / 2]))
        return Inspection(
            profiles,
            changes,
            enlargement if is_overrun else None,
            troubles,
            aliasing,
            float(drifts.sum()),
        )

    def _affordable_changes(
        self, profiles: list[Profile], tolerance: float, least: np.ndarray
    ) -> list[Change]:
        """The changes that give at least these bandwidths, or the nearest that may be made."""
        bandwidths = np.array([profile.axis.bandwidth for profile in profiles])
        most = np.array(self._record.most_bandwidths or np.full(len(profiles), np.inf))
        unchanged = [Change.none(profile.axis) for profile in profiles]
        for fit, highest in (ROOMY, most), (TIGHT, most), (TIGHT, bandwidths):
            changes = [
                profile.fitted(tolerance**2, (float(low), float(high)), fit)
                for profile, low, high in zip(profiles, least, highest, strict=True)
            ]
            if _nodes(changes) <= max(self._ivp.most_nodes, _nodes(unchanged)):
                return changes
        return unchanged

    def limit_refinement(self, wave: Wave) -> None:
        """Unless the state is smooth, bound the bandwidths by what the first box affords."""
        if not self.is_smooth:
            axes, tail = wave.grid.axes, self.tolerance(wave) ** 2
            profiles = [Profile.of(wave, k) for k in range(len(axes))]
            needed = np.array(
                [max(p.reach(tail), np.pi / p.axis.width) / SHORT_WAVES for p in profiles]
            )
            nodes = prod(axis.width for axis in axes) * np.prod(needed / np.pi)
            room = max((ROUGH_NODES[len(axes)] / nodes) ** (1 / len(axes)), 1)
            self._record.most_bandwidths = (room * needed).tolist()

    def _search_fields(
        self, wave: Wave, time: float, steps: int, error: float
    ) -> tuple[np.ndarray, float]:
        """By axis, the bandwidth that leaves that error from the fields; and the error as it is."""
        record, grid, until = self._record, wave.grid, self._ivp.evolution.until
        needed, to_user = np.zeros(len(grid.axes)), self._ivp.equation.to_user
        if not self._searched:
            return needed, 0.0
        points = SEARCHED_POINTS[len(grid.axes)]
        is_full = record.last_scan is None or time >= record.last_scan + until / _OCCASIONS
        if not is_full and len(grid.axes) > 1:
            points = min(points, _SEARCH_EFFORT * steps * grid.size)
        moves = any(axis.moves for axis in grid.axes)
        stiffnesses, missed = self._splitting.stiffnesses(grid, time) / to_user, 0.0
        for drive in self._searched:
            # A field through which the grid moves may meet any wave's frequency.
            own = 0 * stiffnesses if moves else stiffnesses / drive.swings(time)
            features = features_of(
                drive.field, wave, time, points=points, stiffnesses=own, duration=to_user * until
            )
            needed, missed = (
                np.maximum(needed, features.bandwidths(error)),
                missed + features.missed,
            )
        if is_full:
            record.last_scan, record.field_bandwidths = time, needed.tolist()
        return np.maximum(needed, record.field_bandwidths or 0), missed


def _nodes(changes: list[Change]) -> int:
    """Those of the grid that the changes make."""
    return prod(change.count for change in changes)
