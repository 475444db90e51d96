"""Choosing one of the states that a turn of the spins takes into each other. Collective.

The one chosen has its atoms in as few components as it can. So a ferromagnet points along z, a
polar state has m = 0, and the fractions do not depend on the seed.
"""

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.motions import exponential
from gpfem.energy.symmetries import symmetries_of
from gpfem.linalg.mpi import total

# The ascent sets out from so many random mixings, since the measure has several maxima.
_TRIALS = 24
# The measure's curvature is below 8 for generators of norm 1, so this step is stable.
_STEP = 0.2
# The ascent ends at this slope, which leaves about its square in an empty component,
_LEVEL = 1e-9
# or after so many steps, where the measure is nearly flat and the choice hardly matters.
_MOST_STEPS = 400
# Each component counts less than the one before by this part, which decides between ±m.
_PREFERENCE = 0.01
# Round-off in the sums of the constraints' rows.
_KEPT = 1e-9
# Relative to the depth and the energy, the round-off of that.
_SAME_ENERGY = 1e-12


def upright(energy: Energy, point: Point, tolerance: float) -> Point:
    """The point after the mixing, among its symmetries, that makes Σ fractionⱼ² greatest.

    The point stays as it is if that would raise its energy, or its residual above the `tolerance`.
    """
    space, constraints = energy.space, energy.equation.constraints
    motions = [symmetry.motion for symmetry in symmetries_of(energy, point)]
    generators = [m.mixing for m in motions if not m.is_spatial and np.triu(m.mixing, 1).any()]
    if not generators:
        return point
    values = space.values(point.u)
    overlaps = total(space.comm, values @ space.values(point.mass).conj().T)
    # All ranks must take the same mixing, whatever their round-off.
    mixing = space.comm.bcast(_best_mixing(np.array(generators), overlaps))
    norms = (mixing @ overlaps @ mixing.conj().T).diagonal().real
    # A tilt that keeps a magnetisation to first order may change it further on.
    if np.abs(constraints.rows @ norms - constraints.values).max() > _KEPT:
        return point
    turned = energy.point(space.from_values(mixing @ values))
    # A field may be too faint for the search for symmetries, and yet count in so large a turn.
    rise = (turned.energy - point.energy) / (point.depth + abs(point.energy))
    return turned if rise < _SAME_ENERGY and turned.residual_norm <= tolerance else point


def _best_mixing(generators: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
    """By steepest ascent on the group. `overlaps` has ∫ uⱼ ūₖ."""
    weights = 1 - _PREFERENCE * np.arange(len(overlaps))
    amounts = np.random.default_rng(0).normal(0, np.pi, (_TRIALS, len(generators)))
    mixings = exponential(np.tensordot(amounts, generators, 1))
    for _ in range(_MOST_STEPS):
        mixed = mixings @ overlaps @ mixings.conj().mT
        fractions = mixed.diagonal(axis1=1, axis2=2).real
        best = (fractions**2 @ weights).argmax()
        slopes = 4 * np.einsum("tj,gjk,tkj->tg", weights * fractions, generators, mixed).real
        if np.abs(slopes).max() < _LEVEL:
            break
        mixings = exponential(np.tensordot(_STEP * slopes, generators, 1)) @ mixings
    return mixings[best]
