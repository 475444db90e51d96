"""The integrals of the user's own densities, whose weights the grid need not resolve."""

from functools import cache, lru_cache

import numpy as np

from gpfem.dynamics.fields import axes_of, may_hide_features, values_on
from gpfem.dynamics.grid.aliasing import SEARCHED_POINTS
from gpfem.dynamics.grid.axis import fast_count
from gpfem.dynamics.grid.sampling import averaged
from gpfem.dynamics.grid.wave import Grid, Wave
from gpfem.linalg.mpi import total
from gpfem.problem.evolution import Evolution
from gpfem.problem.formulas.formula import Amplitude
from gpfem.problem.terms.term import AXES, Term

# A narrow weight meets the density's short waves too, which reach twice as far as the wave's own.
_FOR_DENSITIES = 2


class Observer:
    """Integrates the observables of an evolution."""

    def __init__(self, evolution: Evolution) -> None:
        self._observables, self._fields = evolution.observables, evolution.observed_fields
        self._kept_weights = lru_cache(len(self._fields))(self._weights)

    def integrals(self, wave: Wave, time: float) -> np.ndarray:
        """That of each observable. Collective."""
        return np.array([self._integral(one, wave, time) for one in self._observables])

    def _integral(self, observable: Term, wave: Wave, time: float) -> float:
        wave = self._refined_for(observable, wave)
        # Every rank asks for the same momenta in the same order.
        grid, momentum = wave.grid, cache(wave.momentum)

        @cache
        def values(variable: Amplitude | str) -> np.ndarray:
            if isinstance(variable, Amplitude):
                k = variable.axis
                return (wave.values if k is None else momentum(k))[variable.component]
            if variable in AXES:
                return grid.coordinates[AXES.index(variable)]
            return self._kept_weights(grid, variable, time if self._fields[variable].later else 0.0)

        density = np.broadcast_to(observable.density(values), grid.shape)
        return grid.cell_volume * total(grid.comm, density.sum())

    def _refined_for(self, observable: Term, wave: Wave) -> Wave:
        """The wave with more nodes along the axes on which a field may have narrow features."""
        grid, factors = wave.grid, np.ones(len(wave.grid.axes))
        for name in observable.fields & self._fields.keys():
            if may_hide_features(field := self._fields[name]):
                varying, least = axes_of(field, len(factors)), _FOR_DENSITIES
                if not field.is_factor:
                    # Inside a function it cannot be averaged, so the nodes must resolve it.
                    spare = SEARCHED_POINTS[len(factors)] / grid.size
                    least = max(least, spare ** (1 / len(varying)))
                factors[varying] = np.maximum(factors[varying], least)
        for k in np.flatnonzero(factors > 1).tolist():
            wave = wave.resampled(k, fast_count(factors[k] * grid.axes[k].count))
        return wave

    def _weights(self, grid: Grid, name: str, time: float) -> np.ndarray:
        field = self._fields[name]
        if field.is_factor and may_hide_features(field):
            return averaged(field, grid, time)
        return values_on(field, grid.coordinates, time)
