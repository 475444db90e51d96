"""What the forms are made of."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import ufl
from ufl.core.expr import Expr


@dataclass(frozen=True)
class Setting:
    """The coefficients, and a measure for each kind of term.

    `dx` integrates products of two functions or their derivatives. `dx_fine`, with many more
    points, integrates the local terms, and products of two with the potential.
    """

    x: ufl.SpatialCoordinate
    potentials: Sequence[Expr]
    omegas: Expr
    masses: Expr | None
    """These three by component. None stands for masses of 1."""
    rabi: Expr | None
    couplings: Mapping[str, Expr]
    """The strength of each local term that the model has, by its key."""
    dx: ufl.Measure
    dx_fine: ufl.Measure


def products(v: Expr, w: Expr) -> list[Expr]:
    """Re(vⱼ w̄ⱼ) for each component j."""
    return [v[k] * w[k] + v[k + 1] * w[k + 1] for k in range(0, len(v), 2)]


def product(v: Expr, w: Expr) -> Expr:
    """Re(v · w̄)."""
    return sum(products(v, w))


def weighted_product(weights: Iterable[Expr], v: Expr, w: Expr) -> Expr:
    """Σⱼ weightⱼ Re(vⱼ w̄ⱼ)."""
    return sum(a * b for a, b in zip(weights, products(v, w), strict=True))


def component(v: Expr, j: int) -> Expr:
    """vⱼ."""
    return ufl.as_vector([v[2 * j], v[2 * j + 1]])


def times_i(v: Expr) -> Expr:
    """iv."""
    return ufl.as_vector([part for k in range(0, len(v), 2) for part in (-v[k + 1], v[k])])


def turn(x: Expr, v: Expr) -> Expr:
    """∂v/∂θ = x ∂v/∂y − y ∂v/∂x, so that L₃v = −i turn(v)."""
    return x[0] * v.dx(1) - x[1] * v.dx(0)
