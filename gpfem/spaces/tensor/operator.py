"""A bilinear form on a tensor grid.

A factor that is a sum of functions of one coordinate each, as a harmonic trap is, gives Kronecker
products of small matrices, and needs no quadrature points again. Any other is kept at the points.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

from mpi4py import MPI

import numpy as np

from gpfem.linalg.mpi import anywhere, even_share, joined, offset, total
from gpfem.linalg.precision import BothPrecisions
from gpfem.spaces.integrands import Slot
from gpfem.spaces.space import Operator
from gpfem.spaces.tensor.layout import TensorLayout
from gpfem.spaces.tensor.products import AxisMatrix, along_rest, along_x
from gpfem.spaces.tensor.rules import AtNodes, AtPoints, TensorRule

type Factors = Mapping[tuple[Slot, ...], Sequence[Any]]
"""For each pair of a test and a trial slot, its factor on each batch of points."""

# Relative differences below this, some hundreds of the machine's ε, are taken for round-off.
_ROUND_OFF = 1e-13
# By this much a value may be smaller than the terms that it was summed from. With less, round-off
# makes a separable factor look otherwise; with more, a true departure from a sum is overlooked.
_CANCELLATION = 1e3


class MatrixCache:
    """The matrices of the Kronecker products, each kept once up to a factor. Not collective.

    Equal matrices are then the same object, by which an operator tells which products it can merge.
    """

    def __init__(self) -> None:
        self._known: list[tuple[np.ndarray, AxisMatrix]] = []
        self._integrals: dict[tuple, tuple[float, AxisMatrix]] = {}

    def integral(
        self, rule: TensorRule, axis: int, test: Slot, trial: Slot, factor: np.ndarray
    ) -> tuple[float, AxisMatrix]:
        """The matrix of ∫ factor × test × trial along one axis, as a number times a kept matrix."""
        test_order = 1 if test.derivative == axis + 1 else 0
        trial_order = 1 if trial.derivative == axis + 1 else 0
        key = rule.axes[axis], test_order, trial_order, factor.tobytes()
        if key not in self._integrals:
            dense = rule.axes[axis].matrix(test_order, trial_order, factor)
            self._integrals[key] = self.as_multiple(dense)
        return self._integrals[key]

    def as_multiple(self, dense: np.ndarray) -> tuple[float, AxisMatrix]:
        """A number and a kept matrix whose product is `dense`. A new matrix is kept from now on."""
        sizes = np.abs(dense)
        size = dense.flat[sizes.argmax()]
        if size == 0:
            size = 1.0
        # Matrices are compared by their products with one vector that has no pattern.
        fingerprint = dense @ np.cos(np.arange(len(dense)) ** 2) / size
        allowed = _ROUND_OFF * sizes.sum(axis=1) / abs(size)
        for other, matrix in self._known:
            if len(other) != len(fingerprint):
                continue
            # Round-off decides which of two opposite entries is the largest.
            for sign in (1, -1):
                if (np.abs(sign * fingerprint - other) <= allowed).all():
                    return sign * size, matrix
        matrix = AxisMatrix(dense / size)
        self._known.append((fingerprint, matrix))
        return size, matrix


class TensorOperator:
    """A bilinear form that acts on arrays [real component, x, y, z] of `width` real components.

    It is a sum of Kronecker products, and of terms whose factors are kept at the quadrature points.
    """

    def __init__(
        self, comm: MPI.Comm, width: int, factors: Mapping[TensorRule, Factors], cache: MatrixCache
    ) -> None:
        self._comm = comm
        self._width = width
        self._cache = cache
        self._products: dict[tuple[AxisMatrix, ...], np.ndarray] = {}
        """For each Kronecker product, the matrix by which it mixes the real components."""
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
                summands = _summands(rule, batches)
                if summands is None:
                    self._add_pointwise(rule, test, trial, batches)
                else:
                    for axis, summand in summands.items():
                        self._add_summand(rule, test, trial, axis, summand)
        while self._merge_two():
            pass

    def _add_pointwise(
        self, rule: TensorRule, test: Slot, trial: Slot, batches: Sequence[Any]
    ) -> None:
        """Add ∫ factor × test × trial, for a factor that is given on each batch of points."""
        self._pointwise.setdefault(rule, {})[test, trial] = [
            BothPrecisions(factor * rule.weights(batch))
            for factor, batch in zip(batches, rule.batches, strict=True)
        ]

    def _add_summand(
        self, rule: TensorRule, test: Slot, trial: Slot, varying: int, summand: np.ndarray
    ) -> None:
        """Add ∫ summand × test × trial as a Kronecker product; only one axis is `varying`."""
        size = summand[np.abs(summand).argmax()]
        scales = []
        product = []
        for axis in range(len(rule.axes)):
            factor = summand / size if axis == varying else np.ones(1)
            scale, matrix = self._cache.integral(rule, axis, test, trial, factor)
            scales.append(scale)
            product.append(matrix)
        mixing = np.zeros((self._width, self._width))
        mixing[test.component, trial.component] = size * np.prod(scales)
        self._add_product(tuple(product), mixing)

    def _add_product(self, product: tuple[AxisMatrix, ...], mixing: np.ndarray) -> None:
        self._products[product] = self._products.get(product, 0) + mixing

    def _merge_two(self) -> bool:
        """Replace some A ⊗ B + A ⊗ C by A ⊗ (B + C), and return whether there was such a pair.

        The two products must differ along one axis only, and mix the components in proportion.
        """
        products = list(self._products.items())
        for k, (first, mixing) in enumerate(products):
            for second, other_mixing in products[:k]:
                differing = [axis for axis, m in enumerate(first) if m is not second[axis]]
                ratio = _ratio(other_mixing, mixing)
                if len(differing) != 1 or ratio is None:
                    continue
                [axis] = differing
                summed = first[axis].dense + ratio * second[axis].dense
                size, merged = self._cache.as_multiple(summed)
                del self._products[first], self._products[second]
                self._add_product((*first[:axis], merged, *first[axis + 1 :]), size * mixing)
                return True
        return False

    def on_vectors(self, layout: TensorLayout) -> Operator:
        """The same operator, for vectors instead of arrays."""

        def diagonal() -> np.ndarray:
            return layout.as_vector(self.diagonal(layout.array_shape))

        if self._is_diagonal():
            factors = BothPrecisions(diagonal())
            return Operator(lambda vector: factors.like(vector) * vector, diagonal)
        return Operator(
            lambda vector: layout.as_vector(self.apply(layout.as_array(vector))), diagonal
        )

    def _is_diagonal(self) -> bool:
        """Whether it only scales each unknown, as the mass matrix of a collocation grid does."""
        return not self._pointwise and all(
            all(matrix.is_diagonal for matrix in product)
            and np.array_equal(mixing, np.diag(mixing.diagonal()))
            for product, mixing in self._products.items()
        )

    def apply(self, array: np.ndarray) -> np.ndarray:
        """The form's matrix times an array of nodal values."""
        parts = self._apply_products(array)
        for rule, expansion in self._pointwise.items():
            parts += _apply_at_points(rule, expansion, array)
        return reduce(np.add, parts) if parts else np.zeros_like(array)

    def _apply_products(self, array: np.ndarray) -> list[np.ndarray]:
        """Arrays that sum to all the Kronecker products times the array.

        A matrix along the first or the last axis is applied once, however many products share it.
        """
        if not self._products:
            return []
        dimension = array.ndim - 1
        firsts = list(dict.fromkeys(product[0] for product in self._products))
        after_x = dict(zip(firsts, along_x(self._comm, firsts, array), strict=True))
        before_last: dict[AxisMatrix | None, np.ndarray] = {}
        for product, mixing in self._products.items():
            part = after_x[product[0]]
            if dimension == 3:
                part = product[1].along(2, part)
            part = _mixed(mixing, part)
            last = product[-1] if dimension > 1 else None
            if last in before_last:
                part += before_last[last]
            before_last[last] = part
        return [
            part if last is None else last.along(dimension, part)
            for last, part in before_last.items()
        ]

    def diagonal(self, shape: tuple[int, ...]) -> np.ndarray:
        """The diagonal of the form's matrix, as an array of the `shape` that this rank holds."""
        diagonal = np.zeros(shape)
        for (first, *rest), mixing in self._products.items():
            own = first.dense.diagonal()[even_share(self._comm, len(first.dense))]
            others = [matrix.dense.diagonal() for matrix in rest]
            diagonal += reduce(np.multiply.outer, [mixing.diagonal(), own, *others])
        for rule, expansion in self._pointwise.items():
            for (test, trial), weighted in expansion.items():
                if test.component == trial.component:
                    batches = [factors.double for factors in weighted]
                    diagonal[test.component] += _diagonal_at_points(rule, test, trial, batches)
        return diagonal


def _mixed(mixing: np.ndarray, array: np.ndarray) -> np.ndarray:
    """A new array, whose real components are combinations of those of `array`."""
    mixed = np.empty_like(array)
    # Nearly every row has one entry, and BLAS is slow on so flat a product.
    for row, target in zip(mixing.tolist(), mixed, strict=True):
        entries = [(factor, part) for factor, part in zip(row, array, strict=True) if factor]
        factor, part = entries[0] if entries else (0.0, array[0])
        np.multiply(factor, part, out=target)
        for factor, part in entries[1:]:
            target += factor * part
    return mixed


def _ratio(multiple: np.ndarray, base: np.ndarray) -> float | None:
    """The number r with multiple = r × base to round-off, or None if there is none."""
    square = np.vdot(base, base)
    ratio = np.vdot(base, multiple) / square if square else 0.0
    if (np.abs(multiple - ratio * base) <= _ROUND_OFF * np.abs(multiple)).all():
        return ratio
    return None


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


def _summands(rule: TensorRule, batches: Sequence[Any]) -> dict[int, np.ndarray] | None:
    """A factor as f(x) + g(y) + h(z), or None if it is no such sum.

    The factor is given on each batch of the rule. The result has, by axis, the values of each
    function that is not zero. A constant counts as a function of x, with a single value.
    """
    if np.ndim(batches[0]) == 0:
        constant = batches[0]
        return {0: np.full(1, constant)} if constant != 0 else {}
    full = []
    for factor, batch in zip(batches, rule.batches, strict=True):
        height = len(range(rule.shape[0])[batch])
        full.append(np.broadcast_to(factor, (height, *rule.shape[1:])))
    pivot, lines = _lines_through_a_low_point(rule.comm, full)
    if anywhere(rule.comm, not _is_sum_of_lines(rule, full, pivot, lines)):
        return None
    return {k: line for k, line in enumerate(lines) if np.abs(line).max() > _ROUND_OFF * abs(pivot)}


def _is_sum_of_lines(
    rule: TensorRule, batches: Sequence[np.ndarray], pivot: float, lines: Sequence[np.ndarray]
) -> bool:
    """Whether this rank's batches of a factor equal the sum of one line for each axis.

    The lines pass through a point where the factor has the value `pivot`. Not collective.
    """
    largest = max(np.abs(line).max() for line in lines)
    for values, batch in zip(batches, rule.batches, strict=True):
        terms = [rule.spread(axis, line, batch) for axis, line in enumerate(lines)]
        # Judge each point by its own terms: the round-off of a high wall would hide the whole trap.
        local_size = sum((np.abs(term) for term in terms), abs(pivot))
        allowed = _ROUND_OFF * np.minimum(largest, _CANCELLATION * local_size)
        if (np.abs(values - sum(terms)) > allowed).any():
            return False
    return True


def _lines_through_a_low_point(
    comm: MPI.Comm, batches: Sequence[np.ndarray]
) -> tuple[float, list[np.ndarray]]:
    """A factor's value at a point where it is small, and its values along each axis through there.

    That value is subtracted from the lines along y and z, so that the lines of a factor
    f(x) + g(y) + h(z) sum to it. At a high point the subtraction would lose the small values.
    """

    def line_along_x(place: Sequence[Any]) -> np.ndarray:
        return joined(comm, np.concatenate([batch[:, *place] for batch in batches]))

    # Take the plane where the middle line is lowest, from the rank that holds it.
    planes = [plane for batch in batches for plane in batch]
    plane_shape = batches[0].shape[1:]
    middle = [count // 2 for count in plane_shape]
    lowest = np.abs(line_along_x(middle)).argmin() - offset(comm, len(planes))
    is_mine = 0 <= lowest < len(planes)
    plane = total(comm, planes[lowest] if is_mine else np.zeros(plane_shape))

    place = np.unravel_index(np.abs(plane).argmin(), plane_shape)
    pivot = np.asarray(plane)[place]  # In 1D a plane is a number.
    across = [plane[*place[:k], :, *place[k + 1 :]] - pivot for k in range(len(place))]
    return float(pivot), [line_along_x(place), *across]
