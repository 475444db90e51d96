"""The loss of atoms in real time."""

from collections.abc import Sequence

from ufl import Form
from ufl.core.expr import Expr

from gpfem.forms.formulas import density_in_ufl
from gpfem.forms.setting import Setting, products, weighted_product
from gpfem.problem.formulas.formula import Formula
from gpfem.problem.terms.term import NEVER_ZERO


def loss_form(s: Setting, rates: Sequence[Formula], u: Expr, w: Expr) -> Form:
    """(rate × u, w), with a rate in the densities and the fields for each component."""
    rho = [density + NEVER_ZERO for density in products(u, u)]
    weights = [density_in_ufl(rate, s.number, s.fields.__getitem__, rho) for rate in rates]
    return weighted_product(weights, u, w) * s.dx_fine
