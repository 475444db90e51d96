"""From the source to the state at t = 0: minimising it again, and normalising. Collective."""

import numpy as np

from gpfem.dynamics.runs import Start
from gpfem.energy.energy import Energy
from gpfem.errors import InputError
from gpfem.methods.polishing import Polished, polished
from gpfem.problem.constraints import scaling
from gpfem.spaces.space import Space

MINIMUM_SHARE = 0.01
"""The error of the source's new minimum, over the accuracy.

It is small, since an error in the density grows into one of the phase at the rate of μ.
"""

VANISHING = 1e-290
"""A state whose mass is below this is about to underflow, and cannot be normalised."""

# With a looser tolerance the steps may end before they have moved the vortices at all.
_LOOSEST_TOLERANCE = 1e-6


def minimised_again(start: Start, space: Space, u: np.ndarray, tolerance: float) -> Polished:
    """Converge from u, the source on a finer space, whose error would oscillate in real time."""
    assert start.minimises is not None
    energy = Energy(start.minimises, space)
    return polished(energy, u, min(tolerance, _LOOSEST_TOLERANCE), start.target)


def normalising_factors(start: Start, masses: np.ndarray) -> np.ndarray:
    """For each component, the factor that takes a state with these masses to the start's norms."""
    if not np.isfinite(masses).all():
        raise InputError(f"{start.key}: it makes the state too large to be normalised")
    squares = scaling(start.rows, start.norms, np.where(masses < VANISHING, 0, masses))
    if np.isnan(squares).any():
        if masses.max() >= VANISHING:
            raise InputError(
                f"{start.key}: one of the components that must hold atoms is zero everywhere"
            )
        raise InputError(f"{start.key}: it makes the state zero everywhere")
    return np.sqrt(squares)
