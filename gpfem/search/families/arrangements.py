"""Starts for a mixture: mixed, side by side or in shells, and with interlaced vortices."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import cycle

import numpy as np

from gpfem.analysis.vortices.census import Vortices
from gpfem.problem.equation import Equation
from gpfem.problem.field import PointFunction
from gpfem.search.families import vortex_patterns
from gpfem.search.families.lattices import MOVES, empty_place, moved, sites_of
from gpfem.search.families.starts import Starts

# Where the components stay apart, and where they mix. A number names an axis to lie along.
_APART = (0, 1, "shells", 2, "shells", "oblique", "mixed", "sandwich")
_MIXING = ("mixed",) * 5 + ("shells", "mixed", 0)
_PATTERNS = ("interlaced", "disordered", "interlaced", "move", "shared", "move", "random")
# In the cloud's own units, the width of a domain's edge; and the amplitude left outside it.
_EDGE, _OUTSIDE = 0.05, 0.05


class Arrangements:
    def __init__(self, equation: Equation, parts: Sequence[Starts]) -> None:
        self._equation, self._parts, self._moves = equation, parts, cycle(MOVES)
        self._mixes = np.linalg.eigvalsh(equation.couplings["beta"])[0] >= 0

    def named(self, name: str) -> PointFunction:
        parts, rng = self._parts, np.random.default_rng([self._parts[0].seed, 0])
        if name in ("auto", "lattice") and any(part.expected_count >= 1 for part in parts):
            counts = [round(part.expected_count) for part in parts]
            return self._stacked(self._with_vortices(self._interlaced(counts, rng), rng))
        return self._stacked(
            [replace(part, seed=part.seed + j).named(name) for j, part in enumerate(parts)]
        )

    def next(
        self, numbers: Sequence[int], energies: Mapping[int, float], best: Sequence[Vortices]
    ) -> list[PointFunction]:
        proposed = []
        for number in numbers:
            rng = np.random.default_rng([self._parts[0].seed, number])
            kinds = _MIXING if self._mixes and self._equation.rotates else _APART
            kind, pattern = (
                kinds[(number - 1) % len(kinds)],
                _PATTERNS[(number - 1) % len(_PATTERNS)],
            )
            if pattern == "random":
                clouds = [
                    part.random(len(self._parts) * number + j) for j, part in enumerate(self._parts)
                ]
            elif self._equation.rotates:
                clouds = self._with_vortices(self._sites(pattern, best, rng), rng)
            else:
                clouds = [part.envelope for part in self._parts]
            # Each kind comes in turn with the components in one order, and in the other.
            order = np.arange(len(clouds))[:: 1 if (number + number // len(kinds)) % 2 else -1]
            order = rng.permutation(order) if len(order) > 2 else order
            proposed.append(self._stacked(clouds, self._domains(kind, order, rng)))
        return proposed

    def _stacked(
        self, clouds: Sequence[PointFunction], domains: PointFunction = lambda x: np.ones(1)
    ) -> PointFunction:
        """A Rabi coupling favours one relative sign."""
        signs = np.ones((len(clouds), 1))
        signs[1] = -1 if (self._equation.rabi or 0) > 0 else 1
        return lambda x: signs * domains(x) * np.array([cloud(x) for cloud in clouds])

    def _domains(
        self, kind: int | str, order: np.ndarray, rng: np.random.Generator
    ) -> PointFunction:
        """Each component's share of each point, as [component, point]."""
        if kind == "mixed":
            return lambda x: np.ones(1)
        box = self._parts[0].cloud.box(0.0)
        axes = np.eye(len(box))
        direction = axes[kind % len(box)] if isinstance(kind, int) else rng.normal(size=len(box))
        if kind == "sandwich":
            direction = axes[np.ptp(box, axis=1).argmax()]
        ends = np.r_[-np.inf, np.cumsum(self._equation.fractions[order])[:-1], np.inf]

        def domains(x: np.ndarray) -> np.ndarray:
            scaled = 2 * (x - box.mean(axis=1)) / np.ptp(box, axis=1)
            along = scaled @ direction / np.linalg.norm(direction)
            # Roughly the part of the atoms that lies before each point.
            before = {"shells": 1.4 * np.vecdot(scaled, scaled), "sandwich": 1.5 * abs(along)}.get(
                str(kind), 0.5 + 0.75 * along
            )
            shares = -np.diff(np.tanh((before - ends[:, None]) / _EDGE), axis=0) / 2
            return _OUTSIDE + shares[np.argsort(order)]

        return domains

    def _with_vortices(
        self, sites: Sequence[np.ndarray], rng: np.random.Generator
    ) -> list[PointFunction]:
        return [
            part.with_vortices(some, rng) for part, some in zip(self._parts, sites, strict=True)
        ]

    def _sites(
        self, pattern: str, best: Sequence[Vortices], rng: np.random.Generator
    ) -> list[np.ndarray]:
        parts = self._parts
        if pattern == "move" and best:
            sites, j = list(map(sites_of, parts, best)), int(rng.integers(len(parts)))
            sites[j] = moved(parts[j], sites[j], next(self._moves), rng)
            return sites
        likely = [abs(some.winding) for some in best] or [
            round(part.expected_count) for part in parts
        ]
        # The counts mostly rise and fall together.
        changes = rng.integers(-1, 2) + rng.integers(-1, 2, len(parts)) * (rng.random() < 0.4)
        counts = np.maximum(likely + changes, 0) * [part.omega != 0 for part in parts]
        if pattern == "shared":
            return self._interlaced([counts.max()] + [0] * (len(parts) - 1), rng)[:1] * len(parts)
        if pattern == "interlaced":
            return self._interlaced(counts.tolist(), rng)
        sites = [np.zeros(0, dtype=complex)] * len(parts)
        for j in rng.permutation(np.repeat(np.arange(len(parts)), counts)):
            sites[j] = np.append(sites[j], empty_place(parts[j], np.concatenate(sites), rng))
        return sites

    def _interlaced(self, counts: Sequence[int], rng: np.random.Generator) -> list[np.ndarray]:
        """One pattern for all, dealt out so that a vortex's neighbours are the others'."""
        leader, sites = (
            max(self._parts, key=lambda part: abs(part.omega)),
            [np.zeros(0, dtype=complex)] * len(counts),
        )
        if not sum(counts):
            return sites
        first, second = leader.cloud.semi_axes
        pattern = vortex_patterns.pattern(
            sum(counts), abs(first / second), int(rng.integers(4)), rng
        )
        left = list(pattern * np.sqrt(leader.area * max(counts) / sum(counts)) * first / abs(first))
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
