"""How the energy of a state depends on its fields, such as the trap. Only sums are collective."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from gpfem.linalg.mpi import on_each, total
from gpfem.problem.equation import Equation
from gpfem.problem.field import PointFunction
from gpfem.problem.formulas.formula import Amplitude
from gpfem.problem.terms.term import AXES, Values
from gpfem.spaces.quadrature import Quadrature
from gpfem.spaces.state import State


def first_variation(
    equation: Equation,
    name: str,
    change: PointFunction | np.ndarray,
    state: State,
    rule: Quadrature,
) -> np.ndarray:
    """What a change of the field of that name adds to the energy in each cell, to first order.

    For the trap that is ½ ∫ change |u|². The change may be given as [cell, point of the rule].
    """
    terms = [term for term in equation.terms if name in term.fields]
    energies = np.zeros(len(state.mesh))
    for batch in rule.batches:
        values = _on_cells(equation, state, rule, batch)
        slope = sum(term.derivative(name, values) for term in terms)
        factor = rule.sample(change, batch) if callable(change) else change[batch]
        energies[batch] = np.vecdot(factor * slope, rule.weights(batch))
    return energies


def total_variation(
    equation: Equation,
    change: Callable[[str, np.ndarray], np.ndarray],
    state: State,
    rule: Quadrature,
) -> float:
    """The `first_variation` summed over all cells, and over all fields that are not uniform.

    `change` takes a field's name and points.
    """

    def own_part() -> float:
        varying = [name for name, field in equation.fields.items() if not field.is_uniform]
        by_field = [first_variation(equation, f, partial(change, f), state, rule) for f in varying]
        return float(np.sum(by_field))

    return float(total(state.mesh.comm, on_each(state.mesh.comm, own_part)))


def change_by_moving(
    equation: Equation, move: PointFunction, state: State, rule: Quadrature
) -> float:
    """What the energy rises by if each point feels the fields of the place that `move` gives it."""
    varying = {name for name, field in equation.fields.items() if not field.is_uniform}
    terms = [
        term
        for term in equation.terms
        if term.fields & varying or any(product.factor in AXES for product in term.products)
    ]

    def on_batch(batch: slice) -> float:
        here = _on_cells(equation, state, rule, batch)

        @cache
        def there(variable: Amplitude | str) -> np.ndarray:
            if isinstance(variable, str):
                return rule.sample(lambda points: equation.factor(variable, move(points)), batch)
            return here(variable)

        change = sum(term.density(there) - term.density(here) for term in terms)
        return float(np.sum(change * rule.weights(batch)))

    comm = state.mesh.comm
    return float(total(comm, on_each(comm, lambda: sum(map(on_batch, rule.batches), 0.0))))


def _on_cells(equation: Equation, state: State, rule: Quadrature, batch: slice) -> Values:
    """The variables of the terms as [cell, point], each worked out when it is first needed."""

    @cache
    def gradient(component: int) -> np.ndarray:
        """∇u of one component, as [cell, point, axis]."""
        return state.component(component).gradient_on_cells(rule.reference, batch)

    @cache
    def values(variable: Amplitude | str) -> np.ndarray:
        """A field or coordinate by its name, a component's u, or its momentum −i ∂u/∂xₖ."""
        if isinstance(variable, str):
            return rule.sample(lambda points: equation.factor(variable, points), batch)
        if variable.axis is None:
            return state.component(variable.component).on_cells(rule.reference, batch)
        return -1j * gradient(variable.component)[..., variable.axis]

    return values
