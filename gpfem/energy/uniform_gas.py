"""The mean fields of the local terms at given amplitudes, with no mesh. Nothing is collective.

They are the derivatives that UFL takes for the forms, evaluated on arrays.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import basix.ufl
import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from gpfem.forms.local import LocalDensity
from gpfem.problem.equation import Equation, per_equation
from gpfem.problem.terms.term import Term
from gpfem.spaces.integrands import Expansion, Integrands, Leaf

type FieldValues = Callable[[str], np.ndarray]
"""Gives a field by its name, in a shape that broadcasts with one component's amplitudes."""


class UniformGas:
    """Amplitudes are arrays [component, ...], and results end in the same axes."""

    def __init__(self, terms: Sequence[Term], components: int) -> None:
        self._terms = [term for term in terms if term.local]
        # UFL's symbols need a mesh to belong to, though none is used.
        nowhere = ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,)))
        element = basix.ufl.element("P", "interval", 1, shape=(2 * components,))
        self._u = ufl.Coefficient(ufl.FunctionSpace(nowhere, element))
        self._fields = {name: ufl.Constant(nowhere) for term in self._terms for name in term.fields}
        self._names = {symbol: name for name, symbol in self._fields.items()}

    def mean_fields(self, amplitudes: np.ndarray, fields: FieldValues) -> np.ndarray:
        """As [component, ...]. For the contact term it is Σₖ βⱼₖ|uₖ|²."""
        return self._evaluate(self._mean_fields, amplitudes, fields)

    def mean_fields_by_term(self, amplitudes: np.ndarray, fields: FieldValues) -> np.ndarray:
        """As [term, component, ...]."""
        values = self._evaluate(self._by_term, amplitudes, fields)
        return values.reshape(len(self._terms), len(amplitudes), *values.shape[1:])

    def slopes(self, amplitudes: np.ndarray, fields: FieldValues) -> np.ndarray:
        """The derivative of each mean field by each density, as [component, component, ...].

        For the contact term it is β. Terms that depend on phases are left out.
        """
        values = self._evaluate(self._slopes, amplitudes, fields)
        return values.reshape(len(amplitudes), len(amplitudes), *values.shape[1:])

    def forces_of_phases(self, amplitudes: np.ndarray, fields: FieldValues) -> np.ndarray:
        """The part of E′(u) from the terms that depend on phases, as complex [component, ...]."""
        parts = self._evaluate(self._forces_of_phases, amplitudes, fields)
        return parts[::2] + 1j * parts[1::2]

    @cached_property
    def constant_slopes(self) -> np.ndarray | None:
        """The `slopes` as a matrix, or None if they depend on the state or on a field."""
        rows = self._density(self._terms).f_slopes
        slopes = [expand_derivatives(ufl.as_ufl(slope)) for row in rows for slope in row]
        if not all(isinstance(slope, ufl.classes.ConstantValue) for slope in slopes):
            return None
        return np.reshape([float(slope) for slope in slopes], (len(rows), len(rows)))

    def _density(self, terms: Sequence[Term]) -> LocalDensity:
        return LocalDensity(terms, ufl.as_ufl, self._fields, self._u)

    @cached_property
    def _mean_fields(self) -> Integrands:
        return _prepared(self._density(self._terms).mean_fields)

    @cached_property
    def _by_term(self) -> Integrands:
        return _prepared([f for term in self._terms for f in self._density([term]).mean_fields])

    @cached_property
    def _forces_of_phases(self) -> Integrands:
        density, units = self._density(self._terms), np.eye(len(self._u))
        return _prepared([density.g_along(ufl.as_vector(unit.tolist())) for unit in units])

    @cached_property
    def _slopes(self) -> Integrands:
        return _prepared([slope for row in self._density(self._terms).f_slopes for slope in row])

    def _evaluate(
        self, integrands: Integrands, amplitudes: np.ndarray, fields: FieldValues
    ) -> np.ndarray:
        def leaf(leaf: Leaf) -> Expansion:
            if leaf.terminal in self._names:
                return {(): fields(self._names[leaf.terminal])}
            component, is_imaginary = divmod(leaf.component, 2)
            return {(): amplitudes[component].imag if is_imaginary else amplitudes[component].real}

        values = [expansion.get((), 0.0) for expansion in integrands.evaluate(leaf)]
        return np.array(np.broadcast_arrays(amplitudes[0].real, *values)[1:])


def _prepared(expressions: Sequence[Expr]) -> Integrands:
    return Integrands(list(map(ufl.as_ufl, expressions)))


@per_equation
def uniform_gas(equation: Equation) -> UniformGas:
    """That of an equation. It is kept, since UFL takes milliseconds for the derivatives."""
    return UniformGas(equation.terms, equation.components)


def fields_at(equation: Equation, points: np.ndarray) -> FieldValues:
    """The coefficients of the local terms at points, which make the amplitudes' last axis."""
    return partial(equation.probed, points=points)


def mean_field_along(
    equation: Equation,
    fractions: np.ndarray,
    densities: np.ndarray,
    point: np.ndarray,
    phases: ArrayLike = 0.0,
) -> np.ndarray:
    """The mean field that the average atom feels at one point, for each total density."""
    amplitudes = np.multiply.outer(
        np.sqrt(fractions) * np.exp(1j * np.array(phases)), np.sqrt(densities)
    )
    fields = uniform_gas(equation).mean_fields(amplitudes, fields_at(equation, point[None]))
    return np.tensordot(fractions, fields, 1)
