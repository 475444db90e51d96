"""The nodes of a Lagrange element on a distributed mesh, and their places in vectors."""

from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
from petsc4py import PETSc

from gpfem.errors import InputError
from gpfem.linalg.mpi import offset, total
from gpfem.linalg.vectors import Vectors
from gpfem.meshing.distribution import compiled_object, to_dolfinx
from gpfem.meshing.elements import lagrange, vector_lagrange
from gpfem.meshing.mesh import Mesh
from gpfem.spaces.lagrange.images import Images


class Nodes:
    """The Lagrange nodes of some degree on a mesh, each of which carries `width` real numbers.

    A vector holds the free nodes: those that this rank owns, but for the wall and periodic images.
    A storage is a DOLFINx vector of all local nodes, owned or ghosts.
    """

    of_cells: np.ndarray
    """The local nodes of each cell, as [cell, node of the cell]."""
    free: np.ndarray
    """The local nodes that a vector holds, in its order."""
    numbers: np.ndarray
    """The global number of each local node: −1 on the wall, and for an image its master's."""

    def __init__(self, mesh: Mesh, degree: int, width: int) -> None:
        self.mesh = mesh
        self.degree = degree
        self.width = width
        self.dolfinx_mesh, self.dolfinx_cells = to_dolfinx(mesh)
        element = vector_lagrange(mesh.cell, degree, width)
        self.functions = dolfinx.fem.functionspace(self.dolfinx_mesh, element)
        self._index_map = self.functions.dofmap.index_map
        self.of_cells = self.functions.dofmap.list[self.dolfinx_cells]

        self.free = self._owned_except(self._left_out())
        self._images: Images | None = None
        if mesh.periodic:
            self._images = Images(mesh, self.free, self._points_of(self.free))
            self.free = np.setdiff1d(self.free, self._images.nodes)
        self.size = width * len(self.free)
        self.unknowns = int(total(mesh.comm, self.size))
        if self.unknowns == 0:
            raise InputError("discretization: every node lies on the wall; use more cells")
        self.numbers = self._global_numbers()

    def _left_out(self) -> np.ndarray:
        """The local nodes that get no unknowns: those on this rank's sides of the wall."""
        # Basix lists entities by dimension, so the cell's sides are the last but one.
        on_each_side = lagrange(self.mesh.cell, self.degree).entity_closure_dofs[-2]
        nodes = []
        for side, places in enumerate(on_each_side):
            nodes.append(self.of_cells[self.mesh.wall[:, side]][:, places].ravel())
        return np.concatenate(nodes)

    def _owned_except(self, left_out: np.ndarray) -> np.ndarray:
        """The nodes that this rank owns, but for those that any rank leaves out."""
        marks = dolfinx.la.vector(self._index_map)
        marks.array[left_out] = 1
        marks.scatter_reverse(dolfinx.la.InsertMode.add)
        return np.flatnonzero(marks.array[: self._index_map.size_local] == 0)

    def _global_numbers(self) -> np.ndarray:
        """Each local node's number among all ranks' free nodes, or −1 on the wall. Collective.

        A ghost has its owner's number, and a periodic image its master's.
        """
        numbers = dolfinx.la.vector(self._index_map)
        numbers.array[:] = -1
        first = offset(self.mesh.comm, len(self.free))
        numbers.array[self.free] = first + np.arange(len(self.free))
        self._update_copies(numbers)
        return numbers.array.astype(PETSc.IntType)

    def new_storage(self) -> dolfinx.la.Vector:
        """A zero DOLFINx vector for all local nodes, those of the wall and the ghosts included."""
        return dolfinx.la.vector(self._index_map, self.width)

    def spread(self, vector: np.ndarray, storage: dolfinx.la.Vector) -> None:
        """Copy a vector into a storage, with its ghosts and images. The wall is left as it is."""
        self._by_node(storage.array)[self.free] = self._by_node(vector)
        self._update_copies(storage)

    def _update_copies(self, storage: dolfinx.la.Vector) -> None:
        """Give the periodic images and the ghosts the values of their free nodes."""
        if self._images:
            self._images.copy_masters(storage)
        storage.scatter_forward()

    def collect(self, storage: dolfinx.la.Vector) -> np.ndarray:
        """The vector of an assembled storage: ghosts and images are added to their free nodes."""
        storage.scatter_reverse(dolfinx.la.InsertMode.add)
        if self._images:
            self._images.add_to_masters(storage)
        return self._by_node(storage.array)[self.free].view(float)

    def _by_node(self, array: np.ndarray) -> np.ndarray:
        """A view with one opaque item for each node, which NumPy gathers faster than rows."""
        return array.view(f"V{array.itemsize * self.width}")

    def on_cells(self, vector: np.ndarray) -> np.ndarray:
        """A vector's values as [real component, cell, node of the cell]."""
        self.spread(vector, self._scratch)
        return self._scratch.array[self._entries]

    def sum_cells(self, local: np.ndarray) -> np.ndarray:
        """The vector that is assembled from values [real component, cell, node of the cell]."""
        sums = self._scratch
        sums.array[:] = np.bincount(self._entries.ravel(), local.ravel(), len(sums.array))
        vector = self.collect(sums)
        sums.array[:] = 0  # `on_cells` counts on zeros on the wall.
        return vector

    @cached_property
    def _scratch(self) -> dolfinx.la.Vector:
        return self.new_storage()

    @cached_property
    def _entries(self) -> np.ndarray:
        """The index in a storage of each [real component, cell, node of the cell]."""
        return self.width * self.of_cells + np.arange(self.width)[:, None, None]

    @cached_property
    def places_in_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """For each node of a vector, a cell that has it, and which of that cell's nodes it is."""
        return self._find_in_cells(self.free)

    def _find_in_cells(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of some local nodes, a row and a column of `of_cells` in which it stands."""
        places = np.zeros(self._index_map.size_local + self._index_map.num_ghosts, dtype=np.int64)
        places[self.of_cells.ravel()] = np.arange(self.of_cells.size)
        return np.divmod(places[nodes], self.of_cells.shape[1])

    @cached_property
    def points(self) -> np.ndarray:
        """The coordinates of the nodes of a vector, as [node, axis]."""
        return self._points_of(self.free)

    def _points_of(self, nodes: np.ndarray) -> np.ndarray:
        """The coordinates of some local nodes, as [node, axis]."""
        by_cell = self.mesh.positions(lagrange(self.mesh.cell, self.degree).points)
        return by_cell[self._find_in_cells(nodes)]

    def new_matrix(self, kind: str, scope: Vectors) -> PETSc.Mat:
        """An empty matrix, which drops what is added to the wall's rows and columns.

        Kind "sbaij" holds the upper half in blocks and fills fastest; multigrid needs "aij".
        """
        width = self.width
        matrix = scope.keep(PETSc.Mat().create(self.mesh.comm))
        matrix.setSizes([(self.size, self.unknowns)] * 2, bsize=width)
        matrix.setType(kind)
        owned, upper, foreign = self._row_lengths
        if kind == "aij":
            matrix.setPreallocationNNZ([np.repeat(width * n, width) for n in (owned, foreign)])
        else:
            matrix.setPreallocationNNZ([upper, foreign])
            matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        # A rank without rows would otherwise differ in this, and fall out of step in the assembly.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        numbering = scope.keep(PETSc.LGMap().create(self.numbers, width, self.mesh.comm))
        matrix.setLGMap(numbering, numbering)
        return matrix

    @cached_property
    def _row_lengths(self) -> list[np.ndarray]:
        """The most nodes that each free node is coupled to.

        The three counts are of those on this rank, those of them from itself on, and the others'.
        """
        if self._images:
            # DOLFINx's pattern knows nothing of the couplings across the ends.
            return self._row_bounds(self.of_cells.shape[1])
        pattern = self._sparsity_pattern()
        columns, starts = pattern.graph
        ghost_entries = np.flatnonzero(columns >= self._index_map.size_local)
        foreign = np.diff(np.searchsorted(ghost_entries, starts))
        owned = np.diff(starts) - foreign
        rows = np.repeat(np.arange(len(owned), dtype=columns.dtype), np.diff(starts))
        lower = np.diff(np.searchsorted(np.flatnonzero(columns < rows), starts))
        return self._capped(owned[self.free], (owned - lower)[self.free], foreign[self.free])

    def _sparsity_pattern(self) -> Any:
        """DOLFINx's pattern of any bilinear cell integral on these nodes."""
        # A form without a kernel has that pattern too, and needs no compiler.
        cells = np.arange(len(self.mesh), dtype=np.int32)
        blank = dolfinx.fem.form_cpp_class(np.float64)(
            [compiled_object(self.functions)] * 2,
            {dolfinx.fem.IntegralType.cell: [(0, 0, cells, np.array([], dtype=np.int8))]},
            [],  # No coefficients.
            [],  # No constants.
            False,  # No permutations of facets.
            [],  # No maps to other meshes.
            mesh=compiled_object(self.dolfinx_mesh),
        )
        pattern = dolfinx.fem.create_sparsity_pattern(dolfinx.fem.Form(blank))
        pattern.finalize()
        return pattern

    def _row_bounds(self, per_cell: int) -> list[np.ndarray]:
        """Generous row lengths: each cell round a node couples it to `per_cell` nodes."""
        numbers = self.numbers[self.of_cells[:, :per_cell]]

        def summed(counts: np.ndarray | int) -> np.ndarray:
            local = np.zeros(self._entries.shape)
            local[0, :, :per_cell] = counts
            return self.sum_cells(local)[:: self.width]

        whole = summed(per_cell)
        upper = summed((numbers[:, None, :] >= numbers[:, :, None]).sum(axis=2))
        return self._capped(whole, upper, whole)

    def _capped(
        self, owned: np.ndarray, upper: np.ndarray, foreign: np.ndarray
    ) -> list[np.ndarray]:
        """Row lengths as PETSc takes them: no more than this rank and the others have nodes."""
        own_nodes = len(self.free)
        other_nodes = self.unknowns // self.width - own_nodes
        return [
            np.minimum(owned, own_nodes).astype(PETSc.IntType),
            np.minimum(upper, own_nodes).astype(PETSc.IntType),
            np.minimum(foreign, other_nodes).astype(PETSc.IntType),
        ]


class SideNodes(Nodes):
    """Nodes of which only those on the cells' sides are free, as in a Schur complement."""

    @property
    def per_cell(self) -> int:
        """The number of nodes on one cell's sides. They come before its inner nodes."""
        # Basix lists entities by dimension, so the cell's interior is the last.
        inner = lagrange(self.mesh.cell, self.degree).entity_dofs[-1][0]
        return self.of_cells.shape[1] - len(inner)

    def _left_out(self) -> np.ndarray:
        """The local nodes that get no unknowns: those on the wall, and those inside cells."""
        return np.append(super()._left_out(), self.of_cells[:, self.per_cell :])

    @cached_property
    def _row_lengths(self) -> list[np.ndarray]:
        return self._row_bounds(self.per_cell)
