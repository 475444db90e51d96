"""A mixture or a condensate with further terms, in the bao convention, and starts for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from problem import Field

type LocalTerm = Callable[..., tuple[np.ndarray, np.ndarray]]
"""An energy density F(n, x, ...). Takes the densities, indexed [component, x, ...], and one array
of coordinates for each axis. Returns F and its derivatives by the densities, indexed like those."""


@dataclass(frozen=True)
class Model:
    """The terms of an energy, with one potential for each component.

    With `rabi`, the fractions are free. `vector_potentials`, if given, has an A for each component,
    as one field for each axis, and makes that component's kinetic energy |(p − A)u|²/2m.
    """

    potentials: Sequence[Field]
    beta: float | Sequence[Sequence[float]]
    omega: float = 0
    fractions: Sequence[float] = (1,)
    masses: Sequence[float] = (1,)
    rabi: float = 0
    lhy: float = 0
    dipolar: float = 0  # polarised along z
    local_terms: Sequence[LocalTerm] = ()
    vector_potentials: Sequence[Sequence[Field]] = ()


def trap(*coefficients: float, offset: float = 0) -> Field:
    """V = (a x² + b y² + c z²)/2 + offset."""
    return lambda *xs: sum(c * x**2 for c, x in zip(coefficients, xs, strict=True)) / 2 + offset


def uniform(*vector: float) -> list[Field]:
    """A vector potential that is the same everywhere."""
    return [lambda x, *_, entry=entry: np.full_like(x, entry) for entry in vector]


def cloud(*widths: float, shift: float = 0, vortices: Sequence[complex] = ()) -> Field:
    """A Gaussian centred at x = shift, with a vortex at each x + iy given."""

    def field(x: np.ndarray, *others: np.ndarray) -> np.ndarray:
        u = np.exp(-sum((c / w) ** 2 for c, w in zip((x - shift, *others), widths, strict=True)))
        for site in vortices:
            offset = x + 1j * others[0] - site
            u = u * offset / np.sqrt(abs(offset) ** 2 + 0.2)
        return u

    return field


def moving(envelope: Field, momentum: float, phase: float = 0) -> Field:
    """The envelope times exp(i (momentum x + phase))."""
    return lambda x, *others: envelope(x, *others) * np.exp(1j * (momentum * x + phase))
