"""The flows of the terms that act at each node by itself. Collective."""

from collections.abc import Sequence
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from gpfem.dynamics.grid.runge_kutta import runge_kutta_step
from gpfem.dynamics.grid.sampling import GridFields
from gpfem.dynamics.grid.wave import KEPT_GRIDS, Grid, Wave, squared, turn
from gpfem.dynamics.runs import InitialValueProblem
from gpfem.energy.uniform_gas import FieldValues, UniformGas
from gpfem.linalg.mpi import total
from gpfem.problem.constraints import fitted
from gpfem.problem.formulas.formula import Density
from gpfem.problem.single_particle import SingleParticle
from gpfem.problem.terms.term import NEVER_ZERO, Product
from gpfem.spaces.tensor.convolution import EvenConvolution


class DiagonalFlow:
    """The flow of the potentials and the mean fields, with any damping and loss.

    Without those two it only turns each node's phase, and is exact.
    """

    def __init__(
        self, ivp: InitialValueProblem, products: Sequence[Product], fields: GridFields
    ) -> None:
        self._equation = equation = ivp.equation
        self._products, self._fields = products, fields
        self._damping = ivp.evolution.dissipation.damping
        self._losses = ivp.evolution.dissipation.losses
        self._rows = equation.constraints.rows
        of_densities = [t for t in equation.terms if t.local and not t.local.amplitudes]
        self._gas = UniformGas(of_densities, equation.components)
        self._changes = any(p.field and equation.fields[p.field].later for p in products)
        self._kept_potentials = lru_cache(KEPT_GRIDS)(self._potentials)
        self._convolutions = lru_cache(KEPT_GRIDS)(partial(self._make_convolutions, ivp.comm))

    def __call__(self, wave: Wave, time: float, duration: float) -> Wave:
        grid, densities = wave.grid, squared(wave.values)
        potentials = self._potentials_at(grid, time)
        if self._damping or self._losses:
            factors = self._with_dissipation(grid, densities, potentials, time, duration)
        else:
            half_angles = self.mean_fields(grid, densities, time)
            half_angles += potentials
            half_angles *= -self._equation.to_user * duration / 2
            factors = turn(half_angles)
        factors *= wave.values
        return Wave(grid, factors)

    def force(self, wave: Wave, time: float) -> np.ndarray:
        """Its part of i∂u/∂t, without the damping."""
        grid, densities = wave.grid, squared(wave.values)
        levels = self.mean_fields(grid, densities, time) + self._potentials_at(grid, time)
        force = self._equation.to_user * levels * wave.values
        field = partial(self._fields.on, grid, time=time)
        for j, rate in enumerate(self._loss_rates(densities, field)):
            force[j] -= 0.5j * rate * wave.values[j]
        return force

    def mean_fields(self, grid: Grid, densities: np.ndarray, time: float) -> np.ndarray:
        """Of the local densities and the kernels, as a new array."""
        slopes = self._gas.constant_slopes
        if slopes is None:
            fields = partial(self._fields.on, grid, time=time)
            levels = self._gas.mean_fields(np.sqrt(densities), fields)
        elif len(slopes) == 1:
            levels = slopes[0, 0] * densities
        else:
            levels = np.tensordot(slopes, densities, 1)
        if self._equation.kernels:
            levels += self.kernel_field(grid, densities.sum(axis=0), time)
        return levels

    def kernel_field(self, grid: Grid, density: np.ndarray, time: float) -> Any:
        """The kernels' mean field, or 0 if there are none."""
        steps, counts = zip(*((axis.spacing, axis.count) for axis in grid.axes), strict=True)
        field = 0.0
        for kernel, unit in zip(
            self._equation.kernels, self._convolutions(steps, counts), strict=True
        ):
            strength = kernel.strength_at(time) / grid.cell_volume
            field = field + strength * unit.field(density)
        return field

    def _make_convolutions(self, comm: Any, steps: tuple, counts: tuple) -> list[EvenConvolution]:
        return [EvenConvolution(comm, kernel, steps, counts) for kernel in self._equation.kernels]

    def _potentials_at(self, grid: Grid, time: float) -> np.ndarray:
        return self._potentials(grid, time) if self._changes else self._kept_potentials(grid, 0.0)

    def _potentials(self, grid: Grid, time: float) -> np.ndarray:
        """For each component, the sum of the products, in a shape that broadcasts."""
        sums: list[Any] = [0.0] * self._equation.components
        for product in self._products:
            factor = self._fields.on(grid, product.factor, time) if product.factor else 1.0
            sums[product.left.component] = sums[product.left.component] + (
                2 * product.weight.real * factor
            )
        if len(sums) == 1:
            return sums[0]
        return np.array([np.broadcast_to(one, grid.shape) for one in sums])

    def _with_dissipation(
        self,
        grid: Grid,
        densities: np.ndarray,
        potentials: np.ndarray,
        time: float,
        duration: float,
    ) -> np.ndarray:
        """The factors on the amplitudes, from one Runge–Kutta step for their logarithms.

        Where the gas is thin those change at a constant rate, so a large V is not stiff.
        """
        field, to_user = cache(partial(self._fields.on, grid, time=time)), self._equation.to_user

        def slopes(logarithms: np.ndarray) -> np.ndarray:
            """Of the logarithms of the densities, and of half the phases."""
            now = densities * np.exp(logarithms[0])
            levels = self.mean_fields(grid, now, time)
            levels += potentials
            result = np.empty_like(logarithms)
            if self._damping:
                levels -= chemical_potentials(grid, self._rows, levels * now, now)
            np.multiply(levels, -2 * to_user * self._damping, out=result[0])
            np.multiply(levels, -to_user / 2, out=result[1])
            for j, rate in enumerate(self._loss_rates(now, field)):
                result[0, j] -= rate
            return result

        growth, half_angles = runge_kutta_step(slopes, np.zeros((2, *densities.shape)), duration)
        return np.exp(growth / 2) * turn(half_angles)

    def _loss_rates(self, densities: np.ndarray, field: FieldValues) -> list[Any]:
        """For each component, in a shape that broadcasts; none if there is no loss."""

        def value_of(variable: Density | str) -> np.ndarray:
            if isinstance(variable, Density):
                return densities[variable.component] + NEVER_ZERO
            return field(variable)

        return [loss.evaluate(value_of) for loss in self._losses]


class CouplingFlow:
    """The exact flow of the products that move atoms between components and have no momentum."""

    def __init__(
        self,
        ivp: InitialValueProblem,
        products: Sequence[Product],
        fields: GridFields,
        rate: complex,
    ) -> None:
        self._equation = ivp.equation
        self._products, self._fields, self._rate = products, fields, rate
        self._changes = any(p.field and ivp.equation.fields[p.field].later for p in products)
        self._kept_eigenpairs = lru_cache(1)(self._eigenpairs)

    def __call__(self, wave: Wave, time: float, duration: float) -> Wave:
        if self._changes:
            levels, vectors = self._eigenpairs(wave.grid, time)
        else:
            levels, vectors = self._kept_eigenpairs(wave.grid, 0.0)
        factors = np.exp(-1j * self._rate * duration * levels)
        flows = (vectors * factors[..., None, :]) @ vectors.conj().mT
        return Wave(wave.grid, _applied(flows, wave.values))

    def force(self, wave: Wave, time: float) -> np.ndarray:
        """Its part of i∂u/∂t, without the damping."""
        return self._equation.to_user * _applied(self._matrices(wave.grid, time), wave.values)

    def _matrices(self, grid: Grid, time: float) -> np.ndarray:
        """As [..., component, component], where the leading axes broadcast with the nodes."""
        names = {product.factor for product in self._products if product.factor}
        factors = {name: self._fields.on(grid, name, time) for name in names}
        shape = np.broadcast_shapes(*(factor.shape for factor in factors.values()))
        atom = SingleParticle(self._products, self._equation.components, factors.__getitem__, shape)
        return atom.matrix(np.zeros(len(grid.axes)))

    def _eigenpairs(self, grid: Grid, time: float) -> tuple[np.ndarray, np.ndarray]:
        matrices = self._matrices(grid, time)
        is_finite = np.isfinite(matrices).all(axis=(-2, -1))
        # LAPACK would raise on this rank alone, while a nan reaches all of them.
        levels, vectors = np.linalg.eigh(np.where(is_finite[..., None, None], matrices, 0))
        return np.where(is_finite[..., None], levels, np.nan), vectors


def _applied(matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.einsum("...jk,k...->j...", matrices, values, order="C")


def chemical_potentials(
    grid: Grid, rows: np.ndarray, energies: np.ndarray, densities: np.ndarray
) -> np.ndarray:
    """The μ of each component with which damping keeps the rows' sums, shaped to broadcast.

    The `energies` are Re(ū Hu) at the nodes.
    """
    nodes = tuple(range(1, densities.ndim))
    dots, norms = total(grid.comm, np.array([energies.sum(axis=nodes), densities.sum(axis=nodes)]))
    return fitted(rows, norms, dots).reshape(-1, *[1] * len(nodes))
