"""An estimate of E(u_h) − E(u), from a space of higher degree on the same mesh.

The state is minimised further there. The fall of its energy is nearly all of the error for a smooth
problem, and more than a third of it at a re-entrant corner, hence a safety factor of 3. Where the
correction is steep, the mesh is to blame.
"""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from gpfem.fem.functional import Functional, Point
from gpfem.fem.partition import distribute
from gpfem.fem.space import Space
from gpfem.fem.tabulated import TabulatedAssembler
from gpfem.forms.observables import slopes
from gpfem.meshing.cells import Cells
from gpfem.meshing.field import Field
from gpfem.solvers.conjugate_gradient import conjugate_gradient_steps
from gpfem.solvers.metrics import ShiftedHessian

SAFETY = 3.0
_MOST_STEPS = 40
_RELATIVE_ROUND_OFF = 1e-13


@dataclass(frozen=True)
class Estimate:
    error: float
    round_off: float
    """The part of `error` that no mesh can remove."""
    indicators: np.ndarray
    """Shares of the error, as [row of the mesh, axis along which the mesh is too coarse]."""


def richer_degree(degree: int, dimension: int) -> int:
    """Two degrees catch errors of either parity, but in 3D would cost four times the solve."""
    return max(3, degree + (2 if dimension < 3 else 1))


def estimate_error(
    functional: Functional, point: Point, field: Field, truer_mesh: Cells
) -> Estimate:
    """`truer_mesh` has the cells of the field's mesh, but follows a curved wall more closely."""
    space, partition = functional.space, functional.space.partition
    if truer_mesh is not space.cells:
        partition = distribute(truer_mesh, space.comm)
    degree = richer_degree(space.degree, space.cells.dimension)
    rich = Functional(functional.equation, Space(partition, degree))
    start = rich.point(rich.space.receive(replace(field, mesh=truer_mesh)))
    round_off = _RELATIVE_ROUND_OFF * (abs(point.energy) + functional.scale(point))
    end = _minimise(rich, start, round_off)

    # Better quadrature and a truer wall change the energy of the same state, by either sign.
    error = abs(point.energy - start.energy) + max(start.energy - end.energy, 0)
    rich.load(end.u - start.u)
    assert isinstance(rich.assembler, TabulatedAssembler)
    steepness = partition.gather(
        rich.assembler.cell_integrals(slopes(rich.setting, rich.state))().T
    )
    indicators = steepness * (error / (steepness.sum() or 1))

    # Errors of integrating a rough potential add up where they are alike, and in squares elsewhere.
    masses = np.vecdot(
        np.abs(field.on_cells(rich.rule.reference, partition.rows)) ** 2, rich.rule.weights
    )
    doubts = partition.gather(0.5 * masses * rich.potential.doubts)
    doubt = abs(doubts.sum()) + np.linalg.norm(doubts)
    indicators += (doubt * np.abs(doubts) / (np.abs(doubts).sum() or 1))[
        :, None
    ] / space.cells.dimension
    return Estimate(float(SAFETY * (error + doubt) + round_off), round_off, SAFETY * indicators)


def _minimise(rich: Functional, start: Point, round_off: float) -> Point:
    hessian = ShiftedHessian(rich, multigrid=rich.space.cells.dimension > 1)
    hessian.update(start, 0.3 * rich.scale(start))
    energies = [start.energy]
    for point, _ in islice(conjugate_gradient_steps(rich, start, hessian), _MOST_STEPS):
        energies.append(point.energy)
        recent, whole = energies[-3:][0] - point.energy, start.energy - point.energy
        if len(energies) > 3 and recent <= 0.02 * whole + round_off:
            break
    return point
