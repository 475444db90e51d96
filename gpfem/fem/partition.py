"""A mesh shared among the ranks, tied row by row to its arrays."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import dolfinx
import numpy as np

from gpfem.errors import InputError
from gpfem.meshing.cells import Cells
from gpfem.meshing.elements import lagrange, vector_lagrange


@dataclass(frozen=True, eq=False)
class Partition:
    """This rank's cell c of `mesh` is row `rows[c]` of `cells`. Ghost cells have no row."""

    cells: Cells
    mesh: dolfinx.mesh.Mesh
    rows: np.ndarray
    comm: MPI.Comm

    @cached_property
    def wall(self) -> np.ndarray:
        """The facets on the boundary."""
        topology = self.mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        if topology.dim > 1:
            return dolfinx.mesh.exterior_facet_indices(topology)
        # On a line DOLFINx takes a vertex between two ranks for an end, so count its cells here.
        is_end = np.bincount(self.cells.vertices.ravel())[self.cells.vertices[self.rows]] == 1
        vertices = topology.connectivity(1, 0).array.reshape(-1, 2)[: len(self.rows)]
        return np.sort(vertices[is_end])

    def gather(self, per_cell: np.ndarray) -> np.ndarray:
        """An array with a row for each of this rank's cells, joined in the order of `cells`."""
        whole = np.empty((len(self.cells), *per_cell.shape[1:]), dtype=per_cell.dtype)
        for rows, part in self.comm.allgather((self.rows, per_cell)):
            whole[rows] = part
        return whole


def distribute(cells: Cells, comm: MPI.Comm) -> Partition:
    """Share out a mesh by recursive coordinate bisection."""
    if comm.size == 1:
        return Partition(cells, cells.serial, cells.serial.topology.original_cell_index, comm)
    if len(cells) < comm.size:
        raise InputError(
            f"discretization.cells: {len(cells)} cells cannot be shared by {comm.size} ranks; "
            "use more cells or fewer ranks"
        )
    shares = _bisect(cells.points[cells.vertices].mean(axis=1), np.arange(len(cells)), comm.size)
    mine = shares[comm.rank]
    stay = dolfinx.graph.adjacencylist(np.full((len(mine), 1), comm.rank, dtype=np.int32))
    mesh = dolfinx.mesh.create_mesh(
        comm,
        cells.nodes[mine],
        vector_lagrange(cells.cell, cells.order, cells.dimension),
        np.array_split(cells.points, comm.size)[comm.rank],
        partitioner=lambda *_: stay._cpp_object,
    )
    return Partition(cells, mesh, np.concatenate(shares)[mesh.topology.original_cell_index], comm)


def _bisect(centres: np.ndarray, rows: np.ndarray, parts: int) -> list[np.ndarray]:
    if parts == 1:
        return [rows]
    axis = np.argmax(np.ptp(centres[rows], axis=0).round(9))
    ordered = rows[np.argsort(centres[rows, axis], kind="stable")]
    lower = parts // 2
    cut = len(rows) * lower // parts
    return _bisect(centres, ordered[:cut], lower) + _bisect(centres, ordered[cut:], parts - lower)


def adopt(mesh: dolfinx.mesh.Mesh, comm: MPI.Comm) -> Partition:
    """Describe a caller's mesh, which keeps its own distribution."""
    geometry, dimension = mesh.geometry, mesh.topology.dim
    if geometry.dim != dimension or geometry.x.dtype != np.float64:
        raise InputError("domain: the mesh must be of double precision and fill its space")
    if MPI.Comm.Compare(mesh.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("domain: the mesh is on another communicator than the solve")
    cell, order = mesh.topology.cell_name(), geometry.cmaps[0].degree
    first, last = mesh.topology.index_map(dimension).local_range
    local = geometry.dofmaps[0][: last - first]
    # The caller's nodes may be equispaced, so move them to the Gauss–Lobatto points.
    own_element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    basis = own_element.tabulate(0, lagrange(cell, order).points)[0, :, :, 0]
    positions = geometry.x[local][..., :dimension]
    if order > 2:
        positions = basis @ positions
    numbers = geometry.index_map().local_to_global(local.ravel()).reshape(local.shape)
    nodes = np.concatenate(comm.allgather(numbers))
    points = np.empty((geometry.index_map().size_global, dimension))
    points[nodes] = np.concatenate(comm.allgather(positions))
    return Partition(Cells(cell, points, nodes, order), mesh, np.arange(first, last), comm)
