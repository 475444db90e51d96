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
from gpfem.spaces.integrands import Slot
from gpfem.spaces.tensor.products import AxisMatrix, along_rest, along_x
from gpfem.spaces.tensor.rules import AtNodes, AtPoints, TensorRule

type Factors = Mapping[tuple[Slot, ...], Sequence[Any]]
"""Each factor of an expansion, batch by batch."""

_ROUND_OFF = 1e-13
# By this much a value may be smaller than the terms that it was summed from.
_CANCELLATION = 1e3


class Matrices:
    """The distinct matrices of the Kronecker products, each kept once up to a factor."""

    def __init__(self) -> None:
        self._known: list[tuple[np.ndarray, AxisMatrix]] = []
        self._integrals: dict[tuple, tuple[float, AxisMatrix]] = {}

    def integral(
        self, rule: TensorRule, axis: int, test: Slot, trial: Slot, factor: np.ndarray
    ) -> tuple[float, AxisMatrix]:
        slopes = int(test.derivative == axis + 1), int(trial.derivative == axis + 1)
        key = rule, axis, slopes, factor.tobytes()
        if key not in self._integrals:
            self._integrals[key] = self.multiple(rule.axes[axis].matrix(*slopes, factor))
        return self._integrals[key]

    def multiple(self, dense: np.ndarray) -> tuple[float, AxisMatrix]:
        size = dense.flat[np.abs(dense).argmax()] or 1.0
        probe = dense @ np.cos(np.arange(len(dense)) ** 2) / size
        allowed = _ROUND_OFF * np.abs(dense / size).sum(axis=1)
        for other, matrix in self._known:
            for sign in (1, -1) if len(other) == len(probe) else ():
                if (np.abs(sign * probe - other) <= allowed).all():
                    return sign * size, matrix
        self._known.append((probe, AxisMatrix(dense / size)))
        return size, self._known[-1][1]


class TensorOperator:
    def __init__(
        self, comm: MPI.Comm, width: int, factors: Mapping[TensorRule, Factors], matrices: Matrices
    ) -> None:
        self._comm, self._matrices = comm, matrices
        self._products: dict[tuple[AxisMatrix, ...], np.ndarray] = {}
        """With each, how it mixes the real components."""
        self._pointwise: dict[TensorRule, dict[tuple[Slot, ...], list[np.ndarray]]] = {}
        self.stiffness = np.zeros(width)
        """The constant factor of −Δ in each real component."""
        for rule, expansion in factors.items():
            for (test, trial), batches in expansion.items():
                if test[1:] == trial[1:] and test.derivative == 1:
                    self.stiffness[test.component] += batches[0]
                if (summands := _summands(rule, batches)) is None:
                    weighted = [
                        f * rule.weights(b) for f, b in zip(batches, rule.batches, strict=True)
                    ]
                    self._pointwise.setdefault(rule, {})[test, trial] = weighted
                for varying, summand in (summands or {}).items():
                    mixing, size = np.zeros((width, width)), summand[np.abs(summand).argmax()]
                    parts = [
                        summand / size if k == varying else np.ones(1)
                        for k in range(len(rule.axes))
                    ]
                    found = [
                        matrices.integral(rule, k, test, trial, f) for k, f in enumerate(parts)
                    ]
                    mixing[test.component, trial.component] = size * np.prod([s for s, _ in found])
                    self._add(tuple(matrix for _, matrix in found), mixing)
        while self._merge_two():
            pass

    def _add(self, product: tuple[AxisMatrix, ...], mixing: np.ndarray) -> None:
        self._products[product] = self._products.get(product, 0) + mixing

    def _merge_two(self) -> bool:
        """Products that differ along one axis only, and mix alike, are one product."""
        products = list(self._products.items())
        for k, (first, a) in enumerate(products):
            for second, b in products[:k]:
                differing = [axis for axis, m in enumerate(first) if m is not second[axis]]
                ratio = np.vdot(a, b) / (np.vdot(a, a) or 1)
                if len(differing) == 1 and (np.abs(b - ratio * a) <= _ROUND_OFF * np.abs(b)).all():
                    [axis] = differing
                    size, merged = self._matrices.multiple(
                        first[axis].dense + ratio * second[axis].dense
                    )
                    del self._products[first], self._products[second]
                    self._add((*first[:axis], merged, *first[axis + 1 :]), size * a)
                    return True
        return False

    def apply(self, array: np.ndarray) -> np.ndarray:
        firsts = list(dict.fromkeys(product[0] for product in self._products))
        begun = dict(zip(firsts, along_x(self._comm, firsts, array), strict=True)) if firsts else {}
        by_last: dict[tuple[AxisMatrix, ...], np.ndarray] = {}
        for product, mixing in self._products.items():
            part, last = begun[product[0]], product[1:][-1:]
            part = product[1].along(2, part) if len(product) == 3 else part
            part = (mixing @ part.reshape(len(part), -1)).reshape(part.shape)
            by_last[last] = np.add(by_last[last], part, out=part) if last in by_last else part
        parts = [
            last[0].along(array.ndim - 1, part) if last else part for last, part in by_last.items()
        ]
        for rule, expansion in self._pointwise.items():
            parts += self._at_points(rule, expansion, array)
        return reduce(np.add, parts) if parts else np.zeros_like(array)

    def _at_points(
        self, rule: TensorRule, expansion: Factors, array: np.ndarray
    ) -> list[np.ndarray]:
        values, sums = AtPoints(rule, array), AtNodes(rule)
        for k, batch in enumerate(rule.batches):
            fluxes: dict[int, np.ndarray] = {}
            for (test, trial), weighted in expansion.items():
                source = values(batch, trial.derivative)
                if test.derivative not in fluxes:
                    fluxes[test.derivative] = np.zeros_like(source)
                fluxes[test.derivative][test.component] += weighted[k] * source[trial.component]
            for derivative, flux in fluxes.items():
                sums.add(derivative, flux)
        return sums.parts()

    def diagonal(self, shape: tuple[int, ...]) -> np.ndarray:
        diagonal = np.zeros(shape)
        for (first, *rest), mixing in self._products.items():
            own = first.dense.diagonal()[even_share(self._comm, len(first.dense))]
            diagonal += reduce(
                np.multiply.outer, [mixing.diagonal(), own, *(m.dense.diagonal() for m in rest)]
            )
        for rule, expansion in self._pointwise.items():
            for (test, trial), weighted in expansion.items():
                if test.component == trial.component:
                    pairs = zip(
                        rule.matrices(test.derivative), rule.matrices(trial.derivative), strict=True
                    )
                    squares = [AxisMatrix((a.dense * b.dense).T) for a, b in pairs]
                    planes = np.concatenate(
                        [along_rest(squares[1:], part[None]) for part in weighted], 1
                    )
                    diagonal[test.component] += along_x(self._comm, squares[:1], planes)[0][0]
        return diagonal


def _summands(rule: TensorRule, batches: Sequence[Any]) -> dict[int, np.ndarray] | None:
    """The factor as a sum of functions of one axis each, if it is one; none of them is zero."""
    comm, ranges = rule.comm, [range(rule.shape[0])[batch] for batch in rule.batches]
    if np.ndim(batches[0]) == 0:
        return {0: np.full(1, batches[0])} if batches[0] else {}
    full = [
        np.broadcast_to(f, (len(r), *rule.shape[1:])) for f, r in zip(batches, ranges, strict=True)
    ]
    pivot, lines = _lines_through_a_low_point(comm, full)
    largest = max(np.abs(line).max() for line in lines)
    for part, batch in zip(full, rule.batches, strict=True):
        spread = [rule.spread(k, line, batch) for k, line in enumerate(lines)]
        # Beside a high wall, what is round-off there is the whole trap here.
        size = np.minimum(largest, _CANCELLATION * sum(map(np.abs, spread), abs(pivot)))
        if is_misfit := (np.abs(part - sum(spread)) > _ROUND_OFF * size).any():
            break
    if anywhere(comm, is_misfit):
        return None
    return {k: line for k, line in enumerate(lines) if np.abs(line).max() > _ROUND_OFF * abs(pivot)}


def _lines_through_a_low_point(
    comm: MPI.Comm, batches: Sequence[np.ndarray]
) -> tuple[float, list[np.ndarray]]:
    """The value there, and the values along each axis; but for x, less the value there."""

    def along_x_at(place: Sequence[Any]) -> np.ndarray:
        return joined(comm, np.concatenate([part[:, *place] for part in batches]))

    planes = [plane for part in batches for plane in part]
    middle = [count // 2 for count in batches[0].shape[1:]]
    own = np.abs(along_x_at(middle)).argmin() - offset(comm, len(planes))
    plane = total(comm, planes[own] if 0 <= own < len(planes) else np.zeros(batches[0].shape[1:]))
    place = np.unravel_index(np.abs(plane).argmin(), np.shape(plane))
    pivot = np.asarray(plane)[place]
    across = [plane[*place[:k], :, *place[k + 1 :]] - pivot for k in range(len(place))]
    return float(pivot), [along_x_at(place), *across]
