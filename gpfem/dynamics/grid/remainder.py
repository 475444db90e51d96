"""The flow of whatever has no exact one on a grid, by Runge–Kutta. Collective.

That is a mass or a vector potential that varies along its own axis, a momentum that couples two
components, and a local density that depends on the phases between components.
"""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from gpfem.dynamics.grid.pointwise import chemical_potentials
from gpfem.dynamics.grid.runge_kutta import runge_kutta_step
from gpfem.dynamics.grid.sampling import GridFields
from gpfem.dynamics.grid.wave import Grid, Wave, squared
from gpfem.dynamics.runs import InitialValueProblem
from gpfem.energy.uniform_gas import UniformGas
from gpfem.problem.formulas.formula import Amplitude
from gpfem.problem.terms.term import Product


class RemainderFlow:
    """Of these products, and of the local densities that depend on phases."""

    def __init__(
        self, ivp: InitialValueProblem, products: Sequence[Product], fields: GridFields
    ) -> None:
        self._equation = equation = ivp.equation
        self._products, self._fields = products, fields
        self._damping = ivp.evolution.dissipation.damping
        of_phases = [term for term in equation.terms if term.local and term.local.amplitudes]
        self._gas = UniformGas(of_phases, equation.components) if of_phases else None

    def __call__(self, wave: Wave, time: float, duration: float) -> Wave:
        grid, rows = wave.grid, self._equation.constraints.rows

        def slope(values: np.ndarray) -> np.ndarray:
            force = self.force(Wave(grid, values), time)
            if self._damping:
                energies = (values.conj() * force).real
                force -= chemical_potentials(grid, rows, energies, squared(values)) * values
            return -(1j + self._damping) * force

        return Wave(grid, runge_kutta_step(slope, wave.values, duration))

    def force(self, wave: Wave, time: float) -> np.ndarray:
        """Its part of i∂u/∂t, without the damping."""
        grid = wave.grid
        field = cache(partial(self._fields.on, grid, time=time))
        momenta = cache(wave.momentum)

        def value(side: Amplitude) -> np.ndarray:
            return (wave.values if side.axis is None else momenta(side.axis))[side.component]

        # By the axis of the test function's momentum, or None: what multiplies it.
        fluxes: dict[int | None, np.ndarray] = {None: np.zeros_like(wave.values)}
        for product in self._products:
            entry = product.weight * (field(product.factor) if product.factor else 1)
            for test, trial, factor in (
                (product.left, product.right, entry),
                (product.right, product.left, np.conj(entry)),
            ):
                if test.axis not in fluxes:
                    fluxes[test.axis] = np.zeros_like(wave.values)
                fluxes[test.axis][test.component] += factor * value(trial)
        force = fluxes.pop(None)
        for k, flux in fluxes.items():
            assert k is not None
            force += Wave(grid, flux).momentum(k)
        if self._gas:
            force += self._gas.forces_of_phases(wave.values, field)
        return self._equation.to_user * force

    def highest_frequency(self, grid: Grid, time: float) -> float:
        """A bound on that of the products, on this rank."""
        frequencies = np.zeros(self._equation.components)
        for product in self._products:
            factor = self._fields.on(grid, product.factor, time) if product.factor else 1.0
            size = abs(product.weight) * np.abs(factor).max(initial=0)
            for side in product.left, product.right:
                size *= 1 if side.axis is None else grid.axes[side.axis].bandwidth
            for side in product.left, product.right:
                frequencies[side.component] += size
        return self._equation.to_user * frequencies.max()
