"""The spectra of docs/method.md at a P1 state, over the reals: real parts, then imaginary parts."""

import numpy as np
from descent import State
from p1 import P1Space
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigs, eigsh, splu


def _over_reals(matrix: sparse.sparray) -> sparse.sparray:
    return sparse.block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _lowest_complex(matrix: sparse.sparray, mass: sparse.sparray, count: int) -> np.ndarray:
    return np.sort(eigs(matrix, count, mass, sigma=0, return_eigenvectors=False).real)


def _lowest_constrained(
    matrix: sparse.sparray, metric: sparse.sparray, normals: list[np.ndarray], count: int
) -> np.ndarray:
    """Lagrange multipliers keep each inverse iterate orthogonal to the complex `normals`."""
    border = sparse.csr_array([np.r_[normal.real, normal.imag] for normal in normals])
    bordered = sparse.block_array([[matrix, border.T], [border, None]], format="csc")
    # Pivoting on the dense border would fill the factors.
    factors = splu(bordered, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=1e-3)
    extra = len(normals)
    inverse = LinearOperator(matrix.shape, lambda v: factors.solve(np.pad(v, (0, extra)))[:-extra])
    return np.sort(eigsh(matrix, count, metric, sigma=0, OPinv=inverse, return_eigenvectors=False))


def _hessian(space: P1Space, state: State) -> sparse.sparray:
    parts = state.values.real, state.values.imag
    coupling = [[space.matrix(2 * space.beta * a * b) for b in parts] for a in parts]
    return _over_reals(space.linearized(state.density)) + sparse.block_array(coupling)


def delta_1(space: P1Space) -> float:
    return float(_lowest_complex(space.a0_matrix, space.mass_matrix, 1)[0])


def linearized(space: P1Space, state: State, count: int) -> np.ndarray:
    once = _lowest_complex(space.linearized(state.density), space.mass_matrix, (count + 1) // 2)
    return np.repeat(once, 2)[:count]


def hessian(space: P1Space, state: State, count: int) -> np.ndarray:
    mass = _over_reals(space.mass_matrix)
    return _lowest_constrained(_hessian(space, state), mass, [state.mass_u], count)


def weighted(space: P1Space, state: State, count: int) -> np.ndarray:
    """The highest μ, from (E″(u) − λ)v = (1 − μ) A_|u|v."""
    curvature = _hessian(space, state) - state.eigenvalue * _over_reals(space.mass_matrix)
    metric = _over_reals(space.linearized(state.density))
    return 1 - _lowest_constrained(curvature, metric, [state.mass_u, 1j * state.mass_u], count)
