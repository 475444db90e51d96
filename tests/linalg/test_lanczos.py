import numpy as np
import pytest
from support.problems import COMM

from gpfem.errors import SolverError
from gpfem.linalg.lanczos import NoiseSolve
from gpfem.linalg.mpi import even_share, total
from gpfem.linalg.subspace import Subspace
from gpfem.linalg.vectors import Vectors

pytestmark = pytest.mark.parallel

SIZE = 4000
OWN = even_share(COMM, SIZE)
VECTORS = Vectors(COMM, OWN.stop - OWN.start, SIZE)


def noise_solve(lowest, seed, dtype=np.float32, subspace=None):
    """With a diagonal form that begins with these eigenvalues, and no preconditioner."""
    values = np.r_[lowest, np.linspace(0.1, 2, SIZE - len(lowest))][OWN].astype(dtype)
    noise = VECTORS.random(seed).astype(dtype)
    return values, NoiseSolve(lambda v: values * v, np.copy, subspace or Subspace(VECTORS), noise)


@pytest.mark.parametrize("dtype", [np.float32, float])
@pytest.mark.parametrize("negative", [-1e-5, -1e-3, -1.0])
def test_one_negative_eigenvalue_among_thousands_is_found(negative, dtype):
    for seed in range(5):
        values, solve = noise_solve([negative, 1e-4, 1e-3], seed, dtype)
        direction = solve.negative_direction(500)
        assert VECTORS.dot(values * direction, direction) < 0


def test_a_definite_form_has_no_negative_direction():
    assert noise_solve([1e-5, 1e-4, 1e-3], seed=0)[1].negative_direction(500) is None


def test_a_negative_mode_outside_the_subspace_does_not_count():
    first = np.eye(1, SIZE)[0, OWN]
    subspace = Subspace(VECTORS).without([first], [first])
    assert noise_solve([-1.0], 0, subspace=subspace)[1].negative_direction(500) is None


def test_a_solve_that_is_cut_short_proves_nothing():
    with pytest.raises(SolverError, match="no negative curvature was ruled out"):
        noise_solve([-1e-5], seed=0)[1].negative_direction(5)


def test_a_form_with_no_value_proves_nothing():
    with pytest.raises(SolverError, match="broke down"):
        noise_solve([np.nan], seed=0)[1].negative_direction(500)


def test_the_ritz_vectors_are_the_soft_modes():
    _, solve = noise_solve([1e-4, 1e-3, 1e-2], seed=1)
    modes, iterations = solve.ritz_vectors(below=0.03, limit=300)
    whole = np.zeros((len(modes), SIZE))
    whole[:, OWN] = modes
    whole = total(COMM, whole)
    shares = whole[:, :3] ** 2 / (whole**2).sum(axis=1, keepdims=True)
    assert iterations < 300 and shares == pytest.approx(np.eye(3), abs=1e-4)
