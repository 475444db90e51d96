"""The inverse of a symmetric form plus a complex multiple of M, which is not symmetric."""

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.solvers import solver_for, stored_operator, update_until_definite
from gpfem.forms import operators
from gpfem.forms.operators import Bilinear
from gpfem.linalg.linear_solver import checked_inverse, new_ksp
from gpfem.linalg.vectors import Map, set_preconditioner
from gpfem.spaces.space import Workload, times

_RESTART, _MOST_ITERATIONS = 60, 1000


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
    """By LU, or else by GMRES, preconditioned by the form with the real shifts `definite`."""
    space, mass = energy.space, energy.manifold.mass
    skew = space.constant(imaginary) * operators.symplectic(energy.setting, space.trial, space.test)
    if direct := space.lu_inverse(
        energy.shifted(form) + skew, {energy.u: u, energy.shifts: shifts}, prefix, tolerance
    ):
        return direct
    solver = solver_for(
        energy,
        form,
        "gpfem_spectrum_" if form is operators.hessian else "gpfem_metric_",
        Workload.MANY_SOLVES,
    )
    # At a saddle the shifts may not be enough.
    update_until_definite(solver, u, shifts, definite - shifts)
    symmetric, ksp = stored_operator(energy, form, u, shifts), new_ksp(space, prefix, "gmres")
    ksp.setOperators(space.shell(lambda z: symmetric(z) + times(1j * imaginary, mass(z))))
    ksp.setGMRESRestart(_RESTART)
    ksp.setTolerances(rtol=tolerance, atol=0, max_it=_MOST_ITERATIONS)
    set_preconditioner(ksp.getPC(), solver.precondition)
    return checked_inverse(space, ksp, {})
