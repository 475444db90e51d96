"""What a physicist reads off a state. Values here do not depend on the convention."""

from itertools import starmap
from typing import Any

import numpy as np

from gpfem.energy.clouds.thomas_fermi import mean_field
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.forms import observables, terms
from gpfem.linalg.mpi import largest, on_each, total
from gpfem.meshing.subdivision import lattice
from gpfem.problem.spec import Equation, Potential
from gpfem.spaces.quadrature import Quadrature, quadrature_degree
from gpfem.spaces.state import State

_QUADRATIC = ("kinetic", "potential", "rotation")
# By dimension, the points along a cell's edge at which the peak is sought; half, in many cells.
_PEAK_POINTS, _MANY_CELLS = {1: 40, 2: 24, 3: 10}, 500
_DILATION = 1e-5


def energy_terms(energy: Energy, point: Point) -> dict[str, float]:
    names = list(terms.energy_terms(energy.setting, energy.u))
    values = energy.integrals(lambda s, u: list(terms.energy_terms(s, u).values()), point.u)
    return (
        dict.fromkeys(_QUADRATIC, 0.0)
        | dict(zip(names, (values + 0.0).tolist(), strict=True))
        | {term.name: term.evaluate(point.u)[0] for term in energy.not_local}
    )


def angular_momenta(energy: Energy, u: np.ndarray) -> np.ndarray:
    """(L₃uⱼ, uⱼ) for each component."""
    if energy.space.mesh.dimension == 1:
        return np.zeros(energy.space.components)
    return energy.integrals(observables.angular_momenta, u)


def moments(energy: Energy, u: np.ndarray) -> np.ndarray:
    """A row of `forms.observables.moments` for each component."""
    return energy.integrals(observables.moments, u).reshape(energy.space.components, -1)


def centre_and_radii(moments: np.ndarray) -> dict[str, list[float]]:
    """From one row, or a sum of rows."""
    means, squares = moments[1:].reshape(2, -1) / (moments[0] or 1)
    return {
        "centre": means.tolist(),
        "rms_radii": np.sqrt(np.maximum(squares - means**2, 0)).tolist(),
    }


def shape_of_cloud(
    equation: Equation, state: State, moments: np.ndarray, component: int | None = None
) -> dict[str, Any]:
    """Of that component, or of all together."""
    if component is None:
        peak, moments = _peak_density(state), moments.sum(axis=0)
        repulsion = mean_field(equation, peak) * max(part.mass for part in equation.components)
    else:
        peak, moments = _peak_density(state.component(component)), moments[component]
        beta = equation.couplings["beta"][component, component]
        repulsion = float(beta * peak * equation.components[component].mass)
    healing_length = repulsion**-0.5 if repulsion > 0 else None
    return centre_and_radii(moments) | {"peak_density": peak, "healing_length": healing_length}


def _peak_density(state: State) -> float:
    """Looks between the nodes too, where the peak of a high degree mostly lies."""
    if state.degree == 1:
        return state.peak**2
    top = state.occupied(0.9)
    across = _PEAK_POINTS[top.mesh.dimension] // (1 + (top.mesh.count > _MANY_CELLS))
    between = lattice(top.mesh.cell, across, top.mesh.cell)[0]
    peaks = [top.density_on_cells(between, block).max() for block in top.mesh.blocks(len(between))]
    return float(largest(top.mesh.comm, [state.peak**2, *peaks]))


def virial_defect(energy: Energy, point: Point, state: State, parts: dict[str, float]) -> float:
    """The energy's slope under a dilation, over the size of its parts.

    That is 2 kinetic + d ∫ (ρF′ − F) − ½ ∫ x·∇V |u|², which vanishes for a smooth V and a cloud
    that does not feel the wall. Rotation does not enter, since L₃ commutes with dilations.
    """
    mesh = state.mesh
    rule = Quadrature(mesh, quadrature_degree(mesh, state.degree, 4))

    def work(index: int, potential: Potential) -> float:
        def slope(x: np.ndarray) -> np.ndarray:
            outer, inner = (potential.evaluate((1 + sign * _DILATION) * x) for sign in (1, -1))
            return (outer - inner) / (2 * _DILATION)

        return state.component(index).weighted_masses(rule, slope).sum() / 2

    potentials = enumerate(energy.equation.potentials)
    works = total(mesh.comm, on_each(mesh.comm, lambda: sum(starmap(work, potentials))))
    kinetic, pressure = 2 * parts["kinetic"], mesh.dimension * (point.eigenvalue / 2 - point.energy)
    return float((kinetic + pressure - works) / (kinetic + abs(pressure)))
