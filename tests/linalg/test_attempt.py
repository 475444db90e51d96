import numpy as np
import pytest
from petsc4py import PETSc

from gpfem import SolverError
from gpfem.linalg.linear_solver import _attempt


def attempt_by(kind):
    """With a matrix whose curvature along the right-hand side is 1e-9, beside eigenvalues of ±1."""
    matrix = PETSc.Mat().createDense(2, array=np.diag([1, -1 + 1e-9]), comm=PETSc.COMM_SELF)
    solution, rhs = matrix.createVecs()
    rhs.set(1)
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setType(kind)
    ksp.getPC().setType("none")
    ksp.setOperators(matrix)
    ksp.solve(rhs, solution)
    assert ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_DTOL
    return _attempt(ksp, solution.array.copy())


def test_conjugate_gradients_that_meet_a_flat_direction_end_as_at_a_negative_one():
    attempt = attempt_by("cg")
    assert attempt.indefinite and attempt.solution.sum() > 0


def test_another_method_that_diverges_has_failed():
    with pytest.raises(SolverError, match="its residual grew"):
        attempt_by("richardson")
