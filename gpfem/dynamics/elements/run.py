"""One run on finite elements, by Gauss collocation with equal steps. Collective."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np

from gpfem.dynamics.elements.force import Force
from gpfem.dynamics.elements.gauss import Gauss
from gpfem.dynamics.elements.resolution import Resolution
from gpfem.dynamics.fields import may_hide_features
from gpfem.dynamics.first_state import normalising_factors
from gpfem.dynamics.runs import InitialValueProblem
from gpfem.dynamics.samples import Batch, Samples
from gpfem.energy.energy import Energy
from gpfem.linalg.mpi import largest, on_each
from gpfem.problem.field import Field
from gpfem.problem.formulas.formula import Amplitude
from gpfem.problem.terms.term import AXES
from gpfem.spaces.choice import space_for_solves
from gpfem.spaces.fields import densely_projected, sample
from gpfem.spaces.quadrature import Quadrature, quadrature_degree
from gpfem.spaces.state import State

# Each size of step keeps three factorisations in memory. All are freed when there are more sizes.
_MOST_STEP_SIZES = 3


class ElementRun:
    """A space, and the steps on it. A run's state is a vector `u` of that space."""

    def __init__(self, ivp: InitialValueProblem, resolution: Resolution) -> None:
        self._ivp = ivp
        # Loss and a start of the user's own leave the norms of the components open.
        equation = ivp.equation
        one_norm = replace(equation.constraints, rows=np.ones((1, equation.components)))
        self._equation = replace(equation, constraints=one_norm)
        self.space = space_for_solves(resolution.mesh, resolution.degree, equation)
        self._weights_by_effort: dict[float, dict[str, np.ndarray]] = {}
        self._prepare()

    def _prepare(self) -> None:
        """Make all that holds PETSc objects of the space."""
        self.energy = Energy(self._equation, self.space)
        rows = self._ivp.equation.constraints.rows
        self._force = Force(self.energy, self._ivp.evolution.dissipation, rows)
        self._gauss: Gauss | None = None
        self._step_sizes: set[float] = set()

    def first_state(self, source: State) -> np.ndarray:
        """What the start makes of a source, normalised."""
        space, start = self.space, self._ivp.start
        values = source.at(space.points)
        if shaping := start.shaping:
            values = on_each(space.comm, partial(shaping, space.points, values))
        # Scaled first, lest its square overflow or underflow.
        u = space.from_values(
            values / max(largest(space.comm, np.abs(values)), np.finfo(float).tiny)
        )
        return self.energy.manifold.scaled(normalising_factors(start, self.masses(u)), u)

    def masses(self, u: np.ndarray) -> np.ndarray:
        """∫ |uⱼ|² for each component."""
        return self.energy.manifold.dots(self.energy.manifold.mass(u), u)

    def distance(self, u: np.ndarray, other: State) -> float:
        """The L² distance from a state of any space that this one holds about as well."""
        return float(np.sqrt(abs(self.masses(self.space.receive(other) - u).sum())))

    def advance(
        self, u: np.ndarray, start: float, end: float, count: int, tolerance: float
    ) -> np.ndarray:
        """The state after so many steps. `tolerance` is what a step's iteration may leave."""
        step = (end - start) / count
        # Steps that differ only by round-off count as one size.
        size = float(f"{step:.10g}")
        if len(self._step_sizes | {size}) > _MOST_STEP_SIZES:
            self.space.destroy()
            self._prepare()
        self._step_sizes.add(size)
        if self._gauss is None:
            self._gauss = Gauss(self.energy, self._force, self._force.multipliers(u, start))
        return self._gauss.advance(u, start, step, count, tolerance)

    def samples(self, u: np.ndarray, time: float) -> Samples:
        """The state at the points of the energy's own quadrature."""
        degree = self.space.degree
        rule = Quadrature(self.space.mesh, self.space.quadrature_degree(self.energy.factors))
        fields = {name: sampled.values for name, sampled in self.energy.fields.items()}
        changing = {name: f for name, f in self._equation.fields.items() if f.later}
        fields |= {name: sample(f.at(time), degree, rule).values for name, f in changing.items()}
        return self._samples_on(rule, fields, u, time)

    def observed(self, u: np.ndarray, time: float, effort: float) -> np.ndarray:
        """Each observable's integral, with `effort` times the usual points along an axis."""
        evolution, mesh, degree = self._ivp.evolution, self.space.mesh, self.space.degree
        # A weight has twice the degree, and so counts as two of the state's factors.
        rule = Quadrature(mesh, round(effort * quadrature_degree(mesh, degree, factors=4)))
        weights = self._weights_by_effort.setdefault(effort, {})
        for name, field in evolution.observed_fields.items():
            if field.later or name not in weights:
                weights[name] = _as_weight(field.at(time), degree, rule, effort)
        return self._samples_on(rule, weights, u, time).integrals(
            lambda values: [one.density(values) for one in evolution.observables]
        )

    def _samples_on(
        self, rule: Quadrature, fields: Mapping[str, np.ndarray], u: np.ndarray, time: float
    ) -> Samples:
        state, mesh = self.space.state(u), self.space.mesh

        def batches() -> Iterator[Batch]:
            for batch in rule.batches:
                yield Batch(rule.weights(batch), _Values(state, rule, fields, batch))

        nodes = [len(line) * state.degree for line in mesh.lines or ()]
        return Samples(mesh.comm, batches, partial(self._force.kernel_energy, u, time), nodes)


def _as_weight(field: Field, degree: int, rule: Quadrature, effort: float) -> np.ndarray:
    """A field at a rule's points, projected where it jumps or is too narrow for them."""
    if field.smooth and field.is_factor and may_hide_features(field):
        return densely_projected(field, degree, rule, effort)
    sampled = sample(replace(field, later=None), degree, rule)
    if effort > 1 and field.is_factor and sampled.errors is not None:
        # Bisection has gone as deep as it may, but knows about how much it has left.
        return sampled.values + sampled.errors[:, None]
    return sampled.values


class _Values:
    """The `Values` of a state on one batch of a rule's cells."""

    def __init__(
        self, state: State, rule: Quadrature, fields: Mapping[str, np.ndarray], batch: slice
    ) -> None:
        self._fields, self._batch = fields, batch
        self._amplitudes = state.on_cells(rule.reference, batch)
        self._gradients = cache(partial(state.gradient_on_cells, rule.reference, batch))
        self._points = cache(partial(rule.points, batch))

    def __call__(self, variable: Amplitude | str) -> np.ndarray:
        if isinstance(variable, str):
            if variable in AXES:
                return self._points()[..., AXES.index(variable)]
            return self._fields[variable][self._batch]
        if variable.axis is None:
            return self._amplitudes[variable.component]
        return -1j * self._gradients()[variable.component, ..., variable.axis]
