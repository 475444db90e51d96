"""The modes of the linearised motion ∂v/∂t = −iKv, where K is the operator of hessian.py."""

import numpy as np
from eigenvalues import lowest_eigenvalues
from hessian import Hessian
from scipy.sparse.linalg import eigs


def modes_nearest_zero(hessian: Hessian, count: int) -> np.ndarray:
    """Frequency + i·growth rate, at any stationary state, in the order of their moduli.

    A frequency has the sign of its mode's energy. A growing mode has zero energy, so its sign is
    arbitrary. It comes twice, since a decaying mode accompanies it.
    """
    inverse = hessian.operator(lambda v: hessian.solve(1j * v))
    # Arnoldi finds the second of two equal modes late, so it is asked for more than are needed.
    inverse_rates, vectors = eigs(
        inverse, 2 * count + 8, v0=hessian.random_vectors(1)[:, 0], tol=1e-9
    )
    # Each mode gives two conjugate rates.
    kept = inverse_rates.imag >= 0
    rates, vectors = 1 / inverse_rates[kept], vectors[:, kept]
    energies = sum(
        np.sum(part * (hessian.matrix @ part), 0) for part in (vectors.real, vectors.imag)
    )
    modes = np.copysign(rates.imag, energies) + 1j * abs(rates.real)
    return modes[np.argsort(abs(modes))][:count]


def frequencies_at_real_minimum(hessian: Hessian, count: int, tolerance: float) -> np.ndarray:
    """The lowest frequencies, with no inner solves, which would be too slow in 3D.

    At a real state K keeps real and imaginary parts apart, so a mode solves Sv = ±Kv/ω, where S
    swaps them. At a minimum K is definite, and LOBPCG finds the lowest −1/ω.
    """
    swap = hessian.operator(lambda v: 1j * v.conj())
    # Two spare columns speed up the last mode, if the next is close to it.
    start = hessian.random_vectors(count + 2)
    values = lowest_eigenvalues(
        swap, start, hessian.preconditioner, tolerance, metric=hessian.matrix
    )
    return -1 / values[:count]
