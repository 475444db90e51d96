"""The integrals behind the local terms along (u + τd)/√(1 + ητ²), where the density changes by

Δρ = (2τ p + τ² q) / (1 + ητ²),    p = Re(u d̄),    q = |d|² − η|u|².
"""

from itertools import combinations_with_replacement

from ufl import Form, as_vector
from ufl.core.expr import Expr

from gpfem.forms.operators import local_density
from gpfem.forms.setting import Setting, products


def taylor_integrals(s: Setting, u: Expr, d: Expr, eta: Expr) -> list[Form]:
    """∫ 2F′q for each component, then the upper triangle of ∫ 2F″ab for a, b among all p and q.

    A density G(u) adds its second derivative by τ to the first of these.
    """
    local = local_density(s, u)
    q = [dd - e * uu for dd, e, uu in zip(products(d, d), eta, products(u, u), strict=True)]
    first = [field * change for field, change in zip(local.f_fields, q, strict=True)]
    shrinking = as_vector([eta[k // 2] * part for k, part in enumerate(u)])
    first[0] += local.g_along(d, d) - local.g_along(shrinking)
    changes = [*enumerate(products(u, d)), *enumerate(q)]
    pairs = combinations_with_replacement(changes, 2)
    second = [local.f_slopes[j][k] * a * b for (j, a), (k, b) in pairs]
    return [integrand * s.dx_fine for integrand in first + second]
