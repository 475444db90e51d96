"""The terms of the energy that are not quadratic, on a space."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from gpfem.forms import line, operators
from gpfem.forms.setting import Setting
from gpfem.linalg.vectors import Map
from gpfem.spaces.space import Operator, Space

# From so many uses on, an assembled operator is cheaper than as many linear forms. The Hessian's
# has more entries, since it couples the real and imaginary parts.
_MEAN_FIELD_BREAK_EVEN = 4
_HESSIAN_BREAK_EVEN = 12


class NonlinearPart(Protocol):
    """The local densities of all terms together, or one kernel."""

    @property
    def evaluate(self) -> Callable[[np.ndarray], list[Any]]:
        """From u to the value and the gradient."""

    @property
    def mean_field(self) -> Callable[[np.ndarray, int], Map]:
        """From u to its part of A_|u|, by the cheapest route for so many uses."""

    @property
    def hessian(self) -> Callable[[np.ndarray, int], Map]:
        """The same for E″(u)."""

    @property
    def along(self) -> Callable[[np.ndarray, np.ndarray, np.ndarray], list[float]]:
        """From u, d and η to its expansion to second order in the change of ρ: see `forms.line`."""


class LocalTerms:
    """The `NonlinearPart` of all terms that have a local density."""

    def __init__(self, space: Space, setting: Setting) -> None:
        u, d = space.symbol(), space.symbol()
        eta = space.constant(np.zeros(space.components))
        density, dx = operators.local_density(setting, u), setting.dx_fine
        self.evaluate = space.assembler([density.value * dx, density.gradient(space.test) * dx], u)
        self.along = space.assembler(line.taylor_integrals(setting, u, d, eta), u, d, eta)
        mean_field = partial(operators.mean_field, setting, u)
        self.mean_field = _Derivative(space, mean_field, u, d, _MEAN_FIELD_BREAK_EVEN)
        hessian = partial(operators.local_hessian, setting, u)
        self.hessian = _Derivative(space, hessian, u, d, _HESSIAN_BREAK_EVEN)


class _Derivative:
    """A bilinear form at any u. Each route to it is prepared when it is first taken."""

    def __init__(
        self, space: Space, form: Callable[[Expr, Expr], Form], u: Expr, v: Expr, break_even: int
    ) -> None:
        """From `break_even` uses on, an operator pays for its assembly."""
        self._space, self._form, self._u, self._v = space, form, u, v
        self._break_even = break_even

    def __call__(self, u: np.ndarray, uses: int) -> Map:
        if uses < self._break_even:
            return lambda v: self._action(u, v)[0]
        return self._operator(u).apply

    @cached_property
    def _action(self) -> Callable[[np.ndarray, np.ndarray], list[np.ndarray]]:
        return self._space.assembler([self._form(self._v, self._space.test)], self._u, self._v)

    @cached_property
    def _operator(self) -> Callable[[np.ndarray], Operator]:
        return self._space.operator(self._form(self._space.trial, self._space.test), self._u)
