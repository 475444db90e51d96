"""What the forms are made of."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import ufl
from ufl.core.expr import Expr

from gpfem.problem.terms.term import Term


@dataclass(frozen=True)
class Setting:
    """The terms of an energy, and the symbols of one space in which to write them."""

    terms: Sequence[Term]
    x: ufl.SpatialCoordinate
    fields: Mapping[str, Expr]
    """By name. They have values at the points of `dx_fine` alone."""
    number: Callable[[float], Expr]
    """Gives a number as a constant, so that a compiled form serves for any value of it."""
    dx: ufl.Measure
    """Integrates products of two functions or their derivatives."""
    dx_fine: ufl.Measure
    """Has many more points, for the local densities and for products with a field."""


def products(v: Expr, w: Expr) -> list[Expr]:
    """Re(vⱼ w̄ⱼ) for each component j."""
    return [v[k] * w[k] + v[k + 1] * w[k + 1] for k in range(0, len(v), 2)]


def product(v: Expr, w: Expr) -> Expr:
    """Re(v · w̄)."""
    return sum(products(v, w))


def weighted_product(weights: Iterable[Expr], v: Expr, w: Expr) -> Expr:
    """Σⱼ weightⱼ Re(vⱼ w̄ⱼ)."""
    return sum(a * b for a, b in zip(weights, products(v, w), strict=True))


def times_i(v: Expr) -> Expr:
    """iv."""
    return ufl.as_vector([part for k in range(0, len(v), 2) for part in (-v[k + 1], v[k])])
