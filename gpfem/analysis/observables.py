"""What a physicist reads off a state. Values here do not depend on the convention."""

from typing import Any

import numpy as np

from gpfem.analysis.sensitivity import first_variation
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.uniform_gas import mean_field_along
from gpfem.forms import observables, operators
from gpfem.linalg.mpi import largest, on_each, total
from gpfem.meshing.subdivision import lattice
from gpfem.problem.equation import Equation
from gpfem.problem.terms.term import KINETIC
from gpfem.spaces.quadrature import Quadrature, quadrature_degree
from gpfem.spaces.state import State

# By dimension, the points along a cell's edge at which the peak is sought; half, in many cells.
_PEAK_POINTS, _MANY_CELLS = {1: 40, 2: 24, 3: 10}, 500
_DILATION = 1e-5


def energy_terms(energy: Energy, point: Point) -> dict[str, float]:
    """The parts that sum to E, by the names of the terms. Those of one name are added up."""
    terms, kernels = energy.equation.terms, iter(energy.kernels)
    parts = dict.fromkeys((term.name for term in terms), 0.0)
    for term, value in zip(terms, energy.integrals(operators.energy_by_term, point.u), strict=True):
        parts[term.name] += float(value)
        if term.kernel:
            parts[term.name] += float(next(kernels).evaluate(point.u)[0])
    return parts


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
    """The summary's `observables` of that component, or of all together.

    The healing length is that of a uniform gas of the peak density, at the cloud's centre.
    """
    if component is None:
        peak, fractions = _peak_density(state), moments[:, 0] / moments[:, 0].sum()
        moments, mass = moments.sum(axis=0), equation.masses.max()
    else:
        peak, fractions = _peak_density(state.component(component)), np.eye(len(moments))[component]
        moments, mass = moments[component], equation.masses[component]
    centre = np.array(centre_and_radii(moments)["centre"])
    repulsion = mass * mean_field_along(equation, fractions, np.array([peak]), centre).item()
    healing_length = float(repulsion**-0.5) if repulsion > 0 else None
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

    For the paper's terms that is 2 kinetic + d ∫ (ρF′ − F) − ½ ∫ x·∇V |u|². It vanishes for smooth
    fields and a cloud that does not feel the wall.
    """
    equation, mesh = energy.equation, state.mesh
    rule = Quadrature(mesh, quadrature_degree(mesh, state.degree, 4))

    def work(name: str) -> float:
        def slope(x: np.ndarray) -> np.ndarray:
            """x·∇ of the field."""
            outer, inner = (equation.factor(name, (1 + h) * x) for h in (_DILATION, -_DILATION))
            return (outer - inner) / (2 * _DILATION)

        return first_variation(equation, name, slope, state, rule).sum()

    works = total(mesh.comm, on_each(mesh.comm, lambda: sum(map(work, equation.fields))))
    pressure = mesh.dimension * (point.eigenvalue / 2 - point.energy)
    kinetic = 2 * parts[KINETIC]
    # The built-in terms have no other part that scales, so they need no further pass.
    stretching = kinetic
    if equation.has_users_terms:
        [stretching] = energy.integrals(lambda s, u: [observables.stretching(s, u)], point.u)
    return float((stretching + pressure - works) / (abs(kinetic) + abs(pressure)))
