"""What a physicist reads off a state. Values here do not depend on the convention.

Everything that takes a state is collective.
"""

from typing import Any

import numpy as np

from gpfem.analysis.sensitivity import total_variation
from gpfem.analysis.vortices.census import is_empty
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.uniform_gas import mean_field_along
from gpfem.forms import observables, operators
from gpfem.linalg.mpi import joined, largest
from gpfem.meshing.subdivision import lattice
from gpfem.problem.equation import Equation
from gpfem.problem.terms.term import KINETIC
from gpfem.spaces.quadrature import Quadrature, quadrature_degree
from gpfem.spaces.state import State

# The peak is sought in the cells where |u| reaches this part of its greatest value at any node.
_NEAR_PEAK = 0.9
# By dimension, at so many points along a cell's edge: up to about a thousand in the cell.
_PEAK_POINTS = {1: 40, 2: 24, 3: 10}
# In more cells than this, half as many. The top is then flat, or the cells are small.
_MANY_CELLS = 500
# The relative step of the central difference for x·∇ of a field. Its error, the square of this,
# about matches its round-off.
_DILATION = 1e-5


def energy_terms(energy: Energy, point: Point) -> dict[str, float]:
    """The parts that sum to E, by the names of the terms. Those of one name are added up."""
    terms = energy.equation.terms
    local_values = energy.integrals(operators.energy_by_term, point.u)
    # There is one for each term that has a kernel, in the same order.
    kernels = iter(energy.kernels)
    parts = {term.name: 0.0 for term in terms}
    for term, local_value in zip(terms, local_values, strict=True):
        parts[term.name] += float(local_value)
        if term.kernel:
            kernel_value, _ = next(kernels).evaluate(point.u)
            parts[term.name] += float(kernel_value)
    return parts


def angular_momenta(energy: Energy, u: np.ndarray) -> np.ndarray:
    """(L₃uⱼ, uⱼ) for each component."""
    if energy.space.mesh.dimension == 1:
        return np.zeros(energy.space.components)
    return energy.integrals(observables.angular_momenta, u)


def moments(energy: Energy, u: np.ndarray) -> np.ndarray:
    """A row for each component: ∫ |u|², then ∫ xₖ|u|² for each axis, then ∫ xₖ²|u|² for each."""
    return energy.integrals(observables.moments, u).reshape(energy.space.components, -1)


def centre_and_radii(moments: np.ndarray) -> dict[str, list[float]]:
    """A cloud's centre of mass and its rms radii, from one row of `moments` or a sum of rows."""
    atoms = moments[0]
    if atoms == 0:
        # An empty component gets zeros, rather than 0/0.
        atoms = 1
    means, mean_squares = moments[1:].reshape(2, -1) / atoms
    variances = np.maximum(mean_squares - means**2, 0)
    return {"centre": means.tolist(), "rms_radii": np.sqrt(variances).tolist()}


def shape_of_cloud(
    equation: Equation, state: State, moments: np.ndarray, component: int | None = None
) -> dict[str, Any]:
    """The centre, radii, peak density and healing length of one component, or of all together.

    The healing length is that of a uniform gas of the peak density, at the cloud's centre. It is
    None unless that gas repels.
    """
    phases = np.zeros(equation.components)
    if component is None:
        fractions = moments[:, 0] / moments[:, 0].sum()
        if equation.depends_on_phases:
            amplitudes = _unit_amplitudes_at_peak(state)
            fractions, phases = np.abs(amplitudes) ** 2, np.angle(amplitudes)
        own_moments = moments.sum(axis=0)
        # The heaviest component heals over the shortest length.
        mass = equation.masses.max()
    else:
        # The shape of what a solve leaves in a spinor's empty component means nothing.
        is_noise = equation.spin and is_empty(state, component)
        own_moments = 0 * moments[0] if is_noise else moments[component]
        state = state.component(component)
        fractions = np.eye(equation.components)[component]
        mass = equation.masses[component]
    shape = centre_and_radii(own_moments)
    peak = peak_density(state) if own_moments[0] else 0.0
    centre = np.array(shape["centre"])
    mean_field = mean_field_along(equation, fractions, np.array([peak]), centre, phases)
    repulsion = mass * mean_field.item()
    healing_length = float(repulsion**-0.5) if peak and repulsion > 0 else None
    return {**shape, "peak_density": peak, "healing_length": healing_length}


def _unit_amplitudes_at_peak(state: State) -> np.ndarray:
    """Those of the components at the densest node of all ranks."""
    # A rank may have no node.
    densest = state.values.T[np.argsort(state.amplitudes)[-1:]]
    amplitudes = max(joined(state.mesh.comm, densest), key=np.linalg.norm)
    return amplitudes / np.linalg.norm(amplitudes)


def peak_density(state: State) -> float:
    """The greatest |u|². At a high degree it mostly lies between the nodes, so look there too."""
    if state.degree == 1:
        return state.peak**2
    top = state.occupied(_NEAR_PEAK)
    mesh = top.mesh
    across = _PEAK_POINTS[mesh.dimension]
    if mesh.count > _MANY_CELLS:
        across //= 2
    between, _ = lattice(mesh.cell, across, mesh.cell)
    peaks = [top.density_on_cells(between, block).max() for block in mesh.blocks(len(between))]
    return float(largest(mesh.comm, [state.peak**2, *peaks]))


def virial_defect(energy: Energy, point: Point, state: State, parts: dict[str, float]) -> float:
    """The energy's slope under a dilation, over the size of its `parts` from `energy_terms`.

    For the paper's terms that is 2 kinetic + d ∫ (ρF′ − F) − ½ ∫ x·∇V |u|². It vanishes for smooth
    fields and a cloud that does not feel the wall.
    """
    of_fields = _virial_of_fields(energy.equation, state)
    # In λ/2 − E all quadratic terms cancel, which leaves ∫ (ρF′ − F).
    pressure = state.mesh.dimension * (point.eigenvalue / 2 - point.energy)
    kinetic = 2 * parts[KINETIC]
    if energy.equation.has_users_terms or energy.equation.couples_momenta:
        [stretching] = energy.integrals(lambda s, u: [observables.stretching(s, u)], point.u)
    else:
        # The other built-in terms have no part that scales, so they need no further pass.
        stretching = kinetic
    return float((stretching + pressure - of_fields) / (abs(kinetic) + abs(pressure)))


def _virial_of_fields(equation: Equation, state: State) -> float:
    """The energy's change if each field f gains x·∇f. For the trap that is ½ ∫ x·∇V |u|²."""
    mesh = state.mesh
    rule = Quadrature(mesh, quadrature_degree(mesh, state.degree, factors=4))

    def radial_slope(name: str, x: np.ndarray) -> np.ndarray:
        outer = equation.factor(name, (1 + _DILATION) * x)
        inner = equation.factor(name, (1 - _DILATION) * x)
        return (outer - inner) / (2 * _DILATION)

    return total_variation(equation, radial_slope, state, rule)
