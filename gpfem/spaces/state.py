"""A state: each rank's part of a complex finite-element function.

It holds the arrays of a DOLFINx function rather than the function itself, since each of those takes
MPI communicators, and a journal or a sweep keeps states by the hundred.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpfem.linalg.mpi import joined, largest, offset, total
from gpfem.meshing.elements import SIMPLEX, distance_outside, tabulate, tensor_indices
from gpfem.meshing.location import evaluate
from gpfem.meshing.mesh import ALL, Mesh, Selection
from gpfem.problem.field import PointFunction
from gpfem.spaces.basis import make_basis
from gpfem.spaces.quadrature import Quadrature

# A point this far outside the reference cell is still on its side, but for round-off.
_ON_THE_SIDE = 1e-9
# A curved cell is taken to reach beyond the box of its nodes by this part of the box's width.
_BULGE = 0.1

# From this degree on, a square or cube has too many functions to tabulate them at every point.
_LOWEST_FACTORED_DEGREE = 5


@dataclass(frozen=True, eq=False)
class State:
    """A complex Lagrange function of some `degree`, on this rank's cells of a mesh.

    `values` is [component, node], or [node] after `component`. Where it has the axis of components,
    that leads in all results too. Members are local unless they say otherwise.
    """

    mesh: Mesh
    degree: int
    dofs: np.ndarray
    """The nodes of each cell, in the order of `lagrange(cell, degree)`."""
    values: np.ndarray

    def component(self, index: int) -> "State":
        """One component alone, with no axis for components."""
        return replace(self, values=np.atleast_2d(self.values)[index])

    @cached_property
    def amplitudes(self) -> np.ndarray:
        """|u| at each node, all components together."""
        return np.linalg.norm(np.atleast_2d(self.values), axis=0)

    @cached_property
    def peak(self) -> float:
        """The largest amplitude at a node. Collective."""
        return float(largest(self.mesh.comm, self.amplitudes))

    @property
    def nodes(self) -> int:
        """The number of nodes, with a shared one counted on each of its ranks. Collective."""
        return int(total(self.mesh.comm, self.values.shape[-1]))

    def on_cells(
        self, reference: np.ndarray, cells: Selection = ALL, derivative: int = 0
    ) -> np.ndarray:
        """Values at the same reference points in each cell, as [cell, point].

        `derivative` is 0 for the values, and k + 1 for their derivative along reference axis k.
        """
        [parts] = self.parts_on_cells(reference, cells, [derivative])
        values = parts[0].astype(complex)
        if len(parts) > 1:
            values.imag = parts[1]
        return values

    def parts_on_cells(
        self, reference: np.ndarray, cells: Selection, derivatives: Iterable[int]
    ) -> list[np.ndarray]:
        """`on_cells` for each derivative, with the real and any imaginary part on a first axis."""
        basis = make_basis(self.mesh.cell, self.degree, reference)
        local = self.values.take(self.dofs[cells], axis=-1)
        # The basis is real, and BLAS needs each part contiguous.
        parts = np.array([local.real, local.imag] if local.imag.any() else [local.real])
        flat = parts.reshape(-1, parts.shape[-1])
        shape = *parts.shape[:-1], len(reference)
        return [basis.evaluate(flat, derivative).reshape(shape) for derivative in derivatives]

    def density_on_cells(self, reference: np.ndarray, cells: Selection = ALL) -> np.ndarray:
        """|u|² of all components together, at the same reference points in each cell."""
        [parts] = self.parts_on_cells(reference, cells, [0])
        squares = (parts**2).sum(axis=0)
        return squares.sum(axis=0) if self.values.ndim > 1 else squares

    def gradient_on_cells(self, reference: np.ndarray, cells: Selection = ALL) -> np.ndarray:
        """Gradients at the same reference points in each cell, as [cell, point, axis]."""
        axes = range(self.mesh.dimension)
        inverses = self.mesh.inverse_jacobians(reference, cells)
        along = [self.on_cells(reference, cells, k + 1) for k in axes]
        return np.stack([sum(along[k] * inverses[..., k, axis] for k in axes) for axis in axes], -1)

    def squared_slopes_on_cells(self, reference: np.ndarray, cells: Selection) -> np.ndarray:
        """|∂u/∂xₖ|² at the same reference points in each cell, as [axis k, ..., cell, point]."""
        axes = range(self.mesh.dimension)
        inverses = self.mesh.inverse_jacobians(reference, cells)
        along = self.parts_on_cells(reference, cells, [k + 1 for k in axes])
        squares = []
        for axis in axes:
            slopes = sum(along[k] * inverses[..., k, axis] for k in axes)
            squares.append(np.square(slopes).sum(axis=0))
        return np.array(squares)

    def weighted_masses(self, rule: Quadrature, weight: PointFunction | np.ndarray) -> np.ndarray:
        """∫ weight |u|² over each cell. The weight may be given as [cell, point of the rule]."""
        masses = np.zeros(len(self.mesh))
        for batch in rule.batches:
            factor = rule.sample(weight, batch) if callable(weight) else weight[batch]
            density = self.density_on_cells(rule.reference, batch)
            masses[batch] = np.vecdot(factor * density, rule.weights(batch))
        return masses

    def at(self, points: np.ndarray, outside: complex = 0, overhang: bool = True) -> np.ndarray:
        """Values at this rank's points, of shape (n, dimension), wherever they lie. Collective.

        Points beyond the mesh get the value `outside`. Those only just beyond it get the polynomial
        of the nearest cell if `overhang` is set, and otherwise zero.
        """

        def in_cells(cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
            if self.mesh.cell not in SIMPLEX.values() and self.degree >= _LOWEST_FACTORED_DEGREE:
                values = self._in_cubes(cells, reference)
            else:
                basis = tabulate(self.mesh.cell, self.degree, reference)[0]
                values = np.einsum("pi,...pi->p...", basis, self.values[..., self.dofs[cells]])
            if not overhang:
                values[distance_outside(self.mesh.cell, reference) >= _ON_THE_SIDE] = 0
            return values

        values = evaluate(self.mesh, in_cells, points).T
        return np.where(np.isnan(values), outside, values)

    def _in_cubes(self, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Values at one reference point in each cell, as [point, ...], summed axis by axis."""
        leading = self.values.shape[:-1]
        *firsts, last = (_along_interval(self.degree, x) for x in reference.T)
        if len(firsts) == 2:
            firsts = [(firsts[0][:, :, None] * firsts[1][:, None]).reshape(-1, last.shape[1] ** 2)]
        [first] = firsts
        by_factors = np.lexsort(tensor_indices(self.mesh.cell, self.degree)[::-1])
        values = np.empty((len(cells), *leading), self.values.dtype)
        order = np.argsort(cells, kind="stable")
        distinct, starts = np.unique(cells[order], return_index=True)
        for cell, own in zip(distinct, np.split(order, starts[1:]), strict=False):
            nodal = self.values[..., self.dofs[cell, by_factors]].T.reshape(first.shape[1], -1)
            lines = (first[own] @ nodal).reshape(len(own), -1, *leading)
            values[own] = np.einsum("pk,pk...->p...", last[own], lines)
        return values

    def part(self, cells: np.ndarray) -> "State":
        """The state on some of this rank's cells. It keeps the values of all nodes."""
        return replace(self, mesh=self.mesh.part(cells), dofs=self.dofs[cells])

    def occupied(self, fraction: float) -> "State":
        """The state on the cells where |u| reaches that part of its peak at a node. Collective."""
        is_high = self.amplitudes >= fraction * self.peak
        return self.part(is_high[self.dofs].any(axis=1))

    def within(self, window: np.ndarray) -> "State":
        """The state on the cells that may reach into a box, given as [axis, lower or upper]."""
        keep = np.ones(len(self.mesh), dtype=bool)
        for x, (lower, upper) in zip(self.mesh.points.T, window, strict=True):
            nodes = x[self.mesh.nodes.T]
            low, high = nodes.min(axis=0), nodes.max(axis=0)
            bulge = _BULGE * (high - low) if self.mesh.order > 1 else 0
            keep &= (low - bulge <= upper) & (high + bulge >= lower)
        return self.part(keep)

    def gathered(self) -> "State":
        """The whole state, on every rank. Collective, and for small states only."""
        comm = self.mesh.comm
        if comm.size == 1:
            return self
        dofs = joined(comm, self.dofs + offset(comm, self.values.shape[-1]))
        return State(self.mesh.gathered(), self.degree, dofs, joined(comm, self.values.T).T)


def _along_interval(degree: int, x: np.ndarray) -> np.ndarray:
    """The basis of an interval as [point, function]. The points of a grid repeat their x."""
    distinct, places = np.unique(x, return_inverse=True)
    return tabulate("interval", degree, distinct[:, None])[0][places]
