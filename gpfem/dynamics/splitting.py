"""A splitting of fourth order on a collocation grid. Each of its parts is solved exactly.

The equation is (−i∇ − A)²/m + W + couplings + mean field. Along one axis A is a gradient, so that
part is the free propagator between two phase factors: one small matrix, walls included. W and the
mean field only turn the phase at each point, and the couplings mix the components there.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import cache, cached_property, lru_cache, partial
from itertools import groupby

import numpy as np
from scipy import fft

from gpfem.energy.kernel import KernelTerm
from gpfem.energy.uniform_gas import uniform_gas
from gpfem.linalg.mpi import on_each
from gpfem.problem.equation import Equation
from gpfem.problem.single_particle import SingleParticle
from gpfem.problem.terms.term import Product
from gpfem.spaces.tensor.products import AxisMatrix, own_planes, whole_lines
from gpfem.spaces.tensor.sine_grid import SineGrid

type Propagator = Callable[[int, np.ndarray], np.ndarray]
"""Acts along that axis of an array."""

LONGEST_MATRIX = 300
"""Along a longer axis, two fast transforms cost less than one matrix."""

# The first half of the symmetric composition S₆ of Blanes and Moan (2002).
_HALF = (
    0.0792036964311957,
    0.1303114101821663,
    0.22286149586760773,
    -0.36671326904742574,
    0.32464818868970624,
    0.10968847787674973,
)


class _AtPoints(Enum):
    """The parts that act at each point by itself. Any other is named by its axis."""

    PHASE = auto()
    COUPLING = auto()


def can_split(equation: Equation, periodic: Sequence[int]) -> bool:
    """Whether each part of this equation has an exact flow."""

    def is_solvable(product: Product) -> bool:
        if product.momenta == 2:
            return product.left == product.right and product.factor is None
        if product.momenta == 1:
            # A phase factor that takes A away would not repeat along a periodic axis.
            is_affine = not product.couples and not product.field and not product.weight.imag
            return is_affine and product.right.axis not in periodic
        return True

    return all(map(is_solvable, equation.products)) and not equation.depends_on_phases


class Splitting:
    """Time steps for complex arrays [component, x, y, z]. Collective."""

    def __init__(self, grid: SineGrid, equation: Equation) -> None:
        self._grid, self._equation = grid, equation
        self._shape = grid.rule(1).shape
        self._gas = uniform_gas(equation)
        self._kernels = [KernelTerm(grid, kernel, 4) for kernel in equation.kernels]
        self._inverse_masses = equation.kinetic_part(equation.probes[:1]).inverse_masses[..., 0]
        self._centrifugal = self._on_grid(-equation.kinetic_part(grid.points).confining)
        self.gauges = self._gauge_factors()
        """By axis, the phase factor that takes A away along it."""
        self._restoring = {axis: factor.conj() for axis, factor in self.gauges.items()}
        self._propagators = lru_cache(maxsize=64)(self._make_propagators)
        self._constant_field = cache(partial(self._evaluated, equation))

    def advance(self, values: np.ndarray, time: float, step: float, count: int) -> np.ndarray:
        """The values after `count` steps from that time."""
        rate = self._equation.to_user
        for part, share in self._sequence(count):
            duration = share * step
            if part is _AtPoints.PHASE:
                values = values * _turn(-rate * duration * self._scalar_field(values, time))
            elif part is _AtPoints.COUPLING:
                values = self._mixed(values, time, rate * duration)
            else:
                # Rounded, so that equal shares find the same propagator.
                values = self._along(part, values, round(share, 14) * rate * step)
                # Time itself is one more variable, which moves with the last of the parts.
                if part == 0:
                    time += duration
        return values

    def _sequence(self, count: int) -> list[tuple[_AtPoints | int, float]]:
        """The parts with their shares of a step, forwards and backwards in turn.

        Neighbours of one kind are joined.
        """
        parts: list[_AtPoints | int] = [_AtPoints.PHASE]
        if self._equation.has_coupling:
            parts.append(_AtPoints.COUPLING)
        parts += reversed(range(len(self._shape)))
        flows = []
        for share in (_HALF + _HALF[::-1]) * count:
            flows += [(part, share) for part in parts]
            parts.reverse()
        runs = groupby(flows, lambda flow: flow[0])
        return [(part, sum(share for _, share in run)) for part, run in runs]

    def _gauge_factors(self) -> dict[int, np.ndarray]:
        """exp(−i ∫ A dx) along each axis that has an A. The midpoint rule is exact for it."""
        factors, points = {}, self._grid.points
        for axis in {p.right.axis for p in self._equation.products if p.momenta == 1}:
            assert axis is not None
            halfway = points.copy()
            halfway[:, axis] /= 2
            along = self._equation.kinetic_part(halfway).vector_potential[:, axis]
            factors[axis] = self._on_grid(_turn(-along * points[:, axis]))
        return factors

    def _along(self, axis: int, values: np.ndarray, duration: float) -> np.ndarray:
        """The flow of (−i∂ − A)²/m along one axis."""
        if axis in self.gauges:
            values = values * self.gauges[axis]
        pairs = zip(self._propagators(axis, duration), values, strict=True)
        moved = [self._applied(propagator, axis, one[None]) for propagator, one in pairs]
        values = np.concatenate(moved) if len(moved) > 1 else moved[0]
        return values * self._restoring[axis] if axis in self.gauges else values

    def _applied(self, propagator: Propagator, axis: int, array: np.ndarray) -> np.ndarray:
        """The ranks share the first axis, so for that one they swap it for part of the others."""
        comm = self._grid.comm
        if axis > 0 or comm.size == 1:
            return propagator(axis + 1, array)
        lines = whole_lines(comm, array, len(self._grid.axes[0].nodes))
        return own_planes(comm, propagator(1, lines), array.shape[2:])

    def _make_propagators(self, axis: int, duration: float) -> list[Propagator]:
        """The free flow along an axis, for each component."""
        along = self._grid.axes[axis]
        turns = _turn(-duration * np.outer(self._inverse_masses[:, axis], along.waves**2))
        if len(along.nodes) > LONGEST_MATRIX:
            return [partial(_by_transform, along.periodic, factors) for factors in turns]
        modes, spacing = self._grid.laplacian.modes[axis].dense, along.line[1] - along.line[0]
        return [AxisMatrix(modes * spacing * factors @ modes.T).along for factors in turns]

    def _scalar_field(self, values: np.ndarray, time: float) -> np.ndarray:
        """W and the mean field, for each component."""
        grid, changes = self._grid, self._equation.changes
        field = self._gas.mean_fields(values, lambda name: self._on_grid(self._field(name, time)))
        field += self._confining_at(time) if changes else self._constant_confining
        for kernel in self._kernels:
            weighted = kernel.weighted_field(grid.from_values(values.reshape(len(values), -1)))
            field += weighted / grid.laplacian.mass_diagonal
        return field

    def _confining_at(self, time: float) -> np.ndarray:
        own = [p for p in self._equation.products if not p.momenta and not p.couples]
        return self._on_grid(self._single_particle(own, time).potential) - self._centrifugal

    @cached_property
    def _constant_confining(self) -> np.ndarray:
        return self._confining_at(0.0)

    def _mixed(self, values: np.ndarray, time: float, duration: float) -> np.ndarray:
        """The flow of the couplings, in the eigenvectors of their matrix at each point."""
        fields = {product.field for product in self._couplings if product.field}
        changes = any(self._equation.fields[name].later for name in fields)
        levels, vectors = self._eigenpairs_at(time) if changes else self._constant_eigenpairs
        flows = (vectors * _turn(-duration * levels)[:, None]) @ vectors.conj().mT
        return self._on_grid(np.einsum("...jk,k...->j...", flows, values.reshape(len(values), -1)))

    @cached_property
    def _couplings(self) -> list[Product]:
        return [product for product in self._equation.products if product.couples]

    def _eigenpairs_at(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Of the couplings, with a first axis for the points; of length 1 if they are uniform."""
        one = self._single_particle(self._couplings, time)
        if not any(product.factor for product in self._couplings):
            one = SingleParticle(self._couplings, self._equation.components, np.asarray, (1,))
        return np.linalg.eigh(one.matrix(np.zeros(len(self._shape))))

    @cached_property
    def _constant_eigenpairs(self) -> tuple[np.ndarray, np.ndarray]:
        return self._eigenpairs_at(0.0)

    def _single_particle(self, products: Sequence[Product], time: float) -> SingleParticle:
        factor, shape = partial(self._field, time=time), (len(self._grid.points),)
        return SingleParticle(products, self._equation.components, factor, shape)

    def _field(self, name: str, time: float) -> np.ndarray:
        """A field's values at the grid's points."""
        if self._equation.fields[name].later:
            return self._evaluated(self._equation.at(time), name)
        return self._constant_field(name)

    def _evaluated(self, equation: Equation, name: str) -> np.ndarray:
        return on_each(self._grid.comm, lambda: equation.factor(name, self._grid.points))

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        """With the grid's axes in place of the last one, which runs over its points."""
        return values.reshape(*values.shape[:-1], *self._shape)


def _by_transform(periodic: bool, factors: np.ndarray, axis: int, array: np.ndarray) -> np.ndarray:
    """Multiply each wave by its factor. Those of a periodic axis come as 0, 1, 1, 2, 2, …"""
    shape = -1, *[1] * (array.ndim - axis - 1)
    if periodic:
        factors = np.r_[factors[::2], factors[:0:-2]]
        return fft.ifft(factors.reshape(shape) * fft.fft(array, axis=axis), axis=axis)
    return fft.idst(factors.reshape(shape) * fft.dst(array, 1, axis=axis), 1, axis=axis)


def _turn(angles: np.ndarray) -> np.ndarray:
    """exp(i angles), in half the time."""
    factors = np.empty(angles.shape, dtype=complex)
    np.cos(angles, out=factors.real)
    np.sin(angles, out=factors.imag)
    return factors
