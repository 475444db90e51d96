"""The terms of the energy that are not quadratic, on a space."""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any, Protocol

import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from gpfem.forms import line, operators
from gpfem.forms.setting import Setting
from gpfem.linalg.vectors import Map
from gpfem.spaces.space import Operator, Space

# From about so many uses on, an assembled operator is cheaper than as many linear forms.
_BREAK_EVEN = 4


class NonlinearPart(Protocol):
    """A part of the energy that is not quadratic: all local densities together, or one kernel.

    Its members are functions, all collective.
    """

    @property
    def evaluate(self) -> Callable[[np.ndarray], list[Any]]:
        """`evaluate(u)` gives the part's value, and its gradient as a linear form."""

    @property
    def mean_field(self) -> Callable[[np.ndarray, int], Map]:
        """`mean_field(u, uses)` gives its part of A_|u|, in the way cheapest for so many uses."""

    @property
    def hessian(self) -> Callable[[np.ndarray, int], Map]:
        """`hessian(u, uses)` gives its part of E″(u), in the way cheapest for so many uses."""

    @property
    def along(self) -> Callable[[np.ndarray, np.ndarray, np.ndarray], list[float]]:
        """`along(u, d, eta)` gives the integrals that a line search from u along d needs.

        They expand the part to second order in the change of ρ: see `forms.line`.
        """


class LocalTerms:
    """The `NonlinearPart` of all terms that have a local density."""

    def __init__(self, space: Space, setting: Setting) -> None:
        u = space.symbol()
        d = space.symbol()
        eta = space.constant(np.zeros(space.components))
        density = operators.local_density(setting, u)
        value = density.value * setting.dx_fine
        gradient = density.gradient(space.test) * setting.dx_fine
        self.evaluate = space.assembler([value, gradient], u)
        # Many spaces see no line search, so its forms are prepared at their first use.
        self._along = cache(
            lambda: space.assembler(line.taylor_integrals(setting, u, d, eta), u, d, eta)
        )
        self.mean_field = _FormAtState(space, partial(operators.mean_field, setting, u), u, d)
        self.hessian = _FormAtState(space, partial(operators.local_hessian, setting, u), u, d)

    def along(self, u: np.ndarray, d: np.ndarray, eta: np.ndarray) -> list[float]:
        return self._along()(u, d, eta)


class _FormAtState:
    """A bilinear form that depends on a state u, as a linear map at any u.

    The map either assembles a linear form at each use, or applies an operator that is assembled
    once. Each way is compiled when it is first taken.
    """

    def __init__(self, space: Space, form: Callable[[Expr, Expr], Form], u: Expr, v: Expr) -> None:
        """`form` depends on the symbol `u`. The symbol `v` is free to stand for its argument."""
        self._space = space
        self._form = form
        self._u = u
        self._v = v

    def __call__(self, u: np.ndarray, uses: int) -> Map:
        """The map from v to form(v, ·) at this u, which will be applied about `uses` times."""
        if uses < _BREAK_EVEN:
            return lambda v: self._action(u, v)[0]
        return self._operator(u).apply

    @cached_property
    def _action(self) -> Callable[[np.ndarray, np.ndarray], list[np.ndarray]]:
        """The assembler that takes u and v to a list of one linear form, form(v, ·)."""
        return self._space.assembler([self._form(self._v, self._space.test)], self._u, self._v)

    @cached_property
    def _operator(self) -> Callable[[np.ndarray], Operator]:
        """The assembler that takes u to the form's operator."""
        return self._space.operator(self._form(self._space.trial, self._space.test), self._u)
