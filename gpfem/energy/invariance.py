"""Finding the motions that leave the energy of a cloud alone. All is collective.

A motion is a symmetry if it changes the energy's density for no function. That is tried with random
values and derivatives at points of the cloud, so no mesh blurs the answer. The rate of change is
linear in the motion, which makes the candidates a small null space. Each is then tried over a
finite distance, where a jump of V or the wall may still rule it out.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.motions import Jet, Motion, in_3d
from gpfem.energy.traits import attracts, is_convex
from gpfem.linalg.mpi import anywhere, even_share, joined, on_each
from gpfem.meshing.location import contains
from gpfem.problem.equation import Equation
from gpfem.problem.field import Field
from gpfem.problem.formulas.formula import Amplitude
from gpfem.problem.terms.checks import random_amplitudes

# Enough points to reach a cloud's rim, and so to notice a wall or a jump of V just beyond it.
_SAMPLES = 500
# No multiple of a small fraction of a turn, so that no polygonal symmetry passes for round.
_TEST_ANGLES = (0.7, 2.3)
# In radii of the cloud. They differ in size, so that no lattice's period fits both.
_TEST_SHIFTS = (0.3, -0.37)
# The amount of a central difference. Its error and its round-off are then both near 1e-10.
_STEP = 1e-5
# Relative to the energy of an atom, a change well above those errors.
_UNCHANGED = 1e-7
# A difference across a jump or a kink is wild, so only this part of the points must fit.
_MOST_POINTS = 0.8
# The weight of the penalty that keeps a fit from using a motion whose rate is only noise.
_RIDGE = 1e-6
# A function has one sign if its sum is at least this part of the sum of its sizes.
_ONE_SIGN = 0.999


def node_masses(energy: Energy, u: np.ndarray) -> np.ndarray:
    """The part of the atoms that each of this rank's nodes stands for."""
    densities = (np.abs(energy.space.values(u)) ** 2).sum(axis=0)
    return energy.manifold.lumped_mass[:: energy.space.width] * densities


def nodes_by_mass(energy: Energy, u: np.ndarray, count: int) -> np.ndarray:
    """The indices of this rank's share of about so many nodes, drawn evenly by mass."""
    masses = np.cumsum(node_masses(energy, u))
    drawn = np.arange(0.5 / count, masses[-1:].sum(), 1 / count)
    return np.searchsorted(masses, drawn)


class CloudSample:
    """Points of a state's cloud, the same on every rank, each with a random jet."""

    def __init__(self, energy: Energy, u: np.ndarray, depth: float) -> None:
        space, nodes = energy.space, nodes_by_mass(energy, u, _SAMPLES)
        self._mesh, self._comm, self._depth = space.mesh, space.comm, depth
        self._equation = _evaluable(energy)
        self.points = joined(space.comm, space.points[nodes])
        self.centre = self.points.mean(axis=0)
        self.radius = float(np.linalg.norm(self.points.std(axis=0))) or 1.0
        # With the state's own density, a local term is tried within its range.
        self._sizes = joined(space.comm, np.linalg.norm(space.values(u)[:, nodes], axis=0))
        self._is_the_minimum = is_convex(self._equation) and self._has_one_sign(energy, u, nodes)
        """The one minimum of a convex energy is its own image under every symmetry."""
        self._at_rest = Motion.at_rest(space.components)

    def _has_one_sign(self, energy: Energy, u: np.ndarray, nodes: np.ndarray) -> bool:
        """Whether each component has about one phase at all the nodes."""
        values = joined(self._comm, energy.space.values(u)[:, nodes].T)
        return bool(np.all(np.abs(values.sum(axis=0)) >= _ONE_SIGN * np.abs(values).sum(axis=0)))

    def symmetries(self) -> list[Motion]:
        """Shifts, then turns, then mixings of the components other than the free phases."""
        equation = self._equation
        if equation.motions is not None:
            stored = [np.reshape(motion, (2, 3)) for motion in equation.motions]
            spatial = [self._completed(self._rigid(shift, spin)) for shift, spin in stored]
        else:
            spatial = self._shifts() + self._turns()
        return spatial + self._mixings()

    def tilts(self) -> list[Motion]:
        """The mixings that change a fixed imbalance, but leave the energy alone less its `bias`.

        They are the turns of a spin about x and y.
        """
        constraints = self._equation.constraints
        if constraints.imbalance is None:
            return []
        basis = self._exchanges(constraints.groups.T @ constraints.groups == 0)
        return self._unchanging(basis, self._rates(basis))

    @cached_property
    def bias(self) -> np.ndarray:
        """For each component, the multiple of the imbalance that its potential has: a Zeeman shift.

        It adds a constant to the energy of all states that meet the constraints.
        """
        equation, row = self._equation, self._equation.constraints.imbalance
        if row is None:
            return np.zeros(equation.components)
        atom = equation.single_particle(self.points[:1], checked=False)
        levels, centred = np.nan_to_num(atom.potential[:, 0]), row - row.mean()
        return (centred @ levels) / (centred @ centred) * row

    def _shifts(self) -> list[Motion]:
        """By a radius of the cloud. Only a cloud that is not uniform is changed by one."""
        equation = self._equation
        if not attracts(equation) and (self._is_the_minimum or not self._mesh.periodic):
            return []
        axes = np.eye(3)[: self._mesh.dimension]
        rates = self._unexplained(self._rates([self._rigid(shift=axis) for axis in axes]))
        softest = in_3d(np.linalg.eigh(rates.T @ rates)[1].T)
        found: list[Motion] = []
        for direction in [*axes, *softest]:
            if _is_new(direction, [motion.shift for motion in found]):
                radius = np.std(in_3d(self.points) @ direction)
                found += self._first_allowed([self._rigid(shift=radius * direction)], _TEST_SHIFTS)
        return found

    def _turns(self) -> list[Motion]:
        found: list[Motion] = []
        for direction in self._axes_of_turns():
            if _is_new(direction, [motion.spin for motion in found]):
                found += self._first_allowed(self._turns_about(direction), _TEST_ANGLES)
        return found

    def _axes_of_turns(self) -> list[np.ndarray]:
        equation, axes = self._equation, list(np.eye(3))
        if equation.dimension == 1:
            return []
        if equation.kernels:
            # A kernel has no density to try, and says itself which axis it has.
            own = np.array([kernel.axis for kernel in equation.kernels])
            return list(own[:1]) if np.linalg.matrix_rank(own) == 1 else []
        # A state that is on its way to that minimum may have been made about z.
        if equation.dimension == 2 or self._is_the_minimum:
            return axes[2:]
        turns = self._rates([self._rigid(spin=axis) for axis in axes])
        rates = turns - self._with_shifts @ self._fit(self._with_shifts, turns)
        return [*axes[::-1], np.linalg.eigh(rates.T @ rates)[1][:, 0]]

    def _turns_about(self, direction: np.ndarray) -> Iterator[Motion]:
        """About the likely axes of that direction."""

        def through(point: np.ndarray) -> Motion:
            return self._rigid(np.cross(in_3d(point), direction), direction)

        about_origin = through(np.zeros(3))
        yield about_origin
        factors = self._robust_fit(self._with_shifts, self._rates([about_origin])[:, 0])
        yield self._rigid(-self.radius * in_3d(factors[: self._mesh.dimension]), direction)
        # Where V is flat, only its jumps or the wall tell the axis.
        yield through(self._mesh.bounds.mean(axis=1))
        yield through(self.centre)

    def _mixings(self) -> list[Motion]:
        """Those that keep the constraints, and are orthogonal to the phases that the rows free."""
        constraints, basis = self._equation.constraints, self._mixing_basis
        if len(basis) == len(constraints.conserved):
            return []
        along_phases = constraints.conserved @ np.array([m.mixing.diagonal().imag for m in basis]).T
        rates = np.vstack([self._internal_rates[:, : len(basis)], along_phases])
        return self._unchanging(basis, rates)

    def _unchanging(self, basis: list[Motion], rates: np.ndarray) -> list[Motion]:
        """The combinations of some mixings whose rates, given as [point, mixing], all vanish."""
        _, sizes, combinations = np.linalg.svd(rates, full_matrices=False)
        null = self._comm.bcast(combinations[sizes < _UNCHANGED * np.sqrt(len(self.points))])
        return [self._at_rest.plus(factors, basis) for factors in null]

    def _first_allowed(self, rigid: Iterable[Motion], amounts: Sequence[float]) -> list[Motion]:
        """The first of these that is a symmetry once it is completed, or none."""
        for motion in map(self._completed, rigid):
            rates = np.abs(self._rates([motion]))
            # This first test only saves time, so it is generous.
            if anywhere(self._comm, np.quantile(rates, _MOST_POINTS) > 100 * _UNCHANGED):
                continue
            own = self.points[even_share(self._comm, len(self.points))]
            moved = np.concatenate([motion.moved(own, amount) for amount in amounts])
            if anywhere(self._comm, ~contains(self._mesh, moved)):
                continue
            changes = [self._change(motion, amount) for amount in amounts]
            if not anywhere(self._comm, np.abs(changes) > _UNCHANGED):
                return [motion]
        return []

    def _rigid(self, shift: np.ndarray | None = None, spin: np.ndarray | None = None) -> Motion:
        shift, spin = (np.zeros(3) if part is None else part for part in (shift, spin))
        return replace(self._at_rest, shift=shift, spin=spin)

    def _completed(self, rigid: Motion) -> Motion:
        """The rigid motion with the mixing and the change of gauge that best undo its effect."""
        equation = self._equation
        if equation.components == 1 and not equation.has_gauge_field:
            return rigid
        factors = -self._robust_fit(self._internal_rates, self._rates([rigid])[:, 0])
        factors[np.abs(factors) < _UNCHANGED / 10] = 0
        return rigid.plus(factors, self._mixing_basis + self._gauge_basis)

    @cached_property
    def _mixing_basis(self) -> list[Motion]:
        """The phase of each component, and the exchanges that the constraints allow."""
        unit, groups = np.eye(self._equation.components), self._equation.constraints.groups
        phases = [replace(self._at_rest, mixing=1j * np.outer(row, row)) for row in unit]
        return phases + self._exchanges(groups.T @ groups > 0)

    def _exchanges(self, is_linked: np.ndarray) -> list[Motion]:
        """The two mixings of each pair of components that the matrix links."""
        unit, matrices = np.eye(len(is_linked)), []
        for j, k in np.argwhere(np.triu(is_linked, 1)):
            entry = np.outer(unit[j], unit[k]) / np.sqrt(2)
            matrices += [entry - entry.T + 0j, 1j * (entry + entry.T)]
        return [replace(self._at_rest, mixing=matrix) for matrix in matrices]

    @cached_property
    def _gauge_basis(self) -> list[Motion]:
        """For each component, the monomials of degree 1 and 2 in (x − centre)/radius."""
        if not self._equation.has_gauge_field:
            return []
        axes, centre = np.eye(3)[: self._mesh.dimension] / self.radius, in_3d(self.centre)
        monomials = [(axis, np.zeros((3, 3))) for axis in axes]
        for first, second in combinations_with_replacement(axes, 2):
            bend = np.outer(first, second) + np.outer(second, first)
            monomials.append((-bend @ centre, bend))
        return [
            replace(self._at_rest, slopes=np.outer(own, slope), bends=np.multiply.outer(own, bend))
            for own in np.eye(self._equation.components)
            for slope, bend in monomials
        ]

    @cached_property
    def _internal_rates(self) -> np.ndarray:
        return self._rates(self._mixing_basis + self._gauge_basis)

    @cached_property
    def _with_shifts(self) -> np.ndarray:
        """The rates of a shift by a radius along each axis, and then `_internal_rates`."""
        axes = self.radius * np.eye(3)[: self._mesh.dimension]
        return np.c_[self._rates([self._rigid(shift=axis) for axis in axes]), self._internal_rates]

    def _unexplained(self, rates: np.ndarray) -> np.ndarray:
        """What no mixing or change of gauge can undo of these rates."""
        return rates - self._internal_rates @ self._fit(self._internal_rates, rates)

    def _fit(self, columns: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The least-squares factors of the columns that give the rates."""
        penalty = _RIDGE * np.sqrt(len(columns)) * np.eye(columns.shape[1])
        targets = np.concatenate([rates, np.zeros((len(penalty), *rates.shape[1:]))])
        return np.linalg.lstsq(np.vstack([columns, penalty]), targets)[0]

    def _robust_fit(self, columns: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """`_fit`, repeated without the points that fit worst or have the steepest columns."""
        for _ in range(3):
            factors = self._fit(columns, rates)
            sizes = np.linalg.norm(columns, axis=1)
            misfits = np.abs(columns @ factors - rates) * (np.median(sizes) + sizes)
            is_kept = misfits <= np.quantile(misfits, _MOST_POINTS)
            columns, rates = columns[is_kept], rates[is_kept]
        return self._comm.bcast(factors)

    def _rates(self, motions: Sequence[Motion]) -> np.ndarray:
        """How fast each motion changes the energy of an atom, as [point, motion]."""
        differences = [self._change(m, _STEP) - self._change(m, -_STEP) for m in motions]
        return np.transpose(differences) / (2 * _STEP)

    def _change(self, motion: Motion, amount: float) -> np.ndarray:
        """The relative change that a motion makes to the energy of an atom at each point."""
        carried = self._per_atom(self.points, motion.carried(self.points, self._jet, amount))
        # Beyond a periodic end a field is its image, whatever its formula says there.
        sources = self._mesh.wrapped(motion.moved(self.points, amount))
        return (carried - self._per_atom(sources, self._jet)) / self._energy_scale

    @cached_property
    def _jet(self) -> Jet:
        rng, count = np.random.default_rng(0), self._equation.components
        directions = random_amplitudes(rng, (count, len(self.points)))
        amplitudes = self._sizes * directions / np.linalg.norm(directions, axis=0)
        waves = np.sqrt(self._depth) * random_amplitudes(rng, (count, *self.points.shape))
        return Jet(amplitudes, self._sizes[:, None] * waves)

    @cached_property
    def _energy_scale(self) -> float:
        return self._depth + np.median(np.abs(self._per_atom(self.points, self._jet)))

    def _per_atom(self, points: np.ndarray, jet: Jet) -> np.ndarray:
        """The density of all terms but the kernels and the `bias`, over the density of atoms."""

        def values(variable: Amplitude | str) -> np.ndarray:
            if isinstance(variable, str):
                return self._equation.factor(variable, points)
            if variable.axis is None:
                return jet.amplitudes[variable.component]
            return jet.momenta[variable.component, :, variable.axis]

        terms = self._equation.terms
        density = on_each(self._comm, lambda: sum(term.density(values) for term in terms))
        density = density - self.bias @ np.abs(jet.amplitudes) ** 2 / 2
        return np.nan_to_num(density / self._sizes**2)


def _is_new(direction: np.ndarray, known: Sequence[np.ndarray]) -> bool:
    """Whether a unit vector lies well outside the span of the known ones."""
    if not len(known):
        return True
    basis = np.linalg.qr(np.transpose(known))[0]
    return bool(np.linalg.norm(basis.T @ direction) < 0.99)


def _evaluable(energy: Energy) -> Equation:
    """The equation, with constants for traps that are only known at the quadrature points.

    Two of them are equal if the traps are, which is all that a mixing depends on.
    """
    equation, traps = energy.equation, energy.potentials
    if equation.motions is None:
        return equation

    def constant(index: int) -> Field:
        differs = [anywhere(energy.space.comm, v.values != traps[index].values) for v in traps]
        return Field(lambda points: np.full(len(points), differs.index(False)), smooth=True)

    return equation.with_fields({name: constant(j) for j, name in enumerate(equation.traps)})
