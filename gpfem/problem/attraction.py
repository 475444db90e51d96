"""The attraction in 2D that is refused as bad input, since its limit is known exactly."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.terms.built_in import Coefficients

GAGLIARDO_NIRENBERG = {1: np.pi**2 / 4, 2: 5.850448262, 3: 9.578}
"""By dimension d, the greatest K with ∫ |∇u|² ≥ K ∫ |u|^(2 + 4/d) for every u of norm 1.

In 2D it is half the mass of the Townes soliton (Weinstein, 1983).
"""

# Free fractions of two components are tried in steps that leave an error near 1e-6.
_SHARES = 1001


def require_minimiser(
    key: str,
    given: Coefficients,
    fractions: Sequence[float] | None,
    dimension: int,
    to_user: float,
) -> None:
    """In 2D, refuse if components that shrink together, in one shape, lower E without bound."""
    if dimension != 2 or given.quintic or given.lhy:
        return
    count, limit = len(given.beta), -2 * GAGLIARDO_NIRENBERG[2]
    name = "β" if count == 1 else "Σ βⱼₖnⱼnₖ / Σ (nⱼ/mⱼ), over some components,"
    beta = given.beta
    if spinor := given.spinor:
        if spinor.magnetization is not None or any(mass != 1 for mass in given.masses):
            # No closed form is known, so it is for the solve to tell.
            return
        name = "β + spin_exchange |F|²/n² + singlet |A|²/n², in the most attractive phase,"
        beta = beta + spinor.most_attractive
    if fractions is not None:
        shares = np.array(list(product((0, 1), repeat=count))[1:]) * fractions
    elif count == 2:
        shares = np.linspace([0, 1], [1, 0], _SHARES)
    else:
        shares = np.eye(count)
    inverse_masses = 1 / np.array(given.masses)
    worst = (np.vecdot(shares @ beta, shares) / (shares @ inverse_masses)).min()
    if worst <= limit:
        raise InputError(
            f"{key}: the cloud collapses. In 2D there is no ground state at or below "
            f"{name} = {to_user * limit:.10g}, and here it is {to_user * worst:.10g}."
        )
