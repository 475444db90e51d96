"""An estimate of E(u_h) − E(u), from a space of higher degree on the same mesh.

The state is minimised further there. The fall of its energy is nearly all of the error for a smooth
problem, and more than a third of it at a re-entrant corner, hence a safety factor of 3. Where the
correction is steep, the mesh is to blame.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from gpfem.analysis.sensitivity import first_variation
from gpfem.analysis.wells import empty_wells
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import anywhere, largest, on_each, total
from gpfem.meshing.mesh import Mesh
from gpfem.methods.cg import cg_steps, hessian_cg_steps
from gpfem.methods.metrics import ShiftedHessian
from gpfem.methods.stopping import Steps
from gpfem.problem.equation import Equation
from gpfem.problem.field import PointFunction
from gpfem.spaces.choice import is_tensor, space_for_steps
from gpfem.spaces.quadrature import Quadrature
from gpfem.spaces.space import Workload
from gpfem.spaces.state import State

SAFETY = 3.0
_FEWEST_STEPS, _MOST_STEPS = 3, 60
# The shift of the metric, relative to the depth.
_MARGIN = 0.3
# The descent ends when two steps add this part to the fall so far.
_NEGLIGIBLE = 0.02
_RELATIVE_ROUND_OFF = 1e-13
# For the look at a smooth V between the quadrature points: points in all, and along a cell's edge.
_DENSE_POINTS = 400_000
_DENSE_POINTS_ACROSS = {1: 1000, 2: 60, 3: 16}
# A well is resolved with so many radians a node.
_RESOLVED = 0.3


@dataclass(frozen=True)
class Estimate:
    error: float
    round_off: float
    """The part of `error` that no mesh can remove."""
    indicators: np.ndarray
    """Shares of the error, as [cell of this rank, axis along which the mesh is too coarse]."""
    lower_state: State | None
    """One of the richer space, in a well that the given state leaves empty."""


def richer_degree(mesh: Mesh, degree: int, equation: Equation) -> int:
    """Two degrees catch errors of either parity, but in 3D would cost much off a tensor grid."""
    return max(3, degree + (2 if mesh.dimension < 3 or is_tensor(mesh, degree, equation) else 1))


def estimate_error(energy: Energy, point: Point, truer_mesh: Mesh) -> Estimate:
    """`truer_mesh` has the cells of the space's mesh, but follows a curved wall more closely."""
    heartbeat.beat("error estimate")
    space, comm, dimension = energy.space, truer_mesh.comm, truer_mesh.dimension
    state = replace(space.state(point.u), mesh=truer_mesh)
    round_off = _RELATIVE_ROUND_OFF * (abs(point.energy) + point.depth)
    degree = richer_degree(truer_mesh, space.degree, energy.equation)
    with space_for_steps(truer_mesh, degree, energy.equation, space.exact) as richer:
        rich = Energy(energy.equation, richer)
        start, hessian = rich.point(richer.receive(state)), ShiftedHessian(rich, Workload.FEW_STEPS)
        hessian.update(start, _MARGIN * start.depth)
        steps = cg_steps(rich, start, hessian)
        end = _follow(
            steps, start, lambda reached: _NEGLIGIBLE * (start.energy - reached) + round_off
        )
        # Better quadrature and a truer wall change the energy of the same state, by either sign.
        error = abs(point.energy - start.energy) + max(start.energy - end.energy, 0)
        correction, lower_state = end.u - start.u, None

        wells = empty_wells(rich, end)
        unresolved = _unresolved(wells)
        if not anywhere(comm, unresolved) and anywhere(comm, wells.values):
            spread = rich.point(end.u + _normalised(rich, richer.receive(wells)))
            steps = hessian_cg_steps(rich, spread, hessian)
            other = _follow(steps, spread, lambda _: _NEGLIGIBLE / 2 * error + round_off)
            if other.energy < end.energy - error - round_off:
                error, lower_state = error + end.energy - other.energy, richer.state(other.u)
                coarsened = space.state(space.receive(replace(lower_state, mesh=space.mesh)))
                correction = other.u - richer.receive(replace(coarsened, mesh=truer_mesh))
        steepness = _steepness(richer.state(correction))
        missed = np.sum([missed_by_quadrature(rich, name, state) for name in rich.fields], axis=0)

    def shares(whole: float, weights: np.ndarray) -> np.ndarray:
        return weights * (whole / (total(comm, weights.sum()) or 1))

    # Errors of integration add up where they are alike, and in squares elsewhere.
    of_potential = abs(total(comm, missed.sum())) + np.sqrt(total(comm, missed @ missed))
    of_wells = largest(comm, unresolved)
    isotropic = shares(of_potential, np.abs(missed)) + shares(of_wells, unresolved)
    indicators = shares(error, steepness) + isotropic[:, None] / dimension
    whole = float(SAFETY * (error + of_potential) + of_wells + round_off)
    return Estimate(whole, round_off, SAFETY * indicators, lower_state)


def _normalised(energy: Energy, v: np.ndarray) -> np.ndarray:
    return v / np.sqrt(energy.space.dot(energy.manifold.mass(v), v))


def _follow(steps: Steps, start: Point, negligible: Callable[[float], float]) -> Point:
    """Until two steps gain no more than what is negligible at the energy reached."""
    energies = [start.energy]
    for point, _ in islice(steps, _MOST_STEPS):
        heartbeat.beat("error estimate")
        energies.append(point.energy)
        if len(energies) > _FEWEST_STEPS and energies[-3] - point.energy <= negligible(
            point.energy
        ):
            break
    return point


def _unresolved(wells: State) -> np.ndarray:
    """The most that a state could gain in each empty cell that is too large to tell."""
    mesh, depths = wells.mesh, wells.values.max(axis=0)
    spacing = np.ptp(mesh.points[mesh.nodes], axis=1).max(axis=1) / wells.degree
    return np.where(spacing * np.sqrt(depths) > _RESOLVED, depths / 2, 0)


def _steepness(state: State) -> np.ndarray:
    """∫ |∂u/∂xₖ|², as [cell, axis]."""
    rule = Quadrature(state.mesh, 2 * state.degree)
    squares = ((b, np.abs(state.gradient_on_cells(rule.reference, b)) ** 2) for b in rule.batches)
    return np.concatenate([np.einsum("jcpk,cp->ck", s, rule.weights(b)) for b, s in squares])


def missed_by_quadrature(energy: Energy, name: str, state: State, time: float = 0.0) -> np.ndarray:
    """For each cell, what the quadrature may still miss of the energy of one field at that time."""
    mesh, dimension, equation = state.mesh, state.mesh.dimension, energy.equation.at(time)
    field, sampled = equation.fields[name], energy.fields[name]
    if time and field.later:
        sampled = energy.space.sample(field, energy.factors)
    rule = Quadrature(mesh, energy.space.quadrature_degree(energy.factors))

    def weighed(change: PointFunction | np.ndarray, rule: Quadrature) -> np.ndarray:
        return on_each(mesh.comm, lambda: first_variation(equation, name, change, state, rule))

    if sampled.errors is not None:
        return weighed(sampled.errors[:, None], rule)
    affordable = int((_DENSE_POINTS / mesh.count) ** (1 / dimension))
    across = min(_DENSE_POINTS_ACROSS[dimension], affordable)
    if across**dimension < 2 * len(rule.reference):
        # No look that can be afforded would see more than the rule does.
        return np.zeros(len(mesh))
    return weighed(field.evaluate, Quadrature(mesh, 2 * across - 1)) - weighed(sampled.values, rule)
