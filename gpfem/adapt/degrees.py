"""Choosing the degree of the elements, where the user has not. Collective."""

import numpy as np

from gpfem.adapt.fitted_mesh import SEARCH_FINENESS, cell_sizes
from gpfem.adapt.layouts import SkeletonLayout
from gpfem.adapt.region import Region
from gpfem.linalg.mpi import quantile
from gpfem.meshing.elements import CUBE
from gpfem.meshing.mesh import Mesh
from gpfem.meshing.skeleton import Skeleton
from gpfem.problem.spec import Round

# A higher degree needs fewer unknowns for a smooth state, and makes each of them cost more.
CUBE_DEGREE = 8
"""The degree on a box's grid, where operators act axis by axis and a high degree costs least."""
# By dimension, the degree on curved cubes, which have no such short cut.
_CURVED_DEGREE = {1: 8, 2: 8, 3: 5}
# By dimension, the degree on simplices. They are refined locally, which a lower degree makes cheap.
_SIMPLEX_DEGREE = {1: 6, 2: 6, 3: 4}
# By dimension, the degree beside a curved jump, where the state is not smooth enough for more.
_DEGREE_AT_JUMPS = {2: 4, 3: 3}
# By dimension, the degree of a search on elements, which pays for each of its many starts.
_SEARCH_DEGREE = {1: 8, 2: 8, 3: 4}

# A given mesh that is fine already gets a lower degree, but keeps so many nodes a radian of the
# cloud's fastest wave.
_AMPLE_FINENESS = 2.5
# It keeps this degree too, since below it refinement gains too slowly.
_LOWEST_DEGREE = 3
# Up to so many unknowns a solve is quick anyway, and the degree is not lowered.
_CHEAP_UNKNOWNS = 40_000


def best_degree(region: Region) -> int:
    """The degree with which to meet an accuracy on this domain."""
    problem = region.problem
    dimension = problem.dimension
    if region.mesh is not None:
        return _degree_on_given_mesh(region.mesh, region.cloud.wavenumber)
    if region.has_curved_jumps:
        return _DEGREE_AT_JUMPS[dimension]
    if problem.discretization.cell not in (None, CUBE[dimension]):
        return _SIMPLEX_DEGREE[dimension]
    if isinstance(problem.domain, Round):
        return _CURVED_DEGREE[dimension]
    return CUBE_DEGREE


def search_degree(region: Region) -> int:
    """The degree with which to try starts. On a given mesh, the least that is fine enough."""
    dimension = region.problem.dimension
    if region.mesh is None:
        return _SEARCH_DEGREE[dimension]
    needed = np.ceil(SEARCH_FINENESS * region.cloud.wavenumber * _median_size(region.mesh))
    return int(np.clip(needed, 1, _SIMPLEX_DEGREE[dimension]))


def _degree_on_given_mesh(mesh: Mesh, wavenumber: float) -> int:
    """The usual degree of simplices, or a lower one if the mesh is both large and fine already."""
    enough = max(_LOWEST_DEGREE, _AMPLE_FINENESS * wavenumber * _median_size(mesh))
    degree = _SIMPLEX_DEGREE[mesh.dimension]
    while degree > enough and SkeletonLayout(Skeleton(mesh), degree).unknowns > _CHEAP_UNKNOWNS:
        degree -= 1
    return degree


def _median_size(mesh: Mesh) -> float:
    """The median width of the cells of all ranks."""
    return quantile(mesh.comm, cell_sizes(mesh), 0.5)
