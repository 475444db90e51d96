"""How small a residual to ask for. Residuals are in the henning convention unless stated."""

from dataclasses import dataclass, replace

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point

# The default tolerance without an accuracy, in the user's convention. E is then exact to round-off.
_TIGHTEST_DEFAULT = 1e-9
# The default's share of an accuracy. On such a mesh a far smaller residual would buy nothing.
_SHARE_OF_ACCURACY = 0.03
# The loosest default, in the user's convention. The verdict trusts a curvature above the residual.
_LOOSEST_DEFAULT = 1e-6
# The default is at least this multiple of what round-off leaves, so that it can be met.
_ABOVE_ROUND_OFF = 10
# Over √accuracy, a residual that usually leaves a hundredth of the accuracy to fall.
_RELAXED = 0.3
# The most that a relaxed tolerance may be, over the depth: half of what still counts as stationary.
_MOST_RELAXED = 1.5e-4
# The part of the accuracy that a relaxed tolerance may leave to fall. The rest is for the mesh.
_REMAINING_FALL = 0.1
# The part that this fall and the slide along shifts may take together. The mesh's pull on a droplet
# alone often exceeds a smaller part, and is slow to follow.
_SLIDE = 0.5
# A relaxed tolerance that proves too loose is cut by this factor. Each cut costs another verdict.
_TIGHTENING = 0.1


@dataclass(frozen=True)
class Tolerances:
    """How far to converge on one space."""

    users: float | None = None
    """`solver.tolerance`, in the user's convention. It overrides all else."""
    accuracy: float | None = None
    """The error that the user allows in the energy."""
    relaxed: float = 0.0
    """If positive, it replaces a tighter default, until the verdict shows it to be too loose."""
    spare_accuracy: float = np.inf
    """What the space's own error leaves of the accuracy."""

    def residual(self, energy: Energy, point: Point) -> float:
        """The residual at which a state like `point` has converged. Collective."""
        if self.users is not None:
            return self.users / energy.equation.to_user
        return max(self._default(energy, point), self.relaxed)

    @property
    def allowed_fall(self) -> float:
        """By how much the energy of a converged state may lie above the space's minimum."""
        return self._share_of_accuracy(_REMAINING_FALL)

    @property
    def allowed_slide(self) -> float:
        """The most that a converged state's remaining fall and its slide may be together."""
        return self._share_of_accuracy(_SLIDE)

    def _share_of_accuracy(self, share: float) -> float:
        """That part of the accuracy, but no more than the space's own error leaves."""
        if self.accuracy is None:
            return np.inf
        return min(share * self.accuracy, self.spare_accuracy)

    def tightened(self, energy: Energy, point: Point) -> "Tolerances":
        """These with a relaxed tolerance that `point` does not meet, or with none. Collective."""
        tighter = _TIGHTENING * min(self.relaxed, point.residual_norm)
        if tighter > self._default(energy, point):
            return replace(self, relaxed=tighter)
        return self.unrelaxed()

    def unrelaxed(self) -> "Tolerances":
        return replace(self, relaxed=0.0)

    def _default(self, energy: Energy, point: Point) -> float:
        """The residual to ask for if the user gave none, and it is not relaxed. Collective."""
        tolerance = _TIGHTEST_DEFAULT
        if self.accuracy is not None:
            share = _SHARE_OF_ACCURACY * self.accuracy
            tolerance = float(np.clip(share, _TIGHTEST_DEFAULT, _LOOSEST_DEFAULT))
        # In units that make all energies tiny, it must be small beside them too.
        tolerance *= min(1, point.depth) / energy.equation.to_user
        return max(tolerance, _ABOVE_ROUND_OFF * energy.round_off(point))


def relaxed_tolerance(accuracy: float, depth: float) -> float:
    """A loose residual that usually gives the energy to the accuracy all the same.

    Among soft modes the last digits of the residual take many steps, and do little for E.
    """
    return min(_RELAXED * np.sqrt(accuracy), _MOST_RELAXED * depth)
