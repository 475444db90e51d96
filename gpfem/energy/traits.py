"""What kind of minima an energy has, worked out from its densities. Nothing here is collective.

Each answer comes from trying uniform gases of many densities and compositions, at the points that
show the range of the coefficients. Where that leaves doubt, the answer is the one that leads to the
careful route: a search among many starts, and a watch for collapse.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpfem.energy.uniform_gas import fields_at, uniform_gas
from gpfem.problem.equation import Equation, per_equation
from gpfem.problem.terms.checks import random_amplitudes

# The densities that are tried, two to a decade: those of clouds from 1e4 units wide to 1e-2.
_DENSITIES = np.geomspace(1e-12, 1e6, 37)
# Beside the sizes that it is summed from, a negative value this small is round-off.
_ROUND_OFF = 1e-12
# What is left of two numbers that cancel, relative to them.
_CANCELLED = 1e-15
# An amplitude that stands for the limit 0, far below the least of `_DENSITIES`.
_DILUTE = 1e-15
# The search for the worst composition has so many trials in a round, all in one evaluation.
_TRIALS = 48
# Each round shrinks their scatter by this, slowly enough for the best trial to keep up.
_SHRINKING = 0.4
# After so many rounds the scatter is 1e-4, which leaves the square of that in a minimum.
_ROUNDS = 10

type Score = Callable[[np.ndarray], np.ndarray]
"""From unit amplitudes as [component, trial] to a number for each trial."""


class Composition(NamedTuple):
    """The unit amplitudes that have the least score."""

    amplitudes: np.ndarray
    score: float


def worst_composition(score: Score, components: int) -> Composition:
    """By a random search that closes in on the least score. A score of nan counts as none."""
    best = Composition(np.ones(components) / np.sqrt(components), np.inf)
    trials, rng = _first_trials(components), np.random.default_rng(0)
    for number in range(_ROUNDS if components > 1 else 1):
        trials = trials / np.linalg.norm(trials, axis=0)
        with np.errstate(all="ignore"):
            scores = score(trials)
        scores = np.where(np.isnan(scores), np.inf, scores)
        if scores.min() < best.score:
            best = Composition(trials[:, scores.argmin()], float(scores.min()))
        scatter = _SHRINKING ** (number + 1) * random_amplitudes(rng, (components, _TRIALS))
        trials = best.amplitudes[:, None] + scatter
    return best


def _first_trials(components: int) -> np.ndarray:
    """Each component alone, each pair, all alike, and random mixtures, as [component, trial]."""
    if components == 1:
        return np.ones((1, 1), dtype=complex)
    unit, (first, second) = np.eye(components), np.triu_indices(components)
    random = random_amplitudes(np.random.default_rng(1), (components, _TRIALS))
    return np.c_[unit[:, first] + unit[:, second], np.ones(components), random]


def weakest_kernel(equation: Equation) -> float:
    """The β that the kernels amount to for the waves of the density that they favour most."""
    return sum(kernel.weakest for kernel in equation.kernels)


def _gases(unit_amplitudes: np.ndarray) -> np.ndarray:
    """Each trial at each density, as [component, trial, density, point]."""
    return unit_amplitudes[:, :, None, None] * np.sqrt(_DENSITIES)[:, None]


@per_equation
def most_attractive(equation: Equation) -> Composition:
    """The composition whose mean field over n is least, at any density and place.

    For the contact term its score is the least Σ βⱼₖnⱼnₖ.
    """
    gas, fields = uniform_gas(equation), fields_at(equation, equation.telling_points)

    def score(trials: np.ndarray) -> np.ndarray:
        unit, densities = trials[:, :, None, None], _DENSITIES[:, None]
        each = gas.mean_fields(_gases(trials), fields)
        # What a dilute gas feels too is a potential, which binds nothing.
        rise = each - gas.mean_fields(_DILUTE * unit, fields)
        mean = (np.abs(unit) ** 2 * rise).sum(axis=0) + weakest_kernel(equation) * densities
        # A formula may cancel numbers as large as its value at n = 1.
        at_one = np.nan_to_num(np.abs(gas.mean_fields(unit, fields)))
        noise = _ROUND_OFF * np.abs(each).max(axis=0) + _CANCELLED * at_one.max(axis=0)
        return np.fmin.reduce((mean + noise) / densities, axis=(1, 2))

    return worst_composition(score, equation.components)


def attracts(equation: Equation) -> bool:
    """Whether the interactions can lower the energy of some gas, and so may bind it."""
    return most_attractive(equation).score < 0


@per_equation
def has_negative_mean_field(equation: Equation) -> bool:
    """Whether some local term's mean field can be negative for some component."""
    gases = _gases(_first_trials(equation.components))
    fields = fields_at(equation, equation.telling_points)
    return bool(np.any(uniform_gas(equation).mean_fields_by_term(gases, fields) < 0))


@per_equation
def is_linear(equation: Equation) -> bool:
    """Whether the atoms do not interact."""
    gases = _gases(_first_trials(equation.components))
    fields = fields_at(equation, equation.telling_points)
    is_free = not np.any(uniform_gas(equation).mean_fields(gases, fields))
    return is_free and not equation.kernels and not equation.depends_on_phases


@per_equation
def has_convex_interaction(equation: Equation) -> bool:
    """Whether the terms that are not quadratic are convex in the densities, so that gases mix."""
    if equation.depends_on_phases:
        return False
    gases = _gases(_first_trials(equation.components))
    slopes = uniform_gas(equation).slopes(gases, fields_at(equation, equation.telling_points))
    matrices = np.moveaxis(slopes.reshape(*slopes.shape[:2], -1), 2, 0) + weakest_kernel(equation)
    values = np.linalg.eigvalsh(matrices[np.isfinite(matrices).all(axis=(1, 2))])
    return bool(np.all(values[:, 0] >= -_ROUND_OFF * np.abs(values).max(axis=1)))


@per_equation
def is_convex(equation: Equation) -> bool:
    """Whether E is convex in the densities. It then has one minimum, with no node and no current.

    A constant coupling of two components keeps that: at the best phase it is −|c| √(n₁n₂).
    """
    couplings = [product for product in equation.products if product.couples]
    is_plain = not couplings or (
        equation.components == 2
        and all(product.factor is None and not product.momenta for product in couplings)
    )
    return is_plain and not equation.has_gauge_field and has_convex_interaction(equation)


def has_real_minimiser(equation: Equation) -> bool:
    """Whether no state has less energy than its modulus, and only the free phases mix the parts.

    A phase that varies then adds kinetic energy, and no term repays it.
    """
    if equation.has_gauge_field or equation.has_coupling or equation.depends_on_phases:
        return False
    has_real_weights = all(product.weight.imag == 0 for product in equation.products)
    return has_real_weights and equation.constraints.fix_all
