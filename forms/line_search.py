"""The integrals behind β ∫ |u + τd|⁴ = ξ₀ + 4ξ₁τ + 2ξ₂τ² + 4ξ₃τ³ + ξ₄τ⁴."""

from ufl import Form
from ufl.core.expr import Expr

from gpfem.forms.energy import curvature, repulsion
from gpfem.forms.setting import Setting


def quartic_coefficients(s: Setting, u: Expr, d: Expr) -> list[Form]:
    """ξ₂, ξ₃ and ξ₄. The other two are the vector β|u|²u applied to u and to d."""
    return [curvature(s, u, d, d), repulsion(s, d, u, d), repulsion(s, d, d, d)]
