"""How the terms depend on the phase of each component, and so which norms they conserve."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpfem.problem.formulas.formula import Amplitude, Formula
from gpfem.problem.terms.checks import random_amplitudes
from gpfem.problem.terms.term import Term, local_density

_SAMPLES = 400
# The angle of a central difference. Its error is the square of this, and its round-off 1e-13.
_ANGLE = 1e-3
# Relative to the density, a slope that is well above that round-off.
_SLOPE = 1e-10


def phase_slopes(terms: Sequence[Term], components: int) -> np.ndarray:
    """Rows s such that the phases θ leave the energy alone if s·θ = 0 for each."""
    unit, rows = np.eye(components), [np.zeros((0, components))]
    for term in terms:
        for product in term.products:
            if product.couples:
                rows.append(unit[[product.left.component]] - unit[[product.right.component]])
        if term.local is not None and term.local.amplitudes:
            rows.append(_slopes(term.local, components))
    return np.vstack(rows)


def depends_on_phases(formula: Formula, components: int) -> bool:
    """Whether a local density depends on more than the components' densities."""
    return len(_slopes(formula, components)) > 0


def _slopes(formula: Formula, components: int) -> np.ndarray:
    """The density's gradients by the phases, at the random states where they are not 0.

    The fields get random values too, so that one that vanishes in most places hides nothing.
    Each gradient has length 1.
    """
    rng = np.random.default_rng(0)
    u = random_amplitudes(rng, (components, _SAMPLES)) * np.geomspace(1e-2, 1e2, _SAMPLES)
    fields = {name: rng.normal(size=_SAMPLES) for name in sorted(formula.names)}

    def density(angles: np.ndarray) -> np.ndarray:
        turned = np.exp(1j * angles)[:, None] * u

        def values(variable: Amplitude | str) -> Any:
            return fields[variable] if isinstance(variable, str) else turned[variable.component]

        return local_density(formula, values)

    with np.errstate(all="ignore"):
        turns = _ANGLE * np.eye(components)
        slopes = np.array([density(turn) - density(-turn) for turn in turns]).T / (2 * _ANGLE)
        # The global phase is known to be free, so whatever its slope seems to be is error.
        slopes -= slopes.mean(axis=1, keepdims=True)
        sizes = np.linalg.norm(slopes, axis=1)
        # Where summands cancel, the error is that of numbers near 1 and near n, whatever the value.
        noise = _SLOPE * (np.abs(density(np.zeros(components))) + 1 + (np.abs(u) ** 2).sum(axis=0))
        is_sloped = np.isfinite(sizes) & (sizes > noise)
    return slopes[is_sloped] / sizes[is_sloped, None]
