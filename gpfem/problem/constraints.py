"""The norms that a ground state keeps. Each is a row c, for which Σ cⱼ ∫ |uⱼ|² is fixed.

Fixed fractions are the rows of the identity, and a free exchange is one row of ones. A fixed
magnetisation M adds the row m − M, whose sum is 0.

If M is one of the m, that row degenerates at the states with all atoms in that component: the
constraints form a cone there, and such a state is its apex. For M = ±F the apex is all there is.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

# Slopes have length 1 and come from differences, so a singular value below this part is 0.
_NULL = 1e-4
# Keeps a Gram matrix regular where empty components make the rows depend on each other.
_RIDGE = 1e-15
# Newton's method for a scaling converges quadratically, once its steps are this short.
_LONGEST_SCALING_STEP = 1.0
# It has met the rows at this defect, which is a few round-offs.
_MET = 1e-15
# So many of the longest steps span the norms of any state that does not underflow.
_MOST_SCALING_STEPS = 200
# A norm that is solved for may lie so far below 0.
_ROUND_OFF = 1e-12
# With fewer atoms beside the apex, a state counts as the apex. A minimum that lay so near would
# gain the square of this.
_AT_APEX = 1e-8


@dataclass(frozen=True, eq=False)
class Constraints:
    rows: np.ndarray
    """As [constraint, component]. They are independent, and fix the total. An imbalance is last."""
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

    @cached_property
    def imbalance(self) -> np.ndarray | None:
        """The row whose sum is 0, as a magnetisation's is; None if each row is a group's norm."""
        return None if len(self.rows) == len(self.groups) else self.rows[-1]

    def is_at_apex(self, norms: np.ndarray) -> bool:
        """Whether all but a trace of the atoms are in components that the imbalance leaves out."""
        row = self.imbalance
        return row is not None and not row.all() and norms[row != 0].sum() < _AT_APEX

    def frees_a_turn(self, norms: np.ndarray) -> bool:
        """Whether the imbalance's phase moves the state: a turn of the spins about z.

        Unlike the phase of a component with a norm of its own, that can be observed.
        """
        return self.imbalance is not None and not self.is_at_apex(norms)

    def scaling_of(self, norms: np.ndarray) -> np.ndarray:
        """The factors on these norms after which they meet the rows; nan if there are none."""
        if self.fix_all:
            return self.fractions / np.where(norms > 0, norms, np.nan)
        factors = scaling(self.rows, self.fractions, norms)
        if self.is_at_apex(factors * norms):
            # Beside the apex a multiplier would hang on the shape of what little is left.
            is_filled = self.imbalance == 0
            return is_filled / norms[is_filled].sum()
        return factors

    def can_be_met(self, is_filled: np.ndarray) -> bool:
        """Whether a state with atoms in just these components can be scaled to meet the rows."""
        return bool(np.isfinite(self.scaling_of(1.0 * is_filled)).all())

    @cached_property
    def greatest_norms(self) -> np.ndarray:
        """The most atoms that each component can have: a linear programme, solved by corners."""
        greatest = np.zeros(len(self.fractions))
        for columns in self._bases:
            corner = np.linalg.solve(self.rows[:, columns], self.values)
            if corner.min() > -_ROUND_OFF:
                greatest[columns] = np.maximum(greatest[columns], corner)
        return greatest

    def highest_below(self, bounds: np.ndarray) -> np.ndarray:
        """The combination of the rows with the greatest sum that exceeds none of the `bounds`."""
        if self.fix_all:
            return bounds
        best = np.full(len(bounds), bounds.min())
        if self.imbalance is None or not np.isfinite(bounds).all():
            return best
        for columns in self._bases:
            touching = np.linalg.solve(self.rows.T[columns], bounds[columns]) @ self.rows
            touching -= max((touching - bounds).max(), 0)
            if touching @ self.fractions > best @ self.fractions:
                best = touching
        return best

    @cached_property
    def _bases(self) -> list[list[int]]:
        """The sets of components whose norms the rows determine, if all others are empty."""
        count = len(self.rows)
        sets = map(list, combinations(range(len(self.fractions)), count))
        return [some for some in sets if np.linalg.matrix_rank(self.rows[:, some]) == count]

    def in_real_time(self) -> "Constraints":
        """Only the norms that the flow keeps."""
        return (
            self
            if self.are_conserved
            else Constraints(self.phase_groups, self.fractions, self.phase_slopes)
        )


def fitted(rows: np.ndarray, norms: np.ndarray, dots: np.ndarray) -> np.ndarray:
    """The combination f of the rows for which each row's sum of fⱼ normsⱼ is that of dotsⱼ.

    A row that counts only empty components takes no part.
    """
    gram = rows * norms @ rows.T
    diagonal = gram.diagonal()
    ridge = np.where(diagonal == 0, 1, _RIDGE * diagonal)
    return np.linalg.solve(gram + np.diag(ridge), rows @ dots) @ rows


def scaling(rows: np.ndarray, wanted: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """The factors exp(Σₖ tₖcₖⱼ) on the `norms`, after which each row's sum is that of the `wanted`.

    They are nan if there are none.
    """
    is_each_a_group = np.all(rows >= 0) and np.all(rows.sum(axis=0) == 1)
    if is_each_a_group:
        targets, sums = rows @ wanted, rows @ norms
        of_empty_groups = np.where(targets == 0, 1, np.nan)
        return np.divide(targets, sums, out=of_empty_groups, where=sums > 0) @ rows
    if not 0 < norms.sum() < np.inf:
        return np.full(len(norms), np.nan)
    factors = np.full(len(norms), wanted.sum() / norms.sum())
    for _ in range(_MOST_SCALING_STEPS):
        defects = wanted - factors * norms
        if np.abs(rows @ defects).max() <= _MET * np.abs(rows).max() * wanted.sum():
            return factors
        # Any factor will do for an empty component, and this one cannot overflow.
        step = np.where(norms > 0, fitted(rows, factors * norms, defects), 0)
        factors *= np.exp(step / max(1, np.abs(step).max() / _LONGEST_SCALING_STEP))
    return np.full(len(norms), np.nan)


def _partition(is_together: np.ndarray) -> np.ndarray:
    """The classes of an equivalence as rows of 0 and 1, in the order of their first members."""
    return np.unique(is_together, axis=0)[::-1].astype(float)
