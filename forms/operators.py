"""The bilinear forms that linear systems are solved with: the metrics, and those of the spectra."""

from collections.abc import Callable

from ufl import Form
from ufl.core.expr import Expr

from gpfem.forms.energy import a0, hessian, linearized, mass, stiffness
from gpfem.forms.setting import Setting, times_i

type Bilinear = Callable[[Setting, Expr, Expr, Expr, Expr], Form]
"""A form in v and w, from (setting, state u, shift, v, w)."""


def h1(s: Setting, u: Expr, shift: Expr, v: Expr, w: Expr) -> Form:
    return stiffness(s, v, w) + mass(s, v, w)


def shifted_a0(s: Setting, u: Expr, shift: Expr, v: Expr, w: Expr) -> Form:
    return a0(s, v, w) + shift * mass(s, v, w)


def shifted_linearized(s: Setting, u: Expr, shift: Expr, v: Expr, w: Expr) -> Form:
    """The energy-adaptive metric."""
    return linearized(s, u, v, w) + shift * mass(s, v, w)


def shifted_hessian(s: Setting, u: Expr, shift: Expr, v: Expr, w: Expr) -> Form:
    return hessian(s, u, v, w) + shift * mass(s, v, w)


def bogoliubov(s: Setting, u: Expr, shift: Expr, v: Expr, w: Expr) -> Form:
    """E″(u) plus a complex shift, given as a pair."""
    return shifted_hessian(s, u, shift[0], v, w) + shift[1] * mass(s, times_i(v), w)
