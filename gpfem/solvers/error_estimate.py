"""An estimate of E(u_h) − E(u), from a space of higher degree on the same mesh.

The state is minimised further there. The fall of its energy is nearly all of the error for a smooth
problem, and more than a third of it at a re-entrant corner, hence a safety factor of 3. Where the
correction is steep, the mesh is to blame.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice

from mpi4py import MPI

import numpy as np

from gpfem.fem import pulse
from gpfem.fem.functional import Functional, Point
from gpfem.fem.parallel import on_each
from gpfem.fem.partition import distribute
from gpfem.fem.quadrature import Quadrature
from gpfem.fem.space import Space
from gpfem.fem.tabulated import TabulatedAssembler
from gpfem.forms.observables import slopes
from gpfem.meshing.cells import Cells
from gpfem.meshing.field import Field
from gpfem.solvers.conjugate_gradient import conjugate_gradient_steps, hessian_metric_steps
from gpfem.solvers.descent import Steps
from gpfem.solvers.metrics import ShiftedHessian

SAFETY = 3.0
_MOST_STEPS = 60
_RELATIVE_ROUND_OFF = 1e-13
# For the look at a smooth V between the quadrature points: points in all, and along a cell's edge.
_DENSE_POINTS = 400_000
_DENSE_POINTS_ACROSS = {1: 1000, 2: 60, 3: 16}
# A cell is empty below this part of the peak density, and resolved with so many radians a node.
_EMPTY = 1e-8
_RESOLVED = 0.3


@dataclass(frozen=True)
class Estimate:
    error: float
    round_off: float
    """The part of `error` that no mesh can remove."""
    indicators: np.ndarray
    """Shares of the error, as [row of the mesh, axis along which the mesh is too coarse]."""
    challenger: Field | None
    """A lower state of the richer space, in a well that the given state leaves empty."""


def richer_degree(degree: int, dimension: int) -> int:
    """Two degrees catch errors of either parity, but in 3D would cost four times the solve."""
    return max(3, degree + (2 if dimension < 3 else 1))


def estimate_error(
    functional: Functional, point: Point, field: Field, truer_mesh: Cells
) -> Estimate:
    """`truer_mesh` has the cells of the field's mesh, but follows a curved wall more closely."""
    pulse.beat("error estimate")
    space, dimension = functional.space, truer_mesh.dimension
    partition = space.partition if truer_mesh is space.cells else distribute(truer_mesh, space.comm)
    rich = Functional(functional.equation, Space(partition, richer_degree(space.degree, dimension)))
    field = replace(field, mesh=truer_mesh)
    start = rich.point(rich.space.receive(field))
    round_off = _RELATIVE_ROUND_OFF * (abs(point.energy) + functional.scale(point))
    hessian = ShiftedHessian(rich, multigrid=dimension > 1)
    hessian.update(start, 0.3 * rich.scale(start))
    steps = conjugate_gradient_steps(rich, start, hessian)
    end = _follow(steps, start, lambda energy: 0.02 * (start.energy - energy) + round_off)
    # Better quadrature and a truer wall change the energy of the same state, by either sign.
    error = abs(point.energy - start.energy) + max(start.energy - end.energy, 0)
    correction, challenger = end.u - start.u, None

    depths = _depths_of_empty_wells(rich, end)
    unresolved = partition.gather(_unresolved(rich, depths))
    if not unresolved.any() and space.comm.allreduce(depths.any(), MPI.LOR):
        seed = rich.space.at_unknowns(np.broadcast_to(depths[:, None], rich.space.cell_nodes.shape))
        spread = rich.point(end.u + rich.point(seed.astype(complex).view(float)).u)
        steps = hessian_metric_steps(rich, spread, hessian)
        other = _follow(steps, spread, lambda _: 0.01 * error + round_off)
        if other.energy < end.energy - error - round_off:
            error, challenger = error + end.energy - other.energy, rich.space.field(other.u)
            coarsened = space.field(space.receive(replace(challenger, mesh=space.cells)))
            correction = other.u - rich.space.receive(replace(coarsened, mesh=truer_mesh))

    rich.load(correction)
    assert isinstance(rich.assembler, TabulatedAssembler)
    per_cell = rich.assembler.cell_integrals(slopes(rich.setting, rich.state))
    steepness = partition.gather(per_cell().T)
    doubts = partition.gather(on_each(space.comm, lambda: _doubts(rich, field)))
    # Errors of integration add up where they are alike, and in squares elsewhere.
    doubt = abs(doubts.sum()) + np.linalg.norm(doubts)
    indicators = _shares(error, steepness) + _shares(doubt / dimension, np.abs(doubts))[:, None]
    indicators += _shares(unresolved.max() / dimension, unresolved)[:, None]
    whole = float(SAFETY * (error + doubt) + unresolved.max() + round_off)
    return Estimate(whole, round_off, SAFETY * indicators, challenger)


def _shares(whole: float, weights: np.ndarray) -> np.ndarray:
    return weights * (whole / (weights.sum() or 1))


def _follow(steps: Steps, start: Point, negligible: Callable[[float], float]) -> Point:
    """Until two steps gain no more than what is negligible at the energy reached."""
    energies = [np.inf, np.inf, start.energy]
    for point, _ in islice(steps, _MOST_STEPS):
        pulse.beat("error estimate")
        energies.append(point.energy)
        if len(energies) > 5 and energies[-3] - point.energy <= negligible(point.energy):
            break
    return point


def _depths_of_empty_wells(rich: Functional, point: Point) -> np.ndarray:
    """For each of this rank's cells, how far V dips below λ if there is no density; else 0."""
    peaks = (rich.space.on_cells(point.u) ** 2).sum(axis=0).max(axis=1)
    empty = peaks < _EMPTY * max(rich.space.comm.allgather(peaks.max()))
    return empty * np.maximum(point.eigenvalue - rich.potential.values.min(axis=1), 0)


def _unresolved(rich: Functional, depths: np.ndarray) -> np.ndarray:
    """The most that a state could gain in each empty cell that is too large to tell."""
    mesh, rows = rich.space.cells, rich.space.partition.rows
    spacing = np.ptp(mesh.points[mesh.nodes[rows]], axis=1).max(axis=1) / rich.space.degree
    return np.where(spacing * np.sqrt(depths) > _RESOLVED, depths / 2, 0)


def _doubts(rich: Functional, field: Field) -> np.ndarray:
    """For each of this rank's cells, what the richer space's rule may still miss of ½ ∫ V|u|²."""
    partition, potential, rule = rich.space.partition, rich.equation.potential, rich.rule
    dimension = field.mesh.dimension

    def integrals(rule: Quadrature, weight: Callable[[slice], np.ndarray]) -> np.ndarray:
        basis, parts = rule.basis(field.degree), []
        for batch in rule.batches:
            local = field.values[field.dofs[partition.rows[batch]]]
            density = basis.evaluate(local.real, 0) ** 2 + basis.evaluate(local.imag, 0) ** 2
            parts.append(np.vecdot(weight(batch) * density, rule.weights[batch]) / 2)
        return np.concatenate(parts)

    if not potential.smooth:
        return integrals(rule, lambda batch: rich.potential.doubts[batch, None])
    across = min(
        _DENSE_POINTS_ACROSS[dimension], int((_DENSE_POINTS / len(field.mesh)) ** (1 / dimension))
    )
    if across**dimension < 2 * len(rule.reference):
        return np.zeros(len(partition.rows))
    dense = Quadrature(partition, 2 * across - 1)

    def densely(batch: slice) -> np.ndarray:
        points = dense.points(batch)
        return potential.evaluate(points.reshape(-1, dimension)).reshape(points.shape[:2])

    return integrals(dense, densely) - integrals(rule, lambda batch: rich.potential.values[batch])
