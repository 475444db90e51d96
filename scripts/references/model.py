"""A mixture or a condensate with further terms, in the bao convention, and starts for it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from problem import Field


@dataclass(frozen=True)
class Model:
    """One potential for each component. With `rabi`, the fractions are free."""

    potentials: Sequence[Field]
    beta: float | Sequence[Sequence[float]]
    omega: float = 0
    fractions: Sequence[float] = (1,)
    masses: Sequence[float] = (1,)
    rabi: float = 0
    lhy: float = 0
    dipolar: float = 0  # polarised along z


def trap(*coefficients: float, offset: float = 0) -> Field:
    """V = (a x² + b y² + c z²)/2 + offset."""
    return lambda *xs: sum(c * x**2 for c, x in zip(coefficients, xs, strict=True)) / 2 + offset


def cloud(*widths: float, shift: float = 0, vortices: Sequence[complex] = ()) -> Field:
    """A Gaussian centred at x = shift, with a vortex at each x + iy given."""

    def field(x: np.ndarray, *others: np.ndarray) -> np.ndarray:
        u = np.exp(-sum((c / w) ** 2 for c, w in zip((x - shift, *others), widths, strict=True)))
        for site in vortices:
            offset = x + 1j * others[0] - site
            u = u * offset / np.sqrt(abs(offset) ** 2 + 0.2)
        return u

    return field
