"""From a `Mesh` to DOLFINx's distributed mesh and back. All collective."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from gpfem.errors import InputError
from gpfem.linalg.mpi import anywhere, same_ranks
from gpfem.meshing.elements import lagrange, vector_lagrange
from gpfem.meshing.mesh import Mesh

# With fewer cells a rank, a graph partitioner may leave some rank with none.
_FEWEST_TO_PARTITION = 8
_CELLS_AT_A_SIDE = 2


class DolfinxMesh(NamedTuple):
    """A `Mesh` as DOLFINx holds it: the same cells on each rank, in another order."""

    mesh: dolfinx.mesh.Mesh
    cells: np.ndarray
    """DOLFINx's local index of the cell in each row of the `Mesh`."""


def compiled_object(wrapper: Any) -> Any:
    """The C++ object behind one of DOLFINx's, by the only private name of its that gpfem uses.

    A partitioner must return one, a mesh and a form without a kernel must be given some, and
    DOLFINx 0.11 has no public way to them.
    """
    return wrapper._cpp_object


def to_dolfinx(mesh: Mesh) -> DolfinxMesh:
    """The DOLFINx mesh with the same cells on each rank. It is made once, and kept in the mesh."""
    if "dolfinx" not in mesh.cache:
        created = _create(mesh, np.full(len(mesh), mesh.comm.rank))
        mesh.cache["dolfinx"] = DolfinxMesh(
            created, np.argsort(created.topology.original_cell_index)
        )
    return mesh.cache["dolfinx"]


def partitioned(mesh: Mesh) -> Mesh:
    """The same mesh, shared out anew by DOLFINx's graph partitioner."""
    comm = mesh.comm
    if comm.size == 1:
        return mesh
    if mesh.count >= _FEWEST_TO_PARTITION * comm.size:
        shared = from_dolfinx(_create(mesh, None), comm)
        if not anywhere(comm, len(shared) == 0):
            return shared
    # Too few cells for the partitioner, so deal them out evenly and in order.
    numbers = mesh.first + np.arange(len(mesh))
    return from_dolfinx(_create(mesh, numbers * comm.size // mesh.count), comm)


def scattered(whole: Mesh | None, comm: MPI.Comm) -> Mesh:
    """This rank's part of a mesh that rank 0 alone holds; the other ranks pass None."""
    blank = comm.bcast(None if whole is None else whole.part(slice(0)))
    return partitioned(replace(blank if whole is None else whole, comm=comm))


def adopt(mesh: dolfinx.mesh.Mesh, comm: MPI.Comm) -> Mesh:
    """The `Mesh` of a caller's DOLFINx mesh, which is checked, and keeps its distribution."""
    if mesh.geometry.dim != mesh.topology.dim or mesh.geometry.x.dtype != np.float64:
        raise InputError("domain: the mesh must be of double precision and fill its space")
    if not same_ranks(mesh.comm, comm):
        raise InputError("domain: the mesh is on another communicator than the solve")
    return from_dolfinx(mesh, comm)


def from_dolfinx(mesh: dolfinx.mesh.Mesh, comm: MPI.Comm) -> Mesh:
    """The `Mesh` of the cells that this rank owns in a DOLFINx mesh, in the same order."""
    geometry, dimension = mesh.geometry, mesh.topology.dim
    cell, order = mesh.topology.cell_name(), geometry.cmaps[0].degree
    nodes = geometry.dofmaps[0][: mesh.topology.index_map(dimension).size_local]
    points = geometry.x[:, :dimension].copy()
    if order > 2:
        # The caller's nodes may be equispaced, so move them to the Gauss–Lobatto points.
        own_element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        points[nodes] = (
            own_element.tabulate(0, lagrange(cell, order).points)[0, ..., 0] @ points[nodes]
        )
    labels = geometry.index_map().local_to_global(np.arange(len(points), dtype=np.int32))
    own = Mesh(cell, points, nodes, order, None, comm, labels).part()
    # uniform_refine puts a plane mesh into three dimensions, where forms would not fit it.
    if geometry.dim == dimension:
        own.cache["dolfinx"] = DolfinxMesh(mesh, np.arange(len(nodes)))
    return own


def raised(straight: Mesh, order: int) -> Mesh:
    """The same straight cells with the nodes of a higher order, shared between neighbours."""
    mesh, cells = to_dolfinx(straight)
    dofmap = dolfinx.fem.functionspace(mesh, vector_lagrange(straight.cell, order, 1)).dofmap
    count = dofmap.index_map.size_local + dofmap.index_map.num_ghosts
    labels = dofmap.index_map.local_to_global(np.arange(count, dtype=np.int32))
    points, nodes = np.empty((count, straight.dimension)), dofmap.list[cells]
    points[nodes] = straight.positions(lagrange(straight.cell, order).points)
    return Mesh(straight.cell, points, nodes, order, None, straight.comm, labels).part()


def _create(mesh: Mesh, destinations: np.ndarray | None) -> dolfinx.mesh.Mesh:
    """A new DOLFINx mesh with cell k on rank `destinations[k]`, or else where DOLFINx puts it."""
    element = vector_lagrange(mesh.cell, mesh.order, mesh.dimension)
    geometry = dolfinx.fem.coordinate_element(element.basix_element)
    nodes = mesh.numbering.numbers[mesh.nodes].astype(np.int64).ravel()
    points = np.ascontiguousarray(mesh.points[mesh.numbering.owned])
    # `dolfinx.mesh.create_mesh` passes the cells as a matrix. Its binding then first tries each row
    # as the cells of one type, which takes twice as long as making the mesh.
    created = dolfinx.cpp.mesh.create_mesh(
        mesh.comm,
        [nodes],
        [compiled_object(geometry)],
        points,
        _partitioner(destinations) if mesh.comm.size > 1 else None,
        _CELLS_AT_A_SIDE,
    )
    return dolfinx.mesh.Mesh(created, ufl.Mesh(element))


def _partitioner(destinations: np.ndarray | None) -> Callable[..., Any]:
    if destinations is None:
        return dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.none, _CELLS_AT_A_SIDE)
    ranks = dolfinx.graph.adjacencylist(destinations.astype(np.int32)[:, None])
    return lambda *_: compiled_object(ranks)
