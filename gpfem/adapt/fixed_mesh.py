"""The mesh that the user fixed by `discretization.cells`."""

from math import prod

from mpi4py import MPI

import numpy as np

from gpfem.adapt.capacity import Capacity
from gpfem.adapt.layouts import GridLayout, Layout, RoundLayout, SkeletonLayout
from gpfem.adapt.region import Region
from gpfem.meshing.mesh import Mesh
from gpfem.meshing.skeleton import Skeleton
from gpfem.problem.spec import Round


def fixed_layout(region: Region, capacity: Capacity, comm: MPI.Comm) -> Layout:
    """The layout with the cells and degree asked for; `InputError` if too large. Collective."""
    problem = region.problem
    counts = problem.discretization.cells
    degree = problem.discretization.degree
    assert counts is not None and degree is not None
    if region.mesh is not None:
        return _subdivided(region.mesh, counts[0], degree, capacity)

    cell = problem.discretization.cell
    assert cell is not None
    if isinstance(problem.domain, Round):
        layout = RoundLayout(problem.domain, cell, degree, counts, comm)
        capacity.require(layout.unknowns, cell, degree)
        return layout
    nodes_off_the_wall = prod(degree * count - 1 for count in counts)
    capacity.require(2 * nodes_off_the_wall, cell, degree)
    lines = [
        np.linspace(low, high, count + 1)
        for (low, high), count in zip(region.bounds, counts, strict=True)
    ]
    return GridLayout(cell, degree, lines, list(region.bounds), comm, problem.periodic)


def _subdivided(mesh: Mesh, parts: int, degree: int, capacity: Capacity) -> SkeletonLayout:
    """A given mesh with every edge cut into so many `parts`, which is a power of 2."""
    skeleton = Skeleton.of(mesh)
    unknowns = SkeletonLayout(skeleton, degree).unknowns * parts**mesh.dimension
    capacity.require(unknowns, mesh.cell, degree)
    halvings = parts.bit_length() - 1
    for _ in range(halvings):
        skeleton = skeleton.refined()
    return SkeletonLayout(skeleton, degree)
