"""What the quadrature misses of a field, such as a narrow well between its points."""

import numpy as np

from gpfem.analysis.sensitivity import first_variation
from gpfem.energy.energy import Energy
from gpfem.linalg.mpi import on_each
from gpfem.problem.field import PointFunction
from gpfem.spaces.quadrature import Quadrature
from gpfem.spaces.state import State

# A smooth field is checked by a denser rule, with at most so many points in the whole mesh. More
# would see narrower features, and cost more in every estimate.
_DENSE_POINTS = 400_000
# By dimension, its most points along a cell's edge: a few thousand in the cell at most.
_DENSE_POINTS_ACROSS = {1: 1000, 2: 60, 3: 16}
# With under so many times the points of the space's own rule, it would see nothing new.
_LEAST_GAIN = 2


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
    affordable = int((_DENSE_POINTS / mesh.count) ** (1 / mesh.dimension))
    across = min(_DENSE_POINTS_ACROSS[mesh.dimension], affordable)
    if across**mesh.dimension < _LEAST_GAIN * len(own_rule.reference):
        return np.zeros(len(mesh))
    # Gauss's rule of n points has the degree 2n − 1.
    dense_rule = Quadrature(mesh, 2 * across - 1)
    return energy_of(field.evaluate, dense_rule) - energy_of(sampled.values, own_rule)
