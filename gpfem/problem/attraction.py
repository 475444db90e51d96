"""What is known of an attractive equation before it is solved."""

from itertools import combinations, product

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.spec import Equation

# In 2D no minimiser exists from this attraction on: the mass of the Townes soliton, in henning.
_TOWNES = 2 * 5.850448262


def _weakest_contact(equation: Equation) -> np.ndarray:
    """β, with the dipolar term as it is for the waves of the density that it favours most."""
    strength = equation.dipoles.strength if equation.dipoles else 0
    return equation.couplings["beta"] + min(-strength, 2 * strength)


def attracts(equation: Equation) -> bool:
    """Whether some densities make the two-body energy negative."""
    return _can_be_negative(_weakest_contact(equation))


def _can_be_negative(beta: np.ndarray) -> bool:
    """For densities, by Kaplan's test.

    It can if a principal submatrix has a positive eigenvector with a negative eigenvalue.
    """
    involved = np.flatnonzero((beta < 0).any(axis=0))
    for size in range(1, len(involved) + 1):
        for some in combinations(involved, size):
            values, vectors = np.linalg.eigh(beta[np.ix_(some, some)])
            if values[0] < -1e-14 * abs(values).max() and abs(np.sign(vectors[:, 0]).sum()) == size:
                return True
    return False


def is_convex(equation: Equation) -> bool:
    """In the densities. Then there is one minimum, in which each component has one sign."""
    values = np.linalg.eigvalsh(_weakest_contact(equation))
    return not equation.rotates and values[0] >= -1e-14 * abs(values).max()


def may_collapse(equation: Equation, dimension: int) -> bool:
    """In 3D this says that E has no lower bound. For a mixture in 2D, it may have none."""
    if equation.couplings.keys() > {"beta"} or dimension == 1:
        return False
    if dimension == 3:
        return attracts(equation)
    # By Gagliardo and Nirenberg, the kinetic energy is worth at least this much repulsion.
    norms = equation.fractions if equation.rabi is None else 1
    masses = np.array([component.mass for component in equation.components])
    return _can_be_negative(equation.couplings["beta"] + np.diag(_TOWNES / (masses * norms)))


def require_minimiser(key: str, equation: Equation, dimension: int) -> None:
    """In 2D, refuse if components that shrink together, in one shape, lower E without bound."""
    if dimension != 2 or equation.couplings.keys() > {"beta"}:
        return
    count, beta = len(equation.components), equation.couplings["beta"]
    masses = np.array([component.mass for component in equation.components])
    if equation.rabi is None:
        shares = np.array(list(product((0, 1), repeat=count))[1:]) * equation.fractions
    else:
        shares = np.linspace([0, 1], [1, 0], 1001)
    worst = (np.vecdot(shares @ beta, shares) / (shares @ (1 / masses))).min()
    if worst <= -_TOWNES:
        name = "β" if count == 1 else "Σ βⱼₖnⱼnₖ / Σ (nⱼ/mⱼ), over some components,"
        raise InputError(
            f"{key}: the cloud collapses. In 2D there is no ground state at or below "
            f"{name} = {-equation.to_user * _TOWNES:.10g}, and here it is "
            f"{equation.to_user * worst:.10g}."
        )
