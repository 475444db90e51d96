"""The nodes and windings of a state, by which a stationary state is told from another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter

from gpfem.analysis.vortices.census import Vortices, find_vortices, vortices_of_each
from gpfem.analysis.vortices.zeros import windings
from gpfem.search.stationary.nodal_domains import count_domains
from gpfem.spaces.even_samples import EvenSamples, samples_of_state
from gpfem.spaces.state import State

# Over its peak, the amplitude below which the phase of a computed state may be the mesh's noise.
_FAINT = 3e-3
# Over its peak, the amplitude below which a computed state's domain has no firm node.
_DIM = 0.05
# Beside the fullest component, one with less than this amplitude is empty, and has no defects.
_EMPTY = 1e-4
# A formula is exact in its tails, where it may have the zeros that are meant. Raised to this power,
# an amplitude of 2e-5 counts as within the cloud.
_LEVELLING = 0.25
# Over the levelled peak, the faintest amplitude of a formula that is looked at.
_FAINT_IF_LEVELLED = 0.05
# The envelope that is levelled is the greatest amplitude among so many points along each axis.
_ENVELOPE_POINTS = 3


@dataclass(frozen=True)
class Defects:
    """Those of one component. A charge counts so many times as it is great."""

    nodes: int = 0
    """In 1D the zeros. Otherwise the nodal domains, less one."""
    firm_nodes: int = 0
    """Those that count: all of a formula's. In a computed state's faint tail they come and go."""
    positive: int = 0
    """The vortices with the phase of x + iy; in 3D, the lines that run upwards."""
    negative: int = 0
    level_lines: int = 0
    rings: int = 0
    windings: tuple[int, ...] = ()
    """Along the periodic axes, if the cloud reaches all the way round and has no other defect."""
    highest_charge: int = 0

    def is_like(self, other: "Defects") -> bool:
        """Whether the `other` has kept these, though a multiple charge may have split."""
        if other.nodes < self.firm_nodes or other.firm_nodes > self.nodes:
            return False
        if self.firm_nodes or other.firm_nodes:
            return self.positive - self.negative == other.positive - other.negative
        if (self.lines, self.rings) != (other.lines, other.rings):
            return False
        if self.windings and self.windings != (other.windings or (0,) * len(self.windings)):
            return False
        # A level line may tilt either way.
        return self.positive == other.positive or self.level_lines + other.level_lines > 0

    @property
    def lines(self) -> int:
        return self.positive + self.negative + self.level_lines

    def __str__(self) -> str:
        parts = [
            _counted(self.nodes, "node", "nodes"),
            _counted(self.positive, "vortex", "vortices"),
            _counted(self.negative, "antivortex", "antivortices"),
            _counted(self.level_lines, "level vortex line", "level vortex lines"),
            _counted(self.rings, "vortex ring", "vortex rings"),
        ]
        if self.highest_charge > 1:
            parts[1:3] = [f"vortices of total charge {self.positive - self.negative}"]
        if any(self.windings):
            parts.append(f"a winding of {', '.join(map(str, self.windings))}")
        return " and ".join(filter(None, parts)) or "no node and no winding"


type DefectsOfEach = Sequence[Defects | None]
"""For each component its defects, or None if it is empty."""


def defects_of_state(state: State) -> DefectsOfEach:
    """Those of a computed state, whose vortices are the ones in its summary. Collective."""
    samples = samples_of_state(state)
    peaks = [np.abs(values).max() for values in samples.values]
    return [
        _defects(values / peak, _FAINT, samples.periodic, vortices, is_exact=False)
        if peak > _EMPTY * max(peaks)
        else None
        for values, peak, vortices in zip(
            samples.values, peaks, vortices_of_each(state), strict=True
        )
    ]


def defects_of_formula(samples: EvenSamples) -> DefectsOfEach:
    """Those of a function that is exact far into its tails. Not collective."""

    each: list[Defects | None] = []
    for values in samples.values:
        if not values.any():
            each.append(None)
            continue
        values = values / np.abs(values).max()
        envelope = maximum_filter(np.abs(values), _ENVELOPE_POINTS) + np.finfo(float).tiny
        levelled = values * envelope ** (_LEVELLING - 1)
        state = replace(samples, values=levelled[None]).as_state()
        vortices = find_vortices(state.component(0))
        each.append(
            _defects(levelled, _FAINT_IF_LEVELLED, samples.periodic, vortices, is_exact=True)
        )
    return each


def have_cores(defects: DefectsOfEach) -> bool:
    """Whether there is a node or a vortex, round which the density heals."""
    return any(some.nodes or some.lines or some.rings for some in defects if some)


def describe_change(before: DefectsOfEach, after: DefectsOfEach) -> str | None:
    """What `after` has in place of the defects `before`, or None if it has kept them."""
    for number, old, new in _in_pairs(before, after):
        if new is None:
            return f"no atoms in component {number}"
        if not old.is_like(new):
            where = f" in component {number}" if len(after) > 1 else ""
            return f"{new} in place of {old}{where}"
    return None


def describe(defects: DefectsOfEach) -> str:
    if len(defects) == 1:
        return str(defects[0])
    filled = [(number, some) for number, some in enumerate(defects, 1) if some is not None]
    return ", ".join(f"{some} in component {number}" for number, some in filled)


def about_splitting(before: DefectsOfEach, after: DefectsOfEach) -> list[str]:
    """A warning if a vortex of a multiple charge has split, which keeps the winding."""
    for _, old, new in _in_pairs(before, after):
        if new and old.highest_charge > new.highest_charge > 0:
            return [
                f"the start's vortex of charge {old.highest_charge} has split in this state, whose "
                f"highest charge is {new.highest_charge}"
            ]
    return []


def _in_pairs(
    before: DefectsOfEach, after: DefectsOfEach
) -> list[tuple[int, Defects, Defects | None]]:
    """The number and both defects of each component that was filled before."""
    # One start may serve all components.
    before = list(before) * (len(after) // len(before))
    pairs = enumerate(zip(before, after, strict=True), 1)
    return [(number, old, new) for number, (old, new) in pairs if old]


def _defects(
    values: np.ndarray, faint: float, periodic: tuple[int, ...], vortices: Vortices, is_exact: bool
) -> Defects:
    """Those of one component, from its even samples with a peak near 1, and its vortices."""
    nodes = _nodes(values, faint, periodic)
    firm = nodes if is_exact else min(nodes, _nodes(values, _DIM, periodic))
    if firm:
        # Along a node the phase is noise, which adds vortices in pairs.
        return Defects(nodes, firm, max(vortices.winding, 0), max(-vortices.winding, 0))
    is_ring = np.zeros(vortices.count, dtype=bool)
    if vortices.lines:
        is_ring = np.array([np.allclose(line[0], line[-1]) for line in vortices.lines])
    charges = vortices.charges[~is_ring]
    return Defects(
        nodes=nodes,
        positive=int(charges[charges > 0].sum()),
        negative=int(-charges[charges < 0].sum()),
        level_lines=int((charges == 0).sum()),
        rings=int(is_ring.sum()),
        windings=() if nodes or vortices.count else _windings(values, faint, periodic),
        highest_charge=int(np.abs(charges).max(initial=0)),
    )


def _nodes(values: np.ndarray, faint: float, periodic: tuple[int, ...]) -> int:
    domains = count_domains(values, faint, periodic)
    if domains <= 1:
        return 0
    # On a ring there are as many nodes as domains.
    return domains if values.ndim == 1 and periodic else domains - 1


def _windings(values: np.ndarray, faint: float, periodic: tuple[int, ...]) -> tuple[int, ...]:
    """Along each periodic axis through the peak; none if the cloud has a gap there."""
    peak = np.unravel_index(np.abs(values).argmax(), values.shape)
    lines = [np.moveaxis(values, axis, -1)[peak[:axis] + peak[axis + 1 :]] for axis in periodic]
    if any(np.abs(line).min() < faint for line in lines):
        return ()
    return tuple(int(windings(np.angle(line))) for line in lines)


def _counted(count: int, one: str, several: str) -> str:
    """As in "2 nodes"; empty for 0."""
    return f"{count} {one if count == 1 else several}" if count else ""
