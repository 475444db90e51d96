"""What a physicist reads off a state. Values here do not depend on the convention."""

from typing import Any

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.thomas_fermi import mean_field
from gpfem.forms import observables, terms
from gpfem.linalg.mpi import largest, on_each, total
from gpfem.meshing.subdivision import lattice
from gpfem.spaces.quadrature import Quadrature, quadrature_degree
from gpfem.spaces.state import State

_QUADRATIC = ("kinetic", "potential", "rotation")
# By dimension, the points along a cell's edge at which the peak is sought; half, in many cells.
_PEAK_POINTS, _MANY_CELLS = {1: 40, 2: 24, 3: 10}, 500
_DILATION = 1e-5


def energy_terms(energy: Energy, point: Point) -> dict[str, float]:
    names = list(terms.energy_terms(energy.setting, energy.u))
    values = energy.integrals(lambda s, u: list(terms.energy_terms(s, u).values()), point.u)
    return dict.fromkeys(_QUADRATIC, 0.0) | dict(zip(names, (values + 0.0).tolist(), strict=True))


def angular_momentum(energy: Energy, point: Point) -> float:
    if energy.space.mesh.dimension == 1:
        return 0.0
    return float(energy.integrals(lambda s, u: [terms.angular_momentum(s, u, u)], point.u)[0])


def shape_of_cloud(energy: Energy, point: Point, state: State) -> dict[str, Any]:
    means, squares = energy.integrals(observables.moments, point.u).reshape(2, -1)
    peak = _peak_density(state)
    repulsion = mean_field(energy.equation, peak)
    return {
        "centre": means.tolist(),
        "rms_radii": np.sqrt(np.maximum(squares - means**2, 0)).tolist(),
        "peak_density": peak,
        "healing_length": repulsion**-0.5 if repulsion > 0 else None,
    }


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
    """1 − ½ ∫ x·∇V |u|² / (2 kinetic + d ∫ (ρF′ − F)).

    It is the energy's slope under a dilation, so it vanishes for a smooth V and a cloud that does
    not feel the wall. Rotation does not enter, since L₃ commutes with dilations.
    """
    mesh, evaluate = state.mesh, energy.equation.potential.evaluate

    def slope(x: np.ndarray) -> np.ndarray:
        return (evaluate((1 + _DILATION) * x) - evaluate((1 - _DILATION) * x)) / (2 * _DILATION)

    rule = Quadrature(mesh, quadrature_degree(mesh, state.degree, 4))
    work = total(
        mesh.comm, on_each(mesh.comm, lambda: state.weighted_masses(rule, slope).sum() / 2)
    )
    pressure = point.eigenvalue / 2 - point.energy
    return float(1 - work / (2 * parts["kinetic"] + mesh.dimension * pressure))
