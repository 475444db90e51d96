"""Operators and linear solvers for the symmetric forms of an energy, kernels included."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.errors import SolverError
from gpfem.forms import operators
from gpfem.forms.operators import Bilinear
from gpfem.linalg.linear_solver import LinearSolver
from gpfem.linalg.mumps import Definite
from gpfem.linalg.vectors import Map
from gpfem.spaces.space import Workload

# The factor by which a margin grows if it leaves the form indefinite.
_RAISE = 4.0
# So many such raises take the least margin in use, 1e-5 depths, beyond 1000 depths. A few of
# those lift every form above the bottom of the trap and of any attraction.
_MOST_RAISES = 14


def stored_operator(energy: Energy, form: Bilinear, u: np.ndarray, shift: ArrayLike) -> Map:
    """A shifted form at u, made ready to be applied many times."""
    local = energy.space.operator(energy.shifted(form), energy.u, energy.shifts)(u, shift).apply
    if (of_kernels := _kernels_part(energy, form)) is None:
        return local
    rest = of_kernels(u, shift)
    return lambda v: local(v) + rest(v)


def solver_for(energy: Energy, form: Bilinear, prefix: str, use: Workload) -> LinearSolver:
    """A solver with the shifted form. Its `update` takes u and the shift."""
    inputs = energy.u, energy.shifts
    make = partial(energy.space.preconditioner, energy.shifted(form), inputs, use)
    return LinearSolver(energy.space, prefix, make, _kernels_part(energy, form))


def _kernels_part(energy: Energy, form: Bilinear) -> Callable[[np.ndarray, ArrayLike], Map] | None:
    """From u and a shift, what the kernels add to a UFL form; None if they add nothing."""
    if form not in (operators.hessian, operators.linearized) or not energy.kernels:
        return None

    def at(u: np.ndarray, _: ArrayLike) -> Map:
        if form is operators.hessian:
            parts = [kernel.hessian(u, 1) for kernel in energy.kernels]
        else:
            parts = [kernel.mean_field(u, 1) for kernel in energy.kernels]
        return lambda v: np.sum([part(v) for part in parts], axis=0)

    return at


def update_below_spectrum(solver: LinearSolver, point: Point, margin: float) -> float:
    """Update with the shift margin − λ, raising the margin while the form is indefinite.

    Returns the margin that it took.
    """
    if solver.update(point.u, margin - point.multipliers) is not Definite.NO:
        return margin
    # With attraction, u itself shows most of the margins that would waste a factorisation.
    too_little = margin + max(-solver.value_at(point.u), 0)
    for _ in range(_MOST_RAISES):
        margin *= _RAISE
        if margin > too_little:
            break
    return margin * update_until_definite(solver, point.u, -point.multipliers, margin)


def update_until_definite(
    solver: LinearSolver, u: np.ndarray, shifts: np.ndarray, margin: float | np.ndarray
) -> float:
    """Update with the shifts plus a multiple of the margin, and return that multiple."""
    for raises in range(_MOST_RAISES + 1):
        if solver.update(u, shifts + _RAISE**raises * margin) is not Definite.NO:
            return _RAISE**raises
    raise SolverError(
        f"the factorisation of {solver.prefix} failed: no shift makes it definite. If a term has "
        "no value above some density, as sqrt(1 - n) has none, the cloud has collapsed to that."
    )
