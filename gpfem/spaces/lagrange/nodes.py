"""The nodes of a Lagrange element on a distributed mesh, and their places in vectors."""

from functools import cached_property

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
    """Each node carries `width` real numbers. The wall and periodic images are in no vector."""

    def __init__(self, mesh: Mesh, degree: int, width: int) -> None:
        self.mesh, self.degree, self.width, comm = mesh, degree, width, mesh.comm
        self.dolfinx_mesh, self.dolfinx_cells = to_dolfinx(mesh)
        self.functions = dolfinx.fem.functionspace(
            self.dolfinx_mesh, vector_lagrange(mesh.cell, degree, width)
        )
        self._layout = self.functions.dofmap.index_map
        self.of_cells = self.functions.dofmap.list[self.dolfinx_cells]

        marks = dolfinx.la.vector(self._layout)
        marks.array[self._left_out()] = 1
        marks.scatter_reverse(dolfinx.la.InsertMode.add)
        self.free = np.flatnonzero(marks.array[: self._layout.size_local] == 0)
        self._images = (
            Images(mesh, self.free, self._points_of(self.free)) if mesh.periodic else None
        )
        if self._images:
            self.free = np.setdiff1d(self.free, self._images.nodes)
        self.size = width * len(self.free)
        self.unknowns = int(total(comm, self.size))
        if self.unknowns == 0:
            raise InputError("discretization: every node lies on the wall; use more cells")

        marks.array[:] = -1
        marks.array[self.free] = offset(comm, len(self.free)) + np.arange(len(self.free))
        self._share(marks)
        self.numbers = marks.array.astype(PETSc.IntType)
        """The global number of each local node, or −1 on the wall."""

    def _left_out(self) -> np.ndarray:
        sides = enumerate(lagrange(self.mesh.cell, self.degree).entity_closure_dofs[-2])
        return np.concatenate(
            [self.of_cells[self.mesh.wall[:, side]][:, places].ravel() for side, places in sides]
        )

    def new_storage(self) -> dolfinx.la.Vector:
        """For all local nodes, those of the wall and of other ranks included."""
        return dolfinx.la.vector(self._layout, self.width)

    def spread(self, vector: np.ndarray, storage: dolfinx.la.Vector) -> None:
        self._by_node(storage.array)[self.free] = self._by_node(vector)
        self._share(storage)

    def _share(self, storage: dolfinx.la.Vector) -> None:
        if self._images:
            self._images.copy_masters(storage)
        storage.scatter_forward()

    def collect(self, storage: dolfinx.la.Vector) -> np.ndarray:
        """The transpose of `spread`."""
        storage.scatter_reverse(dolfinx.la.InsertMode.add)
        if self._images:
            self._images.add_to_masters(storage)
        return self._by_node(storage.array)[self.free].view(float)

    def _by_node(self, array: np.ndarray) -> np.ndarray:
        # As one item a node, rows are gathered several times faster.
        return array.view(f"V{8 * self.width}")

    def on_cells(self, vector: np.ndarray) -> np.ndarray:
        """A vector's values as [real component, cell, node of the cell]."""
        self.spread(vector, self._scratch)
        return self._scratch.array[self._entries]

    def sum_cells(self, local: np.ndarray) -> np.ndarray:
        """The transpose of `on_cells`."""
        sums = self._scratch
        sums.array[:] = np.bincount(self._entries.ravel(), local.ravel(), len(sums.array))
        vector = self.collect(sums)
        sums.array[:] = 0
        return vector

    @cached_property
    def _scratch(self) -> dolfinx.la.Vector:
        return self.new_storage()

    @cached_property
    def _entries(self) -> np.ndarray:
        return self.width * self.of_cells + np.arange(self.width)[:, None, None]

    @cached_property
    def homes(self) -> tuple[np.ndarray, np.ndarray]:
        """For each node of a vector, a cell that has it and its place there."""
        return self._homes_of(self.free)

    def _homes_of(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = np.zeros(self._layout.size_local + self._layout.num_ghosts, dtype=np.int64)
        places[self.of_cells.ravel()] = np.arange(self.of_cells.size)
        return np.divmod(places[nodes], self.of_cells.shape[1])

    @cached_property
    def points(self) -> np.ndarray:
        """Where the nodes of a vector lie."""
        return self._points_of(self.free)

    def _points_of(self, nodes: np.ndarray) -> np.ndarray:
        return self.mesh.positions(lagrange(self.mesh.cell, self.degree).points)[
            self._homes_of(nodes)
        ]

    def new_matrix(self, kind: str, scope: Vectors) -> PETSc.Mat:
        """An empty matrix, which drops what is added to the wall's rows and columns.

        Kind "sbaij" holds the upper half in blocks and fills fastest; multigrid needs "aij".
        """
        matrix, width = scope.keep(PETSc.Mat().create(self.mesh.comm)), self.width
        matrix.setSizes([(self.size, self.unknowns)] * 2, bsize=width)
        matrix.setType(kind)
        if kind == "aij":
            matrix.setPreallocationNNZ([np.repeat(width * n, width) for n in self._row_lengths])
        else:
            matrix.setPreallocationNNZ(self._row_lengths)
            matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        # A rank without rows would otherwise differ in this, and fall out of step in the assembly.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        numbering = scope.keep(PETSc.LGMap().create(self.numbers, width, self.mesh.comm))
        matrix.setLGMap(numbering, numbering)
        return matrix

    @cached_property
    def _row_lengths(self) -> list[np.ndarray]:
        """How many owned and how many foreign nodes each node is coupled to, at most."""
        if self._images:
            return self._row_bounds(self.of_cells.shape[1])
        # A form without a kernel has the pattern of any cell integral, and needs no compiler.
        cells = np.arange(len(self.mesh), dtype=np.int32)
        blank = dolfinx.fem.form_cpp_class(np.float64)(
            [compiled_object(self.functions)] * 2,
            {dolfinx.fem.IntegralType.cell: [(0, 0, cells, np.array([], dtype=np.int8))]},
            [],
            [],
            False,
            [],
            mesh=compiled_object(self.dolfinx_mesh),
        )
        pattern = dolfinx.fem.create_sparsity_pattern(dolfinx.fem.Form(blank))
        pattern.finalize()
        columns, starts = pattern.graph
        foreign = np.flatnonzero(columns >= self._layout.size_local)
        foreign = np.diff(np.searchsorted(foreign, starts))
        owned = np.minimum(np.diff(starts) - foreign, self.size // self.width)
        foreign = np.minimum(foreign, (self.unknowns - self.size) // self.width)
        return [n[self.free].astype(PETSc.IntType) for n in (owned, foreign)]

    def _row_bounds(self, per_cell: int) -> list[np.ndarray]:
        most = per_cell * self.sum_cells(np.ones(self._entries.shape))[:: self.width]
        limits = self.size // self.width, (self.unknowns - self.size) // self.width
        return [np.minimum(most, limit).astype(PETSc.IntType) for limit in limits]


class SideNodes(Nodes):
    """Only those on the cells' sides have a place. They come first in each cell."""

    @property
    def per_cell(self) -> int:
        return self.of_cells.shape[1] - len(
            lagrange(self.mesh.cell, self.degree).entity_dofs[-1][0]
        )

    def _left_out(self) -> np.ndarray:
        return np.append(super()._left_out(), self.of_cells[:, self.per_cell :])

    @cached_property
    def _row_lengths(self) -> list[np.ndarray]:
        return self._row_bounds(self.per_cell)
