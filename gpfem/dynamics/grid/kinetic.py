"""The exact flow of the terms in one momentum, a p² + b p, on a grid. Collective.

The factors a and b may vary with time and with the other coordinates, as in a rotation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from gpfem.dynamics.fields import axes_of, values_on
from gpfem.dynamics.grid.axis import Axis, Ends
from gpfem.dynamics.grid.wave import KEPT_GRIDS, Grid, Wave, turn
from gpfem.problem.equation import Equation
from gpfem.problem.field import Field
from gpfem.problem.terms.term import AXES, Product

# The parts of a step have five durations, for the fine run, the coarse one, and a trial.
_KEPT_FLOWS = 16


def axis_of_flow(product: Product, equation: Equation) -> int | None:
    """The axis along which a product is a multiplier of the Fourier series, if there is one."""
    k = product.right.axis
    is_plain = not product.couples and not product.weight.imag and product.left.axis in (None, k)
    if k is None or not is_plain or k in axes_of_factor(product, equation):
        return None
    return k


def axes_of_factor(product: Product, equation: Equation) -> list[int]:
    """The axes along which a product's factor varies."""
    if product.field:
        return axes_of(equation.fields[product.field], equation.dimension)
    return [AXES.index(product.factor)] if product.factor else []


class AxisFlow:
    """The flow of the products that are multipliers along axis k.

    `rate` turns H into i∂/∂t. Damping makes it complex.
    """

    def __init__(
        self, k: int, products: Sequence[Product], equation: Equation, rate: complex
    ) -> None:
        self.k, self._products, self._rate = k, products, rate
        self._components = equation.components
        self._fields: Mapping[str, Field] = equation.fields
        self.changes = any(p.field and equation.fields[p.field].later for p in products)
        self.varies_along = {axis for p in products for axis in axes_of_factor(p, equation)}
        self.has_drift = any(product.momenta == 1 for product in products)
        self._kept = lru_cache(_KEPT_FLOWS)(self._factors)
        self._kept_sums = lru_cache(KEPT_GRIDS)(self._sums)

    def __call__(self, wave: Wave, time: float, duration: float) -> Wave:
        grid, k = wave.grid, self.k
        axis = grid.axes[k]
        if self.changes:
            gauge, multipliers, moved = self._factors(grid, time, duration)
        else:
            gauge, multipliers, moved = self._kept(grid, 0.0, duration)

        def propagate(lines: np.ndarray) -> np.ndarray:
            spectrum = axis.spectrum(lines if gauge is None else gauge * lines, k + 1)
            spectrum *= multipliers
            lines = axis.from_spectrum(spectrum, k + 1)
            return lines if gauge is None else gauge.conj() * lines

        return Wave(moved, grid.along(k, wave.values, propagate))

    def as_transformed(self, wave: Wave, time: float) -> Wave:
        """The function whose series this flow takes, and which the grid must therefore resolve."""
        grid = wave.grid
        gauge = self._gauge(grid, *self._coefficients(grid, time))
        if gauge is None:
            return wave
        return Wave(grid, grid.along(self.k, wave.values, lambda lines: gauge * lines))

    def stiffness(self, grid: Grid, time: float) -> float:
        """The largest frequency on this rank of a wave with the wavenumber 1, without any drift."""
        quadratic, _ = self._coefficients(grid, time)
        return float(self._rate.real * np.abs(quadratic).max(initial=0))

    def drift(self, grid: Grid, time: float) -> float:
        """The largest velocity on this rank of a wave with the wavenumber 0."""
        _, linear = self._coefficients(grid, time)
        return float(self._rate.real * np.abs(linear).max(initial=0))

    def _factors(
        self, grid: Grid, time: float, duration: float
    ) -> tuple[np.ndarray | None, np.ndarray, Grid]:
        """Any gauge factor, the multipliers of the spectrum, and the grid after that duration."""
        axis = grid.axes[self.k]
        waves = grid.on_lines(self.k, axis.wavenumbers)
        quadratic, linear = self._coefficients(grid, time)
        if axis.moves:
            multipliers, moved = _in_flight(axis, waves, self._rate.real * duration * quadratic)
            return None, multipliers, grid.with_axis(self.k, moved)
        gauge = self._gauge(grid, quadratic, linear)
        if gauge is None:
            levels = (quadratic * waves + linear) * waves
        else:
            levels = quadratic * waves**2 - linear**2 / (4 * quadratic)
        multipliers = turn(-self._rate.real * duration / 2 * levels)
        if self._rate.imag:
            multipliers *= np.exp(self._rate.imag * duration * levels)
        return gauge, multipliers, grid

    def _gauge(self, grid: Grid, quadratic: np.ndarray, linear: np.ndarray) -> np.ndarray | None:
        """Between walls p is no multiplier. This factor exp(−iAx) turns (p − A)² into p²."""
        axis = grid.axes[self.k]
        if axis.ends is not Ends.WALLS or not self.has_drift:
            return None
        return turn(linear / (4 * quadratic) * grid.on_lines(self.k, axis.nodes))

    def _coefficients(self, grid: Grid, time: float) -> tuple[np.ndarray, np.ndarray]:
        """a and b, in shapes that broadcast with the lines along this axis."""
        return self._sums(grid, time) if self.changes else self._kept_sums(grid, 0.0)

    def _sums(self, grid: Grid, time: float) -> tuple[np.ndarray, np.ndarray]:
        shape = self._components, *[1] * (self.k + grid.on_lines(self.k, np.zeros(1)).ndim)
        sums = {1: np.zeros(()), 2: np.zeros(())}
        for product in self._products:
            weights = np.zeros(shape)
            weights[product.left.component] = 2 * product.weight.real
            summand = weights * self._factor(product, grid, time)
            sums[product.momenta] = sums[product.momenta] + summand
        return sums[2], sums[1]

    def _factor(self, product: Product, grid: Grid, time: float) -> np.ndarray | float:
        if product.factor is None:
            return 1.0
        coordinates = grid.line_coordinates(self.k)
        if product.field is None:
            return coordinates[AXES.index(product.factor)]
        return values_on(self._fields[product.field], coordinates, time)


def _in_flight(axis: Axis, waves: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, Axis]:
    """The multipliers of exp(−i span p²) for an envelope, and the axis that has moved with it.

    By Fresnel's scaling the grid travels with the carrier's momentum and stretches with its chirp,
    and the envelope flies for a shorter time. That is exact. All components have the same span.
    """
    span = float(spans.flat[0])
    stretch = 1 + 2 * span * axis.chirp
    centre = axis.centre + 2 * span * axis.momentum
    moved = replace(
        axis,
        start=centre + stretch * (axis.start - axis.centre),
        spacing=stretch * axis.spacing,
        centre=centre,
        chirp=axis.chirp / stretch,
    )
    half_angles = span / 2 * (axis.momentum**2 - waves**2 / stretch)
    return turn(half_angles) / np.sqrt(stretch), moved
