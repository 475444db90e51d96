"""The integrals behind the local terms along (u + τd)/√(1 + ητ²), where the density changes by

Δρ = (2τ p + τ² q) / (1 + ητ²),    p = Re(u d̄),    q = |d|² − η|u|².
"""

from itertools import combinations_with_replacement

from ufl import Form
from ufl.core.expr import Expr

from gpfem.forms.operators import local_derivatives
from gpfem.forms.setting import Setting, products


def taylor_integrals(s: Setting, u: Expr, d: Expr, eta: Expr) -> list[Form]:
    """∫ 2F′q for each component, then the upper triangle of ∫ 2F″ab for a, b among all p and q."""
    _, fields, slopes = local_derivatives(s, u)
    q = [dd - e * uu for dd, e, uu in zip(products(d, d), eta, products(u, u), strict=True)]
    changes = [*enumerate(products(u, d)), *enumerate(q)]
    first = [field * change for field, change in zip(fields, q, strict=True)]
    second = [slopes[j][k] * a * b for (j, a), (k, b) in combinations_with_replacement(changes, 2)]
    return [integrand * s.dx_fine for integrand in first + second]
