"""One summand of the energy, in the form that the numerics read. It has up to three parts:

    ∫ Σ Re(weight × factor(x) × conj(left) × right)    the products, which are quadratic in u
    ∫ F(u, x)                                          the local density, which is not
    ¼ ∬ U(x − x′) n(x) n(x′)                           the kernel

All that depends on position or time alone is a named field, which the `Equation` holds.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpfem.problem.formulas.formula import Amplitude, Density, Formula, Variable
from gpfem.problem.terms.dipoles import Dipoles

AXES = ("x", "y", "z")

KINETIC = "kinetic"
"""The name of the term that every energy has, and by whose size errors are judged."""

NEVER_ZERO = 1e-100
"""Added to each density. At 0, n^1.5 or n² log n has no second derivative, though E″ is finite."""

type Values = Callable[[Amplitude | str], Any]
"""Gives an amplitude, a momentum, a coordinate or a field at some points."""

type Kernel = Dipoles
"""A two-body interaction that is not local. Another kind would offer the same members."""

# The relative step of a central difference: its error, the square of this, is near round-off.
_STEP = 1e-6


@dataclass(frozen=True)
class Product:
    """The density Re(weight × factor × conj(left) × right)."""

    weight: complex
    factor: str | None
    """The name of a coordinate or of a field, if there is one."""
    left: Amplitude
    right: Amplitude

    @property
    def momenta(self) -> int:
        """How many of its two sides are momenta."""
        return sum(side.axis is not None for side in (self.left, self.right))

    @property
    def couples(self) -> bool:
        """Whether it moves atoms from one component to another."""
        return self.left.component != self.right.component

    @property
    def field(self) -> str | None:
        """The factor, if that is a field."""
        return None if self.factor in AXES else self.factor

    def without_factor(self, values: Values) -> Any:
        return (self.weight * np.conj(values(self.left)) * values(self.right)).real

    def density(self, values: Values) -> Any:
        factor = 1.0 if self.factor is None else values(self.factor)
        return factor * self.without_factor(values)


@dataclass(frozen=True)
class Term:
    name: str
    """Under which the summary lists it."""
    products: tuple[Product, ...] = ()
    local: Formula | None = None
    """In the densities alone, unless it depends on the phases between the components."""
    kernel: Kernel | None = None
    text: str = ""
    """How the start of a run shows it."""
    constants: Mapping[str, ArrayLike] = field(default_factory=dict)
    """The values of the symbols in `text` at the problem's start, in the user's convention."""
    is_built_in: bool = True

    @property
    def fields(self) -> set[str]:
        """The names of those that it uses."""
        of_products = {product.field for product in self.products if product.field}
        return of_products | (self.local.names if self.local else set())

    def with_coupling(self, share: float) -> "Term":
        """The term with that share of its local density and of its kernel."""
        local, kernel = self.local, self.kernel
        return replace(
            self,
            local=None if local is None else share * local,
            kernel=None if kernel is None else replace(kernel, strength=share * kernel.strength),
        )

    def density(self, values: Values) -> Any:
        """Of the products and the local part together."""
        density = sum(product.density(values) for product in self.products)
        return density if self.local is None else density + local_density(self.local, values)

    def derivative(self, name: str, values: Values) -> Any:
        """Of `density`, by the value of the field of that name."""
        slope = sum(
            product.without_factor(values) for product in self.products if product.factor == name
        )
        if self.local is None or name not in self.local.names:
            return slope
        local, step = self.local, _STEP * (np.abs(values(name)) + _STEP)

        def moved(by: np.ndarray) -> Any:
            return local_density(local, lambda v: values(v) + by if v == name else values(v))

        # Beside the end of a function's range, as for a root, a difference has no value.
        return slope + np.nan_to_num((moved(step) - moved(-step)) / (2 * step))


def local_density(formula: Formula, values: Values) -> Any:
    """The real value of a formula in the state."""
    return np.real(formula.evaluate(lambda variable: value_of(variable, values)))


def value_of(variable: Variable, values: Values) -> Any:
    """What `values` gives, or a component's density from its amplitude."""
    if isinstance(variable, Density):
        return np.abs(values(Amplitude(variable.component))) ** 2 + NEVER_ZERO
    return values(variable)
