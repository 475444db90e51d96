"""The terms of the energy that are not quadratic, on a space."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from gpfem.forms import line, operators
from gpfem.forms.setting import Setting
from gpfem.linalg.vectors import Map
from gpfem.spaces.space import Operator, Space

_USES_WORTH_AN_OPERATOR = 4


class Term(Protocol):
    """A function of the densities ρⱼ = |uⱼ|². One that is not local implements this itself."""

    def evaluate(self, u: np.ndarray) -> list[Any]:
        """The value and the gradient."""

    def mean_field(self, u: np.ndarray, uses: int) -> Map:
        """Its part of A_|u|, by the cheapest route for so many uses."""

    def hessian(self, u: np.ndarray) -> Map: ...

    def along(self, u: np.ndarray, d: np.ndarray, eta: np.ndarray) -> list[float]:
        """Its expansion to second order in the change of ρ: see `forms.line`."""


class LocalTerms:
    """All terms with a UFL density, together. Each form is prepared when it is first used."""

    def __init__(self, space: Space, setting: Setting) -> None:
        self._space, self._setting = space, setting
        self._u, self._v = u, v = space.symbol(), space.symbol()
        density = operators.local_derivatives(setting, u)[0]
        gradient = operators.mean_field(setting, u, u, space.test)
        self.evaluate = space.assembler([density * setting.dx_fine, gradient], u)
        eta = space.constant(np.zeros(space.components))
        self.along = space.assembler(line.taylor_integrals(setting, u, v, eta), u, v, eta)

    def mean_field(self, u: np.ndarray, uses: int) -> Map:
        if uses < _USES_WORTH_AN_OPERATOR:
            return partial(self._mean_field_action, u)
        return self._mean_field_operator(u).apply

    def hessian(self, u: np.ndarray) -> Map:
        return partial(self._hessian_action, u)

    def _action(self, form: operators.Bilinear) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        linear = form(self._setting, self._u, self._v, self._space.test)
        assemble = self._space.assembler([linear], self._u, self._v)
        return lambda u, v: assemble(u, v)[0]

    @cached_property
    def _mean_field_action(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        return self._action(operators.mean_field)

    @cached_property
    def _hessian_action(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        return self._action(operators.local_hessian)

    @cached_property
    def _mean_field_operator(self) -> Callable[[np.ndarray], Operator]:
        space = self._space
        form = operators.mean_field(self._setting, self._u, space.trial, space.test)
        return space.operator(form, self._u)
