"""A state: each rank's part of a complex finite-element function.

It holds the arrays of a DOLFINx function rather than the function itself, since each of those takes
MPI communicators, and a journal or a sweep keeps states by the hundred.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpfem.linalg.mpi import joined, largest, offset, total
from gpfem.meshing.elements import distance_outside, tabulate
from gpfem.meshing.location import evaluate
from gpfem.meshing.mesh import ALL, Mesh, Selection
from gpfem.problem.field import PointFunction
from gpfem.spaces.basis import make_basis
from gpfem.spaces.quadrature import Quadrature


@dataclass(frozen=True, eq=False)
class State:
    """A row of `dofs` indexes the last axis of `values` in the order of `lagrange(cell, degree)`.

    An axis before that counts components, and leads in all results too. `component` drops it.
    Members are local unless they say otherwise.
    """

    mesh: Mesh
    degree: int
    dofs: np.ndarray
    values: np.ndarray

    def component(self, index: int) -> "State":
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
        """About how many all ranks hold. Collective."""
        return int(total(self.mesh.comm, self.values.shape[-1]))

    def on_cells(
        self, reference: np.ndarray, cells: Selection = ALL, derivative: int = 0
    ) -> np.ndarray:
        """Values at the same reference points in each cell, as [cell, point].

        A `derivative` k + 1 is along axis k of the reference cell.
        """
        basis, local = (
            make_basis(self.mesh.cell, self.degree, reference),
            self.values[..., self.dofs[cells]],
        )
        flat = local.reshape(-1, local.shape[-1])
        values = np.empty((len(flat), len(reference)), dtype=complex)
        values.real, values.imag = (
            basis.evaluate(part.copy(), derivative) for part in (flat.real, flat.imag)
        )
        return values.reshape(*local.shape[:-1], len(reference))

    def density_on_cells(self, reference: np.ndarray, cells: Selection = ALL) -> np.ndarray:
        """Of all components together."""
        values = self.on_cells(reference, cells)
        squares = values.real**2 + values.imag**2
        return squares.sum(axis=0) if self.values.ndim > 1 else squares

    def gradient_on_cells(self, reference: np.ndarray, cells: Selection = ALL) -> np.ndarray:
        """Gradients at the same reference points in each cell, as [cell, point, axis]."""
        inverses, axes = self.mesh.inverse_jacobians(reference, cells), range(self.mesh.dimension)
        along = [self.on_cells(reference, cells, k + 1) for k in axes]
        return np.stack([sum(along[k] * inverses[..., k, axis] for k in axes) for axis in axes], -1)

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

        Zero continues the function past the wall; with `overhang`, the wall's cells reach a little.
        """

        def in_cells(cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
            basis = tabulate(self.mesh.cell, self.degree, reference)[0]
            if not overhang:
                basis = basis * (distance_outside(self.mesh.cell, reference) < 1e-9)[:, None]
            return np.einsum("pi,...pi->p...", basis, self.values[..., self.dofs[cells]])

        values = evaluate(self.mesh, in_cells, points).T
        return np.where(np.isnan(values), outside, values)

    def part(self, cells: np.ndarray) -> "State":
        return replace(self, mesh=self.mesh.part(cells), dofs=self.dofs[cells])

    def occupied(self, fraction: float) -> "State":
        """On the cells where the amplitude reaches that part of its peak at a node. Collective."""
        return self.part((self.amplitudes >= fraction * self.peak)[self.dofs].any(axis=1))

    def within(self, window: np.ndarray) -> "State":
        """On the cells that may reach into a box, given as [axis, lower or upper]."""
        keep = np.ones(len(self.mesh), dtype=bool)
        for x, (lower, upper) in zip(self.mesh.points.T, window, strict=True):
            nodes = x[self.mesh.nodes.T]
            low, high = nodes.min(axis=0), nodes.max(axis=0)
            bulge = 0.1 * (high - low) if self.mesh.order > 1 else 0
            keep &= (low - bulge <= upper) & (high + bulge >= lower)
        return self.part(keep)

    def gathered(self) -> "State":
        """The whole state, on every rank. Collective, and for small states only."""
        comm = self.mesh.comm
        if comm.size == 1:
            return self
        dofs = joined(comm, self.dofs + offset(comm, self.values.shape[-1]))
        return State(self.mesh.gathered(), self.degree, dofs, joined(comm, self.values.T).T)
