"""The integrals of the user's own densities, which the grid need not resolve."""

from collections.abc import Collection, Mapping
from functools import cache, lru_cache, partial

import numpy as np

from gpfem.dynamics.fields import axes_of, may_hide_features, values_on
from gpfem.dynamics.grid.aliasing import SEARCHED_POINTS
from gpfem.dynamics.grid.axis import Axis, Ends, fast_count
from gpfem.dynamics.grid.sampling import averaged
from gpfem.dynamics.grid.views import cells_for_integrals
from gpfem.dynamics.grid.wave import Grid, Wave
from gpfem.dynamics.grid.window import window_of
from gpfem.linalg.mpi import total
from gpfem.problem.evolution import Evolution
from gpfem.problem.formulas.formula import Amplitude
from gpfem.problem.terms.term import AXES, Term

# A narrow weight meets the density's short waves too, which reach twice as far as the wave's own.
_FOR_DENSITIES = 2
# A window has at least so many cells along an axis,
_FEWEST_CELLS = 48
# and so many more at each end, over which the averages of a weight spread.
_MARGIN = 4
# So many times the cells integrate n⁸ exactly. A window gets no more either, since each of its
# nodes is a sum over a whole line of the grid.
_MOST_REFINEMENT = 8


class Observer:
    """Integrates an evolution's observables. `effort` scales the points along each axis."""

    def __init__(self, evolution: Evolution, effort: float) -> None:
        self._observables, self._fields = evolution.observables, evolution.observed_fields
        self._effort = effort
        self._kept_weights = lru_cache(len(self._fields))(self._weights)

    def integrals(self, wave: Wave, time: float) -> np.ndarray:
        """That of each observable. Collective."""
        return np.array([self._integral(one, wave, time) for one in self._observables])

    def _integral(self, observable: Term, wave: Wave, time: float) -> float:
        names = sorted(observable.fields & self._fields.keys())
        detailed = [name for name in names if may_hide_features(self._fields[name])]
        grid, for_state = wave.grid, self._cells_for_state(observable, wave.grid)
        window = window_of((self._fields[name] for name in detailed), grid, time)
        cells = self._cells_for_weights(detailed, grid, window)
        close = {k: _axis_over(*interval, cells[k]) for k, interval in window.items()}
        finer = wave
        for k, count in enumerate(for_state):
            finer = finer.resampled(k, count if k in window else max(count, cells.get(k, 0)))
        within = self._sum(observable, finer, time, close)
        if not window:
            return within
        # Outside the window those fields are 0, but the density may have other summands.
        unweighted = partial(self._sum, observable, finer, time, without=detailed)
        return within + unweighted({}) - unweighted(close)

    def _cells_for_state(self, observable: Term, grid: Grid) -> list[int]:
        """By axis, the cells of the box that integrate an observable whose weights are plain."""
        cells = cells_for_integrals(grid)
        if observable.local is None:
            return cells
        # A power of n has shorter waves than the grid, which would take them for long ones.
        affordable = (SEARCHED_POINTS[len(cells)] / grid.size) ** (1 / len(cells))
        factor = self._effort * np.clip(affordable, _FOR_DENSITIES, _MOST_REFINEMENT)
        return [fast_count(count) for count in np.maximum(cells, factor * grid.counts)]

    def _cells_for_weights(
        self, names: Collection[str], grid: Grid, window: Mapping[int, tuple[float, float]]
    ) -> dict[int, int]:
        """For each axis along which those fields vary, the cells of the window or the box."""
        dimension, counts = len(grid.axes), grid.counts.astype(float)
        for k, (low, high) in window.items():
            counts[k] = max((high - low) / grid.axes[k].spacing, _FEWEST_CELLS / _FOR_DENSITIES)
        factors: dict[int, float] = {}
        for field in (self._fields[name] for name in names):
            varying, factor = axes_of(field, dimension), float(_FOR_DENSITIES)
            if not field.is_factor:
                # Inside a function it cannot be averaged, so it gets all the nodes of a search.
                affordable = (SEARCHED_POINTS[dimension] / counts.prod()) ** (1 / len(varying))
                most = _MOST_REFINEMENT if window else np.inf
                factor = float(np.clip(affordable, factor, most)) * self._effort
            factors |= {k: max(factor, factors.get(k, 0)) for k in varying}
        return {k: fast_count(factor * counts[k]) for k, factor in factors.items()}

    def _sum(
        self,
        observable: Term,
        wave: Wave,
        time: float,
        axes: Mapping[int, Axis] | None = None,
        without: Collection[str] = (),
    ) -> float:
        """The integral by the wave's nodes, or those of other `axes`, with some fields set to 0."""

        # Every rank asks for the same momenta in the same order.
        @cache
        def on_nodes(k: int | None) -> Wave:
            return (wave if k is None else Wave(wave.grid, wave.momentum(k))).on_axes(axes or {})

        grid = on_nodes(None).grid

        @cache
        def values(variable: Amplitude | str) -> np.ndarray:
            if isinstance(variable, Amplitude):
                return on_nodes(variable.axis).values[variable.component]
            if variable in AXES:
                return grid.coordinates[AXES.index(variable)]
            if variable in without:
                return np.zeros(())
            return self._kept_weights(grid, variable, time if self._fields[variable].later else 0.0)

        density = np.broadcast_to(observable.density(values), grid.shape)
        return grid.cell_volume * total(grid.comm, density.sum())

    def _weights(self, grid: Grid, name: str, time: float) -> np.ndarray:
        field = self._fields[name]
        if field.is_factor and may_hide_features(field):
            return averaged(field, grid, time, self._effort)
        return values_on(field, grid.coordinates, time)


def _axis_over(low: float, high: float, cells: int) -> Axis:
    spacing = (high - low) / cells
    return Axis(Ends.OPEN, low - _MARGIN * spacing, spacing, cells + 2 * _MARGIN)
