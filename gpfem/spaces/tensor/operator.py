"""A bilinear form on a tensor grid.

A factor that is a sum of functions of one coordinate each, as a harmonic trap is, gives Kronecker
products of small matrices, and needs no quadrature points again. Any other is kept at the points.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

from mpi4py import MPI

import numpy as np

from gpfem.linalg.mpi import total
from gpfem.linalg.precision import BothPrecisions
from gpfem.spaces.integrands import Slot
from gpfem.spaces.space import Operator
from gpfem.spaces.tensor.kronecker import KroneckerSum, MatrixCache, Product
from gpfem.spaces.tensor.layout import TensorLayout
from gpfem.spaces.tensor.products import AxisMatrix, along_rest, along_x
from gpfem.spaces.tensor.rules import AtNodes, AtPoints, TensorRule
from gpfem.spaces.tensor.summands import summands

type Factors = Mapping[tuple[Slot, ...], Sequence[Any]]
"""For each pair of a test and a trial slot, its factor on each batch of points."""


class TensorOperator:
    """A bilinear form that acts on arrays [real component, x, y, z] of `width` real components.

    It is a sum of Kronecker products, and of terms whose factors are kept at the quadrature points.
    """

    def __init__(
        self, comm: MPI.Comm, width: int, factors: Mapping[TensorRule, Factors], cache: MatrixCache
    ) -> None:
        products: list[Product] = []
        self._pointwise: dict[TensorRule, dict[tuple[Slot, ...], list[BothPrecisions]]] = {}
        self.stiffness = np.zeros(width)
        """The factor of −Δ in each real component; its mean, if it varies or differs by axis."""
        self.first_order: dict[tuple[TensorRule, Slot, Slot], Sequence[Any]] = {}
        """The factors of the terms with one derivative, such as rotation's."""
        for rule, expansion in factors.items():
            for (test, trial), batches in expansion.items():
                same_component = test.component == trial.component
                same_derivative = test.derivative == trial.derivative
                if same_component and same_derivative and test.derivative > 0:
                    self.stiffness[test.component] += _mean(rule, batches) / len(rule.axes)
                if (test.derivative > 0) != (trial.derivative > 0):
                    self.first_order[rule, test, trial] = batches
                by_axis = summands(rule, batches)
                if by_axis is None:
                    self._add_pointwise(rule, test, trial, batches)
                    continue
                for axis, summand in by_axis.items():
                    products.append(_product(cache, width, rule, test, trial, axis, summand))
        self._products = KroneckerSum(comm, products, cache)

    def _add_pointwise(
        self, rule: TensorRule, test: Slot, trial: Slot, batches: Sequence[Any]
    ) -> None:
        """Add ∫ factor × test × trial, for a factor that is given on each batch of points."""
        self._pointwise.setdefault(rule, {})[test, trial] = [
            BothPrecisions(factor * rule.weights(batch))
            for factor, batch in zip(batches, rule.batches, strict=True)
        ]

    def on_vectors(self, layout: TensorLayout) -> Operator:
        """The same operator, for vectors instead of arrays."""

        def diagonal() -> np.ndarray:
            return layout.as_vector(self.diagonal(layout.array_shape))

        if not self._pointwise and self._products.is_diagonal:
            factors = BothPrecisions(diagonal())
            return Operator(lambda vector: factors.like(vector) * vector, diagonal)
        return Operator(
            lambda vector: layout.as_vector(self.apply(layout.as_array(vector))), diagonal
        )

    def apply(self, array: np.ndarray) -> np.ndarray:
        """The form's matrix times an array of nodal values."""
        parts = self._products.parts(array)
        for rule, expansion in self._pointwise.items():
            parts += _apply_at_points(rule, expansion, array)
        return reduce(np.add, parts) if parts else np.zeros_like(array)

    def diagonal(self, shape: tuple[int, ...]) -> np.ndarray:
        """The diagonal of the form's matrix, as an array of the `shape` that this rank holds."""
        diagonal = self._products.diagonal(shape)
        for rule, expansion in self._pointwise.items():
            for (test, trial), weighted in expansion.items():
                if test.component == trial.component:
                    batches = [factors.double for factors in weighted]
                    diagonal[test.component] += _diagonal_at_points(rule, test, trial, batches)
        return diagonal


def _product(
    cache: MatrixCache,
    width: int,
    rule: TensorRule,
    test: Slot,
    trial: Slot,
    varying: int,
    summand: np.ndarray,
) -> Product:
    """∫ summand × test × trial as a Kronecker product; only one axis is `varying`."""
    size = summand[np.abs(summand).argmax()]
    matrices = []
    mixing = np.zeros((width, width))
    mixing[test.component, trial.component] = size
    for axis in range(len(rule.axes)):
        factor = summand / size if axis == varying else np.ones(1)
        scale, matrix = cache.integral(rule, axis, test, trial, factor)
        mixing *= scale
        matrices.append(matrix)
    return tuple(matrices), mixing


def _apply_at_points(rule: TensorRule, expansion: Factors, array: np.ndarray) -> list[np.ndarray]:
    """Arrays that sum to a form times the array, from its weighted factors at the rule's points."""
    values = AtPoints(rule, array)
    sums = AtNodes(rule)
    for k, batch in enumerate(rule.batches):
        # What multiplies each derivative of the test function.
        fluxes: dict[int, np.ndarray] = {}
        for (test, trial), weighted in expansion.items():
            source = values(batch, trial.derivative)
            if test.derivative not in fluxes:
                fluxes[test.derivative] = np.zeros_like(source)
            flux = weighted[k].like(array) * source[trial.component]
            fluxes[test.derivative][test.component] += flux
        for derivative, summed in fluxes.items():
            sums.add(derivative, summed)
    return sums.parts()


def _diagonal_at_points(
    rule: TensorRule, test: Slot, trial: Slot, weighted: Sequence[np.ndarray]
) -> np.ndarray:
    """Σ weighted × test × trial over the points, with each node's function in both slots.

    `weighted` is given batch by batch, and the result is [x, y, z].
    """
    pairs = zip(rule.matrices(test.derivative), rule.matrices(trial.derivative), strict=True)
    first, *rest = (AxisMatrix((a.dense * b.dense).T) for a, b in pairs)
    planes = np.concatenate([along_rest(rest, batch[None]) for batch in weighted], axis=1)
    [summed] = along_x(rule.comm, [first], planes)
    return summed[0]


def _mean(rule: TensorRule, batches: Sequence[Any]) -> float:
    """The mean of a factor over the whole box. Collective, unless the factor is a number."""
    if np.ndim(batches[0]) == 0:
        return batches[0]
    integral = sum(map(rule.integral, batches, rule.batches))
    return total(rule.comm, integral) / np.prod([axis.weights.sum() for axis in rule.axes])
