"""Starts for a spinor: its uniform phases, domains of two, and textures with coreless vortices."""

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from itertools import combinations, cycle

import numpy as np

from gpfem.analysis.vortices.census import Vortices
from gpfem.energy.motions import exponential
from gpfem.problem.equation import Equation
from gpfem.problem.field import PointFunction
from gpfem.problem.formulas.formula import Amplitude
from gpfem.problem.spin import projections, spin_matrices
from gpfem.problem.terms.checks import random_amplitudes
from gpfem.problem.terms.term import local_density
from gpfem.search.families.starts import Starts


class _Kind(Enum):
    """How the spinor varies over the cloud."""

    UNIFORM = auto()
    DOMAINS = auto()
    """Two phases side by side, or one within the other."""
    WINDING = auto()
    """Each component winds round the centre, by a number that is linear in m."""
    ALIGNED = auto()
    """It follows a field whose direction varies."""


# Added to each amplitude with a random phase, so that no symmetry holds a start at a saddle.
_SEED_AMPLITUDE = 0.02
# By dimension, the mean density of a parabolic cloud's atoms, times the volume of its box.
_MEAN_DENSITY = {1: 1.2, 2: 1.7, 3: 2.7}
# Over the depth, two phases whose energies are closer than this are one, turned.
_SAME_PHASE = 1e-9
# Of two domains, one has a phase that is among the lowest so many.
_LIKELY_PHASES = 3
# In radii of the cloud, the width of a domain's edge, and the radius of a texture's core.
_EDGE = 0.15
_CORE = 0.5
# An aligned spinor keeps exp(−this) of a level that lies the field's typical splitting higher.
_ALIGNMENT = 3.0


class SpinTextures:
    """Proposes the cloud times a spinor that varies slowly. `parts` has each component's cloud."""

    def __init__(self, equation: Equation, parts: Sequence[Starts]) -> None:
        assert equation.spin is not None
        self._equation, self._parts, self._spin = equation, parts, equation.spin
        self._cloud = parts[0].cloud
        self._box = self._cloud.box(0.0)
        self._all_phases = _uniform_phases(equation.spin)
        self._phases = self._by_energy(self._all_phases)
        self._kinds = cycle(self._suitable_kinds())
        # The lowest is the start that `lowest` gives.
        self._next_phases = cycle([*self._phases[1:], self._phases[0]])
        self._windings = cycle(_windings(equation.spin))

    def lowest(self) -> PointFunction:
        """The uniform phase of least energy."""
        rng = np.random.default_rng([self._parts[0].seed, 0])
        return self._times_cloud(_everywhere(self._phases[0]), rng)

    def next(
        self, numbers: Sequence[int], energies: Mapping[int, float], best: Sequence[Vortices]
    ) -> list[PointFunction]:
        """A start for each of the `numbers`, which also seed them. It learns nothing."""
        return [self._start(np.random.default_rng([self._parts[0].seed, k])) for k in numbers]

    def _suitable_kinds(self) -> list[_Kind]:
        equation = self._equation
        kinds = [_Kind.DOMAINS, _Kind.UNIFORM]
        has_varying_field = any(p.couples and p.factor for p in equation.products)
        if equation.dimension > 1 and (equation.has_gauge_field or has_varying_field):
            kinds = [_Kind.WINDING, _Kind.WINDING, _Kind.UNIFORM, _Kind.WINDING, _Kind.DOMAINS]
        if has_varying_field:
            kinds = [kind for other in kinds for kind in (_Kind.ALIGNED, other)]
        return kinds

    def _start(self, rng: np.random.Generator) -> PointFunction:
        match next(self._kinds):
            case _Kind.UNIFORM:
                spinor = _everywhere(next(self._next_phases))
            case _Kind.DOMAINS:
                spinor = self._domains(rng)
            case _Kind.WINDING:
                spinor = self._winding(next(self._windings))
            case _Kind.ALIGNED:
                spinor = self._aligned(rng)
        return self._times_cloud(spinor, rng)

    def _times_cloud(self, spinor: PointFunction, rng: np.random.Generator) -> PointFunction:
        seeds = _SEED_AMPLITUDE * random_amplitudes(rng, (len(self._parts), 1))

        def state(x: np.ndarray) -> np.ndarray:
            values = spinor(x)
            directions = values / np.linalg.norm(values, axis=0).clip(min=np.finfo(float).tiny)
            return (directions + seeds) * np.array([part.flowing(x) for part in self._parts])

        return state

    def _by_energy(self, spinors: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Those that can meet the constraints, scaled to do so; lowest first, and each once."""
        constraints, scaled = self._equation.constraints, []
        for spinor in spinors:
            squares = constraints.scaling_of(np.abs(spinor) ** 2)
            if np.isfinite(squares).all():
                scaled.append(np.sqrt(squares) * spinor)
        energies = np.nan_to_num(self._uniform_energies(np.transpose(scaled)), nan=np.inf)
        steps = np.round(energies / (_SAME_PHASE * self._cloud.depth))
        return [scaled[k] for k in np.unique(steps, return_index=True)[1]]

    def _uniform_energies(self, spinors: np.ndarray) -> np.ndarray:
        """For each unit spinor, an atom's energy at the cloud's centre and its mean density."""
        equation, centre = self._equation, self._box.mean(axis=1)[None]
        density = _MEAN_DENSITY[equation.dimension] / np.ptp(self._box, axis=1).prod()

        def values(variable: Amplitude | str) -> np.ndarray:
            if isinstance(variable, str):
                return equation.probed(variable, centre)
            return np.sqrt(density) * spinors[variable.component]

        [levels] = self._levels(centre)
        quadratic = (spinors.conj() * (levels @ spinors)).real.sum(axis=0) / 2
        local = sum(local_density(term.local, values) for term in equation.terms if term.local)
        return quadratic + local / density

    def _levels(self, x: np.ndarray) -> np.ndarray:
        """The matrix that an atom at rest feels at each point, but for the trap."""
        atom = self._equation.without_traps().single_particle(x, checked=False)
        return np.nan_to_num(atom.matrix(np.zeros(x.shape[1])), posinf=0, neginf=0)

    def _domains(self, rng: np.random.Generator) -> PointFunction:
        """Of any phase, and of a low one: side by side, or as a core and its shell."""
        first = self._all_phases[rng.integers(len(self._all_phases))]
        second = self._phases[rng.integers(min(_LIKELY_PHASES, len(self._phases)))]
        normal, is_core = rng.normal(size=len(self._box)), rng.random() < 0.5

        def spinor(x: np.ndarray) -> np.ndarray:
            scaled = self._cloud.in_radii(x)
            if is_core:
                beyond = np.linalg.norm(scaled, axis=1) - _CORE
            else:
                beyond = scaled @ normal / np.linalg.norm(normal)
            share = (1 + np.tanh(beyond / _EDGE)) / 2
            return np.outer(first, 1 - share) + np.outer(second, share)

        return spinor

    def _winding(self, windings: np.ndarray) -> PointFunction:
        """The component that does not wind fills the others' core. A nan leaves one out."""
        sense = np.sign(self._parts[0].magnetic_field) or 1
        is_in, turns = np.isfinite(windings)[:, None], sense * np.nan_to_num(windings)[:, None]
        # With these sizes, the spin of a ferromagnet turns over from the centre to the rim.
        sizes = is_in * np.abs(_quarter_turn(self._spin)[:, :1])

        def spinor(x: np.ndarray) -> np.ndarray:
            z = self._cloud.in_radii(x)[:, :2] @ [1, 1j] / _CORE
            return sizes * np.abs(z) ** np.abs(turns) * np.exp(1j * turns * np.angle(z))

        return spinor

    def _aligned(self, rng: np.random.Generator) -> PointFunction:
        """One component, projected on the lowest level at each point.

        Where the projection vanishes it leaves a vortex, so each component gives other windings.
        """
        component = rng.integers(len(self._parts))
        corners = np.array(np.meshgrid(*self._box)).reshape(len(self._box), -1).T
        splitting = np.ptp(np.linalg.eigvalsh(self._levels(corners)), axis=1).mean() or 1.0

        def spinor(x: np.ndarray) -> np.ndarray:
            levels, vectors = np.linalg.eigh(self._levels(x))
            kept = np.exp(-_ALIGNMENT * len(self._parts) * (levels - levels[:, :1]) / splitting)
            return np.einsum("pjk,pk,pk->jp", vectors, kept, vectors[:, component].conj())

        return spinor


def _uniform_phases(spin: int) -> list[np.ndarray]:
    """Unit spinors that stand for all the known phases, along z and across it.

    One component alone is a ferromagnet or a polar state. Two alike are an antiferromagnet, or for
    spin 2 a nematic or a cyclic state once they are scaled to a magnetisation.
    """
    unit = np.eye(2 * spin + 1, dtype=complex)
    along_z = [*unit, *((first + second) / np.sqrt(2) for first, second in combinations(unit, 2))]
    if spin == 2:
        along_z += [np.array([1, 0, 1j * np.sqrt(2), 0, 1]) / 2]
        along_z += [np.array([1, 0, 0, np.sqrt(2), 0]) / np.sqrt(3) + 0j]
    return along_z + [_quarter_turn(spin) @ spinor for spinor in along_z]


def _quarter_turn(spin: int) -> np.ndarray:
    """The matrix that turns a spinor from z to x. Rounding leaves an empty component empty."""
    return exponential(-0.5j * np.pi * spin_matrices(spin)[1]).real.round(12)


def _windings(spin: int) -> list[np.ndarray]:
    """The winding of each component in each kind of vortex, with nan for one that is empty."""
    m = projections(spin)
    only_ends = np.where(np.abs(m) == spin, 1, np.nan)
    coreless, polar_core = [spin - m, spin + m], [-m, m]
    half_quantum = [only_ends * (m < 0), only_ends * (m > 0)]
    others = [turns + sense * m for turns in range(1, spin) for sense in (-1, 1)]
    by_sense = zip(coreless, polar_core, half_quantum, strict=True)
    return [kind for kinds in by_sense for kind in kinds] + others


def _everywhere(spinor: np.ndarray) -> PointFunction:
    return lambda x: spinor[:, None]
