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


class Term(Protocol):
    """A function of the densities ρⱼ = |uⱼ|². One that is not local implements this itself."""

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
    """All terms with a UFL density, together."""

    def __init__(self, space: Space, setting: Setting) -> None:
        u, d, eta = space.symbol(), space.symbol(), space.constant(np.zeros(space.components))
        density = operators.local_derivatives(setting, u)[0]
        gradient = operators.mean_field(setting, u, u, space.test)
        self.evaluate = space.assembler([density * setting.dx_fine, gradient], u)
        self.along = space.assembler(line.taylor_integrals(setting, u, d, eta), u, d, eta)
        self.mean_field = _Derivative(space, partial(operators.mean_field, setting, u), u, d, 4)
        self.hessian = _Derivative(space, partial(operators.local_hessian, setting, u), u, d, 12)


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
