"""A complex Lagrange space with zero values on the wall."""

from collections.abc import Sequence
from functools import cached_property

import dolfinx
import numpy as np
from petsc4py import PETSc

from gpfem.errors import InputError
from gpfem.fem.parallel import on_each, total
from gpfem.fem.partition import Partition
from gpfem.meshing.elements import lagrange, vector_lagrange
from gpfem.meshing.field import Field
from gpfem.problem.spec import PointFunction


def times_i(vector: np.ndarray) -> np.ndarray:
    """The vector times i. Not collective."""
    return (1j * vector.view(complex)).view(float)


class Space:
    """Numbers the unknowns off the wall, and converts between vectors, Functions and Fields."""

    def __init__(self, partition: Partition, degree: int) -> None:
        self.partition, self.degree = partition, degree
        self.cells, self.comm = partition.cells, partition.comm
        element = vector_lagrange(self.cells.cell, degree, 2)
        self.functions = dolfinx.fem.functionspace(partition.mesh, element)
        self._nodes = self.functions.dofmap.index_map
        self.cell_nodes = self.functions.dofmap.list[: len(partition.rows)]

        off_wall = np.ones(self._nodes.size_local + self._nodes.num_ghosts, dtype=bool)
        facet = self.cells.dimension - 1
        off_wall[dolfinx.fem.locate_dofs_topological(self.functions, facet, partition.wall)] = False
        self._free = np.flatnonzero(off_wall[: self._nodes.size_local])
        counts = self.comm.allgather(len(self._free))
        self.size, self.unknowns = 2 * len(self._free), 2 * sum(counts)
        if self.unknowns == 0:
            raise InputError("discretization: every node lies on the wall; use more cells")

        numbers = dolfinx.la.vector(self._nodes)
        numbers.array[:] = -1
        numbers.array[self._free] = sum(counts[: self.comm.rank]) + np.arange(len(self._free))
        numbers.scatter_forward()
        self.numbers = numbers.array.astype(PETSc.IntType)
        """The global number of each local node, or −1 on the wall."""

    def dot(self, v: np.ndarray, w: np.ndarray) -> float:
        """The Euclidean product; one factor should be an assembled linear form."""
        return float(total(self.comm, v @ w))

    def dots(self, rows: Sequence[np.ndarray] | np.ndarray, w: np.ndarray) -> np.ndarray:
        """`dot` of each row with w."""
        return total(self.comm, np.array([row @ w for row in rows]))

    def function(self, vector: np.ndarray | None = None) -> dolfinx.fem.Function:
        """A new Function, zero by default."""
        function = dolfinx.fem.Function(self.functions)
        if vector is not None:
            self.assign(function, vector)
        return function

    def assign(self, function: dolfinx.fem.Function, vector: np.ndarray) -> None:
        function.x.array.view(complex)[self._free] = vector.view(complex)
        function.x.scatter_forward()

    def collect(self, contributions: dolfinx.la.Vector) -> np.ndarray:
        """The vector of an assembled linear form."""
        contributions.scatter_reverse(dolfinx.la.InsertMode.add)
        return contributions.array.view(complex)[self._free].view(float)

    def new_contributions(self) -> dolfinx.la.Vector:
        """Storage for `collect`."""
        return dolfinx.la.vector(self._nodes, 2)

    def on_cells(self, vector: np.ndarray) -> np.ndarray:
        """A vector's values as [component, cell, node of the cell]."""
        self.assign(self._scratch, vector)
        return self._scratch.x.array[self._cell_entries]

    def sum_cells(self, local: np.ndarray) -> np.ndarray:
        """The transpose of `on_cells`."""
        sums = self._scratch.x
        sums.array[:] = np.bincount(self._cell_entries.ravel(), local.ravel(), len(sums.array))
        vector = self.collect(sums)
        sums.array[:] = 0
        return vector

    @cached_property
    def _scratch(self) -> dolfinx.fem.Function:
        return self.function()

    @cached_property
    def _cell_entries(self) -> np.ndarray:
        return 2 * self.cell_nodes + np.arange(2)[:, None, None]

    def at_unknowns(self, per_cell: np.ndarray) -> np.ndarray:
        """From values as [cell, node of the cell, ...] pick one for each unknown. Local."""
        return per_cell[self.first_cells]

    @cached_property
    def first_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """For each of this rank's nodes off the wall, a cell that has it and its place there."""
        places = np.zeros(len(self.numbers), dtype=np.int64)
        places[self.cell_nodes.ravel()] = np.arange(self.cell_nodes.size)
        return np.divmod(places[self._free], self.cell_nodes.shape[1])

    @cached_property
    def points(self) -> np.ndarray:
        """Where this rank's unknowns lie."""
        reference = lagrange(self.cells.cell, self.degree).points
        return self.at_unknowns(self.cells.positions(reference, self.partition.rows))

    def interpolate(self, function: PointFunction) -> np.ndarray:
        values = on_each(self.comm, lambda: function(self.points))
        return np.ascontiguousarray(values, dtype=complex).view(float)

    def receive(self, field: Field) -> np.ndarray:
        """Interpolate a field from any mesh; exactly, if this space contains it."""
        if not field.mesh.same_as(self.cells):
            return self.interpolate(field.at)
        reference = lagrange(self.cells.cell, self.degree).points
        if field.degree == self.degree:
            per_cell = field.values[field.dofs[self.partition.rows]]
        else:
            per_cell = field.on_cells(reference, self.partition.rows)
        return self.at_unknowns(per_cell).view(float)

    def field(self, vector: np.ndarray) -> Field:
        """The whole function, on every rank."""
        owned = np.zeros(self._nodes.size_local, dtype=complex)
        owned[self._free] = vector.view(complex)
        values = np.concatenate(self.comm.allgather(owned)) if self.comm.size > 1 else owned
        return Field(self.cells, self.degree, self._all_cell_nodes, values)

    @cached_property
    def _all_cell_nodes(self) -> np.ndarray:
        numbers = self._nodes.local_to_global(np.arange(len(self.numbers), dtype=np.int32))
        return self.partition.gather(numbers.astype(np.int32)[self.cell_nodes])

    def new_matrix(self, kind: str) -> PETSc.Mat:
        """An empty matrix, which drops what is added to the wall's rows and columns.

        Kind "sbaij" holds the upper half in 2×2 blocks and fills fastest; multigrid needs "aij".
        """
        matrix = PETSc.Mat().create(self.comm)
        matrix.setSizes([(self.size, self.unknowns)] * 2, bsize=2)
        matrix.setType(kind)
        if kind == "aij":
            matrix.setPreallocationNNZ([np.repeat(2 * n, 2) for n in self._row_lengths])
        else:
            matrix.setPreallocationNNZ(self._row_lengths)
            matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        numbering = PETSc.LGMap().create(self.numbers, bsize=2, comm=self.comm)
        matrix.setLGMap(numbering, numbering)
        return matrix

    @cached_property
    def _row_lengths(self) -> list[np.ndarray]:
        """How many owned and how many foreign nodes each node is coupled to, at most."""
        # A form without a kernel has the pattern of any cell integral, and needs no compiler.
        cells = np.arange(len(self.cell_nodes), dtype=np.int32)
        blank = dolfinx.fem.form_cpp_class(np.float64)(
            [self.functions._cpp_object] * 2,
            {dolfinx.fem.IntegralType.cell: [(0, 0, cells, np.array([], dtype=np.int8))]},
            [],
            [],
            False,
            [],
            mesh=self.partition.mesh._cpp_object,
        )
        pattern = dolfinx.fem.create_sparsity_pattern(dolfinx.fem.Form(blank))
        pattern.finalize()
        columns, starts = pattern.graph
        foreign = np.diff(
            np.searchsorted(np.flatnonzero(columns >= self._nodes.size_local), starts)
        )
        owned = np.minimum(np.diff(starts) - foreign, self.size // 2)
        foreign = np.minimum(foreign, (self.unknowns - self.size) // 2)
        return [n[self._free].astype(PETSc.IntType) for n in (owned, foreign)]
