"""The norms that a ground state keeps. Each is a row c, for which Σ cⱼ ∫ |uⱼ|² is fixed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

# Slopes have length 1 and come from differences, so a singular value below this part is 0.
_NULL = 1e-4


@dataclass(frozen=True, eq=False)
class Constraints:
    """Fixed fractions are the rows of the identity, and a free exchange is one row of ones."""

    rows: np.ndarray
    """As [constraint, component]. They are independent, and fix the total."""
    fractions: np.ndarray
    """Norms ∫ |uⱼ|² that meet them all. Where they leave room, the search begins with these."""
    phase_slopes: np.ndarray
    """Of the energy, as `terms.phases.phase_slopes` gives them."""

    @cached_property
    def values(self) -> np.ndarray:
        """What each row's sum is fixed at."""
        return self.rows @ self.fractions

    @property
    def fix_all(self) -> bool:
        """Whether no atom may change its component."""
        return len(self.rows) == len(self.fractions)

    @cached_property
    def conserved(self) -> np.ndarray:
        """The combinations of the rows that real time conserves too.

        By Noether's theorem those are the c for which the phases exp(iθcⱼ) leave the energy alone.
        """
        slopes = self.phase_slopes @ self.rows.T
        if not np.any(np.abs(slopes) > _NULL):
            return self.rows
        squares, combinations = np.linalg.eigh(slopes.T @ slopes)
        return combinations.T[squares < _NULL**2 * squares.max()] @ self.rows

    @property
    def are_conserved(self) -> bool:
        return len(self.conserved) == len(self.rows)

    @cached_property
    def groups(self) -> np.ndarray:
        """The components that no row tells apart, as rows of 0 and 1. They are scaled together."""
        return _partition(np.all(self.rows.T[:, None] == self.rows.T, axis=2))

    @cached_property
    def phase_groups(self) -> np.ndarray:
        """The smallest sets of components that have a free phase and a fixed norm of their own."""
        projector = np.linalg.pinv(self.conserved) @ self.conserved
        is_linked = np.abs(projector) > _NULL
        # A power of the matrix links the ends of each chain.
        return _partition(np.linalg.matrix_power(is_linked, len(is_linked)))

    def in_real_time(self) -> "Constraints":
        """Only the norms that the flow keeps."""
        return (
            self
            if self.are_conserved
            else Constraints(self.phase_groups, self.fractions, self.phase_slopes)
        )


def _partition(is_together: np.ndarray) -> np.ndarray:
    """The classes of an equivalence as rows of 0 and 1, in the order of their first members."""
    return np.unique(is_together, axis=0)[::-1].astype(float)
