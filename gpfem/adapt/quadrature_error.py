"""What the quadrature misses of a field, such as a narrow well between its points."""

import numpy as np

from gpfem.analysis.sensitivity import first_variation
from gpfem.energy.energy import Energy
from gpfem.linalg.mpi import on_each
from gpfem.problem.field import PointFunction
from gpfem.spaces.quadrature import Quadrature, denser_rule
from gpfem.spaces.state import State


def missed_by_quadrature(energy: Energy, name: str, state: State, time: float = 0.0) -> np.ndarray:
    """For each cell, the energy that the quadrature misses of the field of that name. Collective.

    The values have signs, and are those for `state` at that `time`.
    """
    mesh = state.mesh
    equation = energy.equation.at(time)
    field = equation.fields[name]
    sampled = energy.fields[name]
    if time != 0 and field.later:
        sampled = energy.space.sample(field, energy.factors)
    own_rule = Quadrature(mesh, energy.space.quadrature_degree(energy.factors))

    def energy_of(values: PointFunction | np.ndarray, rule: Quadrature) -> np.ndarray:
        """What these values of the field add to the energy in each cell, by that rule."""
        return on_each(mesh.comm, lambda: first_variation(equation, name, values, state, rule))

    if sampled.errors is not None:
        # A rough field was integrated by bisection, which gave an error for each cell's mean.
        return energy_of(sampled.errors[:, None], own_rule)
    dense_rule = denser_rule(own_rule)
    if dense_rule is own_rule:
        return np.zeros(len(mesh))
    return energy_of(field.evaluate, dense_rule) - energy_of(sampled.values, own_rule)
