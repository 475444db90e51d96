"""The inverse of a symmetric form plus a complex multiple of M, which is not symmetric."""

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.solvers import solver_for, stored_operator, update_until_definite
from gpfem.forms import operators
from gpfem.forms.operators import Bilinear
from gpfem.linalg.linear_solver import checked_inverse, new_ksp
from gpfem.linalg.vectors import Map, set_preconditioner
from gpfem.spaces.space import Workload, times

# GMRES restarts after so many iterations. Each holds a vector, and each restart slows it down.
_RESTART = 60
# A solve that takes more iterations than this has stalled, and fails.
_MOST_ITERATIONS = 1000


def factorised_inverse(
    energy: Energy,
    form: Bilinear,
    u: np.ndarray,
    shifts: np.ndarray,
    imaginary: float,
    prefix: str,
    tolerance: float,
) -> Map | None:
    """The inverse that `shifted_inverse` describes, by LU; None if that does not fit."""
    space = energy.space
    skew = space.constant(imaginary) * operators.symplectic(energy.setting, space.trial, space.test)
    inputs = {energy.u: u, energy.shifts: shifts}
    return space.lu_inverse(energy.shifted(form) + skew, inputs, prefix, tolerance)


def shifted_inverse(
    energy: Energy,
    form: Bilinear,
    u: np.ndarray,
    shifts: np.ndarray,
    imaginary: float,
    definite: np.ndarray,
    prefix: str,
    tolerance: float,
) -> Map:
    """The inverse of the `form` at u plus (shifts + i × imaginary)M. Collective.

    `shifts` has one number for each component. The solve is by LU where that fits. Otherwise it is
    by GMRES, preconditioned by the form with the real shifts `definite`, which should make it
    positive definite. `prefix` is that of the PETSc options, and `tolerance` is relative.
    """
    space = energy.space
    direct = factorised_inverse(energy, form, u, shifts, imaginary, prefix, tolerance)
    if direct is not None:
        return direct

    # The preconditioner takes the options of the other solves with that form.
    solver = solver_for(energy, form, "gpfem_metric_", Workload.MANY_SOLVES)
    # Those shifts may not be enough, and are then raised.
    update_until_definite(solver, u, shifts, definite - shifts)
    symmetric = stored_operator(energy, form, u, shifts)

    def apply(z: np.ndarray) -> np.ndarray:
        return symmetric(z) + times(1j * imaginary, energy.manifold.mass(z))

    ksp = new_ksp(space, prefix, "gmres")
    ksp.setOperators(space.shell(apply))
    ksp.setGMRESRestart(_RESTART)
    ksp.setTolerances(rtol=tolerance, atol=0, max_it=_MOST_ITERATIONS)
    set_preconditioner(ksp.getPC(), solver.precondition)
    return checked_inverse(space, ksp, {})
