"""Starts for a mixture: mixed, side by side or in shells, and with interlaced vortices."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import Enum, auto
from itertools import cycle

import numpy as np

from gpfem.analysis.vortices.census import Vortices
from gpfem.energy.traits import has_convex_interaction
from gpfem.problem.equation import Equation
from gpfem.problem.field import PointFunction
from gpfem.search.families import vortex_patterns
from gpfem.search.families.lattices import MOVES, empty_place, moved, sites_of
from gpfem.search.families.starts import Starts


class _Domains(Enum):
    """How the components share the cloud. The first three are side by side along that axis."""

    X = 0
    Y = 1
    Z = 2
    OBLIQUE = auto()
    SHELLS = auto()
    SANDWICH = auto()
    MIXED = auto()


class _Pattern(Enum):
    """Where the components have their vortices."""

    INTERLACED = auto()
    SHARED = auto()
    DISORDERED = auto()
    MOVE = auto()
    """Those of the best minimum so far, with one vortex added, removed or moved."""
    RANDOM = auto()
    """Wherever random waves put them."""


# Starts take these in turn. The lengths differ, so that all pairs of the two kinds come up.
_IF_SEPARATING = (
    *(_Domains.X, _Domains.Y, _Domains.SHELLS, _Domains.Z),
    *(_Domains.SHELLS, _Domains.OBLIQUE, _Domains.MIXED, _Domains.SANDWICH),
)
_IF_MIXING = (*[_Domains.MIXED] * 5, _Domains.SHELLS, _Domains.MIXED, _Domains.X)
_PATTERNS = (
    *(_Pattern.INTERLACED, _Pattern.DISORDERED, _Pattern.INTERLACED, _Pattern.MOVE),
    *(_Pattern.SHARED, _Pattern.MOVE, _Pattern.RANDOM),
)
# In the cloud's own units, the width of a domain's edge: sharp, but not beyond the search's grid.
_EDGE = 0.05
# The amplitude of a component outside its domain. With none it could never enter there.
_OUTSIDE = 0.05
# Where the fractions are free, one start in so many has nearly all atoms in one component.
_POLARISED_EVERY = 3
# The chance that the components' counts of vortices change apart, and not all alike.
_CHANCE_OF_OWN_CHANGES = 0.4
# The vortices follow one of the first so many variants of a pattern: shells, or three lattices.
_VARIANTS = 4
# A parabolic cloud on [−1, 1] has about 1/2 + this × x of its atoms before x: its density at 0.
_ATOMS_PER_LENGTH = 0.75
# About this × r² of its atoms lie within r. At the median that is 1.7 in 2D and 1.2 in 3D.
_ATOMS_PER_SQUARED_RADIUS = 1.4


class Arrangements:
    """Proposes the starts for a mixture. Its `parts` make the starts of one component each."""

    def __init__(self, equation: Equation, parts: Sequence[Starts]) -> None:
        self._equation = equation
        self._parts = parts
        self._moves = cycle(MOVES)

    def named(self, name: str) -> PointFunction:
        """The start that a word of `solver.initial` stands for."""
        parts = self._parts
        rng = np.random.default_rng([self._parts[0].seed, 0])
        if name in ("auto", "lattice") and any(part.expected_count >= 1 for part in parts):
            counts = [round(part.expected_count) for part in parts]
            return self._stacked(self._with_vortices(self._interlaced(counts, rng), rng))
        return self._stacked(
            [replace(part, seed=part.seed + j).named(name) for j, part in enumerate(parts)]
        )

    def next(
        self, numbers: Sequence[int], energies: Mapping[int, float], best: Sequence[Vortices]
    ) -> list[PointFunction]:
        """A start for each of the `numbers`, which also seed them.

        `best` has each component's vortices in the lowest minimum so far, if there is one.
        """
        return [self._start(number, best) for number in numbers]

    def _start(self, number: int, best: Sequence[Vortices]) -> PointFunction:
        """The start of that `number`, which picks its vortices and how the components lie."""
        equation = self._equation
        parts = self._parts
        count = len(self._parts)
        rng = np.random.default_rng([parts[0].seed, number])
        pattern = _PATTERNS[(number - 1) % len(_PATTERNS)]
        if pattern is _Pattern.RANDOM:
            clouds = [part.random(count * number + j) for j, part in enumerate(parts)]
        elif any(part.magnetic_field for part in parts):
            clouds = self._with_vortices(self._sites(pattern, best, rng), rng)
        else:
            clouds = [part.flowing for part in parts]

        if not equation.constraints.fix_all and number % _POLARISED_EVERY == 0:
            filled = np.arange(count) == number // _POLARISED_EVERY % count
            return self._stacked(clouds, lambda x: np.where(filled, 1, _OUTSIDE)[:, None])
        mixes = equation.rotates and has_convex_interaction(equation)
        kinds = _IF_MIXING if mixes else _IF_SEPARATING
        # Each kind comes in turn with the components in one order, and in the other.
        order = np.arange(count)
        if (number + number // len(kinds)) % 2 == 0:
            order = order[::-1]
        if count > 2:
            order = rng.permutation(order)
        return self._stacked(clouds, self._shares(kinds[(number - 1) % len(kinds)], order, rng))

    def _stacked(
        self, clouds: Sequence[PointFunction], shares: PointFunction = lambda x: np.ones(1)
    ) -> PointFunction:
        """The components' clouds times their shares, at the phases that a coupling favours."""

        def state(x: np.ndarray) -> np.ndarray:
            return self._favoured_phases(x) * shares(x) * np.array([cloud(x) for cloud in clouds])

        return state

    def _favoured_phases(self, x: np.ndarray) -> np.ndarray:
        """The phase factors [component, point] of the couplings' lowest eigenvector."""
        equation = self._equation
        if not equation.has_coupling:
            return np.ones(1)
        couplings = equation.single_particle(x).matrix(np.zeros(equation.dimension))
        couplings *= 1 - np.eye(equation.components)
        lowest = np.linalg.eigh(couplings)[1][..., 0].T
        return np.exp(1j * (np.angle(lowest) - np.angle(lowest[0])))

    def _shares(self, kind: _Domains, order: np.ndarray, rng: np.random.Generator) -> PointFunction:
        """Each component's share of each point, as [component, point]. They lie in that order."""
        if kind is _Domains.MIXED:
            return lambda x: np.ones(1)
        cloud = self._parts[0].cloud
        box = cloud.box(0.0)
        axes = np.eye(len(box))
        if kind in (_Domains.X, _Domains.Y, _Domains.Z):
            direction = axes[kind.value % len(box)]
        elif kind is _Domains.SANDWICH:
            direction = axes[np.ptp(box, axis=1).argmax()]
        else:
            direction = rng.normal(size=len(box))
        ends = np.r_[-np.inf, np.cumsum(self._equation.fractions[order])[:-1], np.inf]

        def shares(x: np.ndarray) -> np.ndarray:
            scaled = cloud.in_radii(x)
            along = scaled @ direction / np.linalg.norm(direction)
            # Roughly the part of a parabolic cloud's atoms that lies before each point.
            if kind is _Domains.SHELLS:
                before = _ATOMS_PER_SQUARED_RADIUS * np.vecdot(scaled, scaled)
            elif kind is _Domains.SANDWICH:
                before = 2 * _ATOMS_PER_LENGTH * abs(along)
            else:
                before = 0.5 + _ATOMS_PER_LENGTH * along
            in_order = -np.diff(np.tanh((before - ends[:, None]) / _EDGE), axis=0) / 2
            return _OUTSIDE + in_order[np.argsort(order)]

        return shares

    def _with_vortices(
        self, sites: Sequence[np.ndarray], rng: np.random.Generator
    ) -> list[PointFunction]:
        """Each component's cloud, with a vortex at each of its own `sites`."""
        return [
            part.with_vortices(some, rng) for part, some in zip(self._parts, sites, strict=True)
        ]

    def _sites(
        self, pattern: _Pattern, best: Sequence[Vortices], rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Each component's vortices, as x + iy from its cloud's centre."""
        parts = self._parts
        if pattern is _Pattern.MOVE and best:
            sites = list(map(sites_of, parts, best))
            j = int(rng.integers(len(parts)))
            sites[j] = moved(parts[j], sites[j], next(self._moves), rng)
            return sites
        counts = self._counts(best, rng)
        if pattern is _Pattern.SHARED:
            first, *_ = self._interlaced([counts.max()] + [0] * (len(parts) - 1), rng)
            return [first] * len(parts)
        if pattern is _Pattern.INTERLACED:
            return self._interlaced(counts.tolist(), rng)
        sites = [np.zeros(0, dtype=complex)] * len(parts)
        for j in rng.permutation(np.repeat(np.arange(len(parts)), counts)):
            sites[j] = np.append(sites[j], empty_place(parts[j], np.concatenate(sites), rng))
        return sites

    def _counts(self, best: Sequence[Vortices], rng: np.random.Generator) -> np.ndarray:
        """A number of vortices for each component, near the best minimum's or the expected."""
        parts = self._parts
        if best:
            likely = np.array([abs(vortices.winding) for vortices in best])
        else:
            likely = np.array([round(part.expected_count) for part in parts])
        # Each change is −1, 0 or 1: one for all components, and sometimes one more for each.
        counts = likely + rng.integers(-1, 2)
        own_changes = rng.integers(-1, 2, len(parts))
        if rng.random() < _CHANCE_OF_OWN_CHANGES:
            counts += own_changes
        can_have_vortices = [part.magnetic_field != 0 for part in parts]
        return np.where(can_have_vortices, np.maximum(counts, 0), 0)

    def _interlaced(self, counts: Sequence[int], rng: np.random.Generator) -> list[np.ndarray]:
        """Each component's vortices: one pattern, dealt out so that neighbours go to others."""
        sites = [np.zeros(0, dtype=complex)] * len(counts)
        if not sum(counts):
            return sites
        leader = max(self._parts, key=lambda part: abs(part.magnetic_field))
        first, second = leader.cloud.semi_axes
        variant = int(rng.integers(_VARIANTS))
        pattern = vortex_patterns.pattern(sum(counts), abs(first / second), variant, rng)
        left = list(pattern * np.sqrt(leader.area * max(counts) / sum(counts)) * first / abs(first))
        # Walk from each site to the nearest one left, and give it to the component with most room.
        site = left[0]
        while left:
            site = left.pop(int(np.argmin(np.abs(np.array(left) - site))))
            rooms = [
                abs(some - site).min(initial=np.inf) if len(some) < count else -1
                for some, count in zip(sites, counts, strict=True)
            ]
            j = int(np.argmax(rooms))
            sites[j] = np.append(sites[j], site)
        return sites
