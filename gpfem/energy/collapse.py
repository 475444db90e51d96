"""Whether an energy has a lower bound, from how it scales when a cloud shrinks.

In d dimensions a cloud of density n has a kinetic energy like n^(1 + 2/d) for each unit of volume.
An attraction that grows faster with n wins in the end, and one that grows as fast wins if it is
stronger than the constant of Gagliardo and Nirenberg.
"""

from enum import Enum, auto

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.poles import has_pole
from gpfem.energy.traits import Composition, weakest_kernel, worst_composition
from gpfem.energy.uniform_gas import mean_field_along
from gpfem.problem.attraction import GAGLIARDO_NIRENBERG
from gpfem.problem.equation import Equation, per_equation
from gpfem.problem.formulas.formula import Amplitude
from gpfem.problem.terms.term import local_density

# Densities that stand for the limit, from 1e60 down to 1. At 1e60 the highest power leads whatever
# the coefficients, but an exponential overflows, so the highest that can be used is taken.
_DENSE = 2.0 ** np.arange(200, -1, -1)
# A term that has no value at this density has left its range, as √(1 − n) does, and has no limit.
_OUT_OF_RANGE = 128.0
# Where terms cancel, round-off decides the sign. So a composition that is changed by this part,
# which moves the energy by its square or more, must attract too.
_NUDGE = 1e-6
# A fall goes on for ever if from n = 1e40 to 1e60 it is at least this part of that from 1e20 to
# 1e40. That part is 1 for −log n, 0.58 for −log log n, and 1/3 for the bounded 1/log n.
_STEADY = 0.5
# Over the squared period, a uniform gas turns unstable long before its energy falls by this.
_UNIFORM_ATTRACTION = 20
# The densities of the droplets that a weaker attraction may bind, a quarter apart.
_DROPLET_DENSITIES = np.geomspace(1e-12, 1e6, 200)
# Their energy is only estimated, so the true one is allowed to lie so many times lower.
_ROUGHNESS = 2.0


class Shrinking(Enum):
    """What becomes of the energy of a cloud that is squeezed."""

    RISES = auto()
    MAY_FALL = auto()
    """It rises for components that shrink in one shape, and may fall for others."""
    FALLS_BY_PAIRS = auto()
    """It falls without bound by a two-body attraction in 3D, where clouds are metastable."""
    FALLS = auto()
    """It falls without bound in any other way."""


@np.errstate(all="ignore")
def shrinking_at(equation: Equation, points: np.ndarray) -> Shrinking:
    """The worst that can happen at any of these points."""
    points = equation.telling_among(points)
    inverse_masses = equation.kinetic_part(points).inverse_masses
    dimension, power = equation.dimension, 1 + 2 / equation.dimension
    stiffness = GAGLIARDO_NIRENBERG[dimension] / 2
    limits = equation.constraints.greatest_norms.clip(min=_NUDGE**2)
    # At each point the stiffest axis gives a bound from above, and the softest one from below.
    stiffest, softest = inverse_masses.max(axis=1), inverse_masses.min(axis=1)
    density = _densest(equation, points)

    def least_ratio(amplitudes: np.ndarray, kinetic: np.ndarray) -> np.ndarray:
        """For each trial, the interactions' energy over the kinetic one at its worst point."""
        return np.fmin.reduce(_energy(equation, amplitudes, points) / kinetic, 1)

    def in_one_shape(trials: np.ndarray, density: float = density) -> np.ndarray:
        """That ratio if as many atoms shrink as the constraints allow."""
        shares = np.abs(trials) ** 2
        atoms = np.min(limits[:, None] / shares, axis=0).clip(max=1)
        kinetic = stiffness * (atoms * shares).T @ stiffest * density**power
        return least_ratio(np.sqrt(atoms * density) * trials, kinetic)

    def in_any_shapes(trials: np.ndarray) -> np.ndarray:
        """That ratio with a lower bound of each component's kinetic energy, in any shape."""
        bounds = (density * np.abs(trials) ** 2) ** power / limits[:, None] ** (power - 1)
        return least_ratio(np.sqrt(density) * trials, stiffness * bounds.T @ softest)

    def in_any_total_shape(trials: np.ndarray) -> np.ndarray:
        """That ratio with the bound for the total density, since |∇u| is at least |∇|u||."""
        kinetic = stiffness * density**power * softest.min(axis=0)
        return least_ratio(np.sqrt(density) * trials, kinetic)

    worst = worst_composition(in_one_shape, equation.components)
    if worst.score <= -1:
        is_by_pairs = dimension == 3 and _is_two_body(equation, worst, density, points)
        return Shrinking.FALLS_BY_PAIRS if is_by_pairs else Shrinking.FALLS
    # A logarithm beside the critical power may take longer to win than any density that is tried.
    low, middle, high = (
        in_one_shape(worst.amplitudes[:, None], _DENSE[0] ** k) for k in (1 / 3, 2 / 3, 1)
    )
    keeps_falling = np.isfinite(high) and high - middle < _STEADY * (middle - low) < -_NUDGE
    if keeps_falling or has_pole(equation, points):
        return Shrinking.FALLS
    # Either bound alone proves a rise.
    bounds = in_any_shapes, in_any_total_shape
    if all(worst_composition(bound, equation.components).score < -1 for bound in bounds):
        return Shrinking.MAY_FALL
    return Shrinking.RISES


@per_equation
def shrinking(equation: Equation) -> Shrinking:
    """The worst that can happen anywhere, perhaps far from the cloud."""
    return shrinking_at(equation, equation.telling_points)


def may_collapse(equation: Equation) -> bool:
    return shrinking(equation) is not Shrinking.RISES


def has_collapsed(energy: Energy, value: float) -> bool:
    """Whether a state of this energy is past all barriers, so that shrinking only gains."""
    floor = energy.floor / 2 - _UNIFORM_ATTRACTION * energy.longest_wave
    return value < floor + collapsed_below(energy.equation)


@per_equation
def collapsed_below(equation: Equation) -> float:
    """The energy above the trap's bottom below which a cloud is collapsing; −inf if none does.

    That is 0, where attraction outweighs the kinetic energy. But an attraction that grows slowly
    may bind a droplet below 0, though a faster one could crush it. The bound is then below that.
    """
    if not may_collapse(equation):
        return -np.inf
    densities, power = _DROPLET_DENSITIES, 2 / equation.dimension
    kinetic = GAGLIARDO_NIRENBERG[equation.dimension] / 2 * densities**power / equation.masses.max()
    lowest = 0.0
    for point in equation.telling_points:
        fields = mean_field_along(equation, equation.fractions, densities, point)
        energies = kinetic + (fields + weakest_kernel(equation) * densities) / 4
        inner = energies[1:-1]
        lowest = inner[(inner < energies[:-2]) & (inner < energies[2:])].min(initial=lowest)
    return _ROUGHNESS * float(lowest)


def _energy(equation: Equation, amplitudes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The density of the interactions, from amplitudes [component, trial] to [trial, point]."""
    nudges = 1 + _NUDGE * np.arange(equation.components)[:, None]
    both = np.stack([amplitudes, nudges * amplitudes], axis=1)[..., None]

    def values(variable: Amplitude | str) -> np.ndarray:
        if isinstance(variable, str):
            return equation.probed(variable, points)
        return both[variable.component]

    density = np.sum(np.abs(both) ** 2, axis=0) + np.zeros(len(points))
    with np.errstate(all="ignore"):
        energies = sum(local_density(term.local, values) for term in equation.terms if term.local)
        return np.max(energies + weakest_kernel(equation) / 4 * density**2, axis=0)


def _densest(equation: Equation, points: np.ndarray) -> float:
    """The highest density at which no gas's energy has overflowed to nan or −∞.

    A nan at a low density is no overflow, but the end of a term's range.
    """
    is_usable = np.ones(len(_DENSE), dtype=bool)
    for shares in *np.eye(equation.components), equation.fractions:
        energies = _energy(equation, np.sqrt(np.outer(shares, _DENSE)), points)
        is_usable &= ~np.isneginf(energies).any(axis=1)
        is_usable &= ~np.isnan(energies).any(axis=1) | (_DENSE <= _OUT_OF_RANGE)
    return float(_DENSE[is_usable].max(initial=_DENSE[-1]))


def _is_two_body(
    equation: Equation, worst: Composition, density: float, points: np.ndarray
) -> bool:
    """Whether the energy of that composition goes like n²."""
    low, high = (
        np.nanmin(_energy(equation, np.sqrt(n) * worst.amplitudes[:, None], points))
        for n in (density, 2 * density)
    )
    return bool(np.isclose(high, 4 * low, rtol=1e-3) and np.isfinite(low))
