"""The curvatures at the apex of the constraints, where all atoms share one m. All is collective.

There the imbalance c = m − M has no slope, so any multiplier p of it will do. A direction v keeps
the constraints only if (cv, v) = 0. By Finsler's lemma, the least curvature of those directions is
the greatest that the lowest eigenvalue of E″ − λ − pc reaches as p varies.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpfem.analysis.verdict import ZERO_CURVATURE, Stability, Verdict, curvature_uncertainty
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.spaces.space import times

# The gap is known once its bounds from above and below differ by this part of it.
_GAP_PRECISION = 1e-3
# Each multiplier that is tried about squares that difference, so this many are never needed.
_MOST_MULTIPLIERS = 12
# A trial direction of which less than this squared part is new adds only round-off.
_DEPENDENT = 1e-10
# So many halvings take a bracket down to round-off.
_HALVINGS = 60


@dataclass(frozen=True)
class Departure:
    """Among some directions away from the apex, the softest that keeps the constraints."""

    multiplier: float
    """The p at which no other among them is softer."""
    curvature: float
    direction: np.ndarray


def has_departures(energy: Energy, point: Point) -> bool:
    """Whether the point is an apex from which atoms could move to both sides, keeping M."""
    constraints = energy.equation.constraints
    row = constraints.imbalance
    return row is not None and constraints.is_at_apex(point.norms) and row.min() < 0 < row.max()


def check_apex(energy: Energy, point: Point, check: Callable[[Point], Stability]) -> Stability:
    """Run `check` with the imbalance's multiplier p that makes the lowest curvature greatest.

    Each mode that a check finds joins the trial directions from which p is chosen.
    """
    manifold, trials = energy.manifold, TrialDirections(energy, point)
    departure = trials.softest()
    for _ in range(_MOST_MULTIPLIERS):
        stability = check(manifold.with_multiplier(point, departure.multiplier))
        stability = replace(stability, multiplier=departure.multiplier)
        gap, mode = stability.gap, stability.softest
        if gap is None or mode is None:
            return stability
        # A mode lies in the filled component or in the empty ones. The former has no use for p.
        if point.norms[manifold.dots(manifold.mass(mode), mode).argmax()] > 0:
            return stability
        trials.add(mode)
        departure = trials.softest()
        # The least curvature that keeps the constraints lies between these two.
        if departure.curvature - gap < max(_GAP_PRECISION * abs(gap), ZERO_CURVATURE * point.depth):
            break
    if stability.verdict is Verdict.SADDLE and departure.curvature > -curvature_uncertainty(point):
        # Its mode breaks the constraints, and no direction that keeps them is known to gain.
        return Stability(Verdict.UNCHECKED, failure="the magnetisation's multiplier did not settle")
    return replace(stability, softest=departure.direction)


class TrialDirections:
    """Directions into the empty components. At first they are the cloud's own shape in each."""

    def __init__(self, energy: Energy, point: Point) -> None:
        space, row = energy.space, energy.equation.constraints.imbalance
        assert row is not None
        self._energy, self._row = energy, row
        self._hessian = energy.hessian(point.u, -point.eigenvalue, uses=1)
        self._vectors: list[np.ndarray] = []
        self._images: list[np.ndarray] = []
        shape = space.values(point.u).sum(axis=0)
        for unit in np.eye(len(row))[row != 0]:
            vector = space.from_values(np.outer(unit, shape))
            self.add(vector)
            self.add(times(1j, vector))

    def add(self, direction: np.ndarray) -> None:
        """Take in what a direction of length 1 has in the empty components."""
        vector = self._energy.manifold.scaled(1.0 * (self._row != 0), direction)
        self._vectors.append(vector)
        self._images.append(self._hessian(vector))

    def softest(self) -> Departure:
        """By Rayleigh and Ritz, so its curvature bounds that of the whole space from above."""
        space, manifold = self._energy.space, self._energy.manifold
        masses = list(map(manifold.mass, self._vectors))
        weighted = [manifold.scaled(self._row, mass) for mass in masses]
        gram, curvatures, imbalances = (
            np.array([space.dots(self._vectors, form) for form in forms])
            for forms in (masses, self._images, weighted)
        )
        squares, combinations = np.linalg.eigh(gram)
        basis = combinations[:, squares > _DEPENDENT] / np.sqrt(squares[squares > _DEPENDENT])
        found = _least_balanced(basis.T @ curvatures @ basis, basis.T @ imbalances @ basis)
        # All ranks must take the same combination, whatever their round-off.
        multiplier, curvature, factors = space.comm.bcast((*found[:2], basis @ found[2]))
        return Departure(multiplier, curvature, factors @ np.array(self._vectors))


def _least_balanced(form: np.ndarray, imbalance: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Finsler's p, and the least value and its place of a form on the unit v with (cv, v) = 0."""

    def lowest(multiplier: float) -> np.ndarray:
        return np.linalg.eigh(form - multiplier * imbalance)[1][:, 0]

    def bracket(path: Callable[[float], np.ndarray], low: float, high: float) -> list[float]:
        """Two neighbouring places, between which the imbalance of a vector turns positive."""
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            vector = path(middle)
            low, high = (middle, high) if vector @ imbalance @ vector < 0 else (low, middle)
        return [low, high]

    # The m differ by 1 or more, so beyond this the imbalance alone decides which is lowest.
    reach = 4 * float(np.linalg.norm(form, 2)) + np.finfo(float).tiny
    multipliers = bracket(lowest, -reach, reach)
    below, above = map(lowest, multipliers)

    def blend(share: float) -> np.ndarray:
        vector = (1 - share) * below + np.copysign(share, below @ above) * above
        return vector / np.linalg.norm(vector)

    # Where two eigenvalues cross, it takes a blend of their vectors to keep the balance.
    vector = blend(bracket(blend, 0, 1)[0])
    return multipliers[0], float(vector @ form @ vector), vector
