"""What the forms are made of."""

from dataclasses import dataclass

import ufl
from ufl.core.expr import Expr


@dataclass(frozen=True)
class Setting:
    """The coefficients, and a measure for each kind of term.

    `dx2` integrates products of two functions or their derivatives. `dx4`, with many more points,
    integrates products of four, and products of two with the potential.
    """

    x: ufl.SpatialCoordinate
    potential: Expr
    beta: Expr
    omega: Expr
    dx2: ufl.Measure
    dx4: ufl.Measure


def product(v: Expr, w: Expr) -> Expr:
    """Re(v w̄)."""
    return v[0] * w[0] + v[1] * w[1]


def times_i(v: Expr) -> Expr:
    """iv."""
    return ufl.as_vector([-v[1], v[0]])


def turn(x: Expr, v: Expr) -> Expr:
    """∂v/∂θ = x ∂v/∂y − y ∂v/∂x, so that L₃v = −i turn(v)."""
    return x[0] * v.dx(1) - x[1] * v.dx(0)
