"""The quadratic parts of the terms, as one symmetric form a₀ with the energy ½ a₀(u, u)."""

from collections.abc import Iterable

from ufl import Form, grad
from ufl.core.expr import Expr

from gpfem.forms.setting import Setting
from gpfem.problem.formulas.formula import Amplitude
from gpfem.problem.terms.term import AXES, Product


def quadratic_form(s: Setting, products: Iterable[Product], v: Expr, w: Expr) -> Form:
    """The second derivative of the products' integral. Each cell's part is symmetric."""
    plain, with_field = [], []
    for product in products:
        if product.left == product.right:
            integrand = _real_part(s, 2 * product.weight, product, v, w)
        else:
            integrand = _real_part(s, product.weight, product, v, w)
            integrand += _real_part(s, product.weight, product, w, v)
        if product.field:
            with_field.append(s.fields[product.field] * integrand)
        elif product.factor:
            plain.append(s.x[AXES.index(product.factor)] * integrand)
        else:
            plain.append(integrand)
    form = Form([])
    for integrands, measure in (plain, s.dx), (with_field, s.dx_fine):
        if integrands:
            form += _balanced_sum(integrands) * measure
    return form


def _real_part(s: Setting, weight: complex, product: Product, v: Expr, w: Expr) -> Expr:
    """Re(weight × conj(left) × right), with the left side taken of v and the right one of w."""
    (a, b), (c, d) = _side(product.left, v), _side(product.right, w)
    summands = (weight.real, a * c + b * d), (weight.imag, b * c - a * d)
    return sum(part if size == 1 else s.number(size) * part for size, part in summands if size)


def _side(side: Amplitude, v: Expr) -> tuple[Expr, Expr]:
    """The real and imaginary part of vⱼ, or of its momentum −i ∂vⱼ/∂x."""
    real, imaginary = 2 * side.component, 2 * side.component + 1
    if side.axis is None:
        return v[real], v[imaginary]
    return grad(v)[imaginary, side.axis], -grad(v)[real, side.axis]


def _balanced_sum(summands: list[Expr]) -> Expr:
    """UFL walks a sum by recursion, so a long one must not be a chain."""
    if len(summands) == 1:
        return summands[0]
    half = len(summands) // 2
    return _balanced_sum(summands[:half]) + _balanced_sum(summands[half:])
