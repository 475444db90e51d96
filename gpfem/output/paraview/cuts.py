"""How finely to cut a state's cells for a viewer that knows only straight, linear ones."""

from math import ceil, factorial

import numpy as np

from gpfem.linalg.mpi import total
from gpfem.meshing.elements import SIMPLEX
from gpfem.meshing.mesh import determinants
from gpfem.meshing.subdivision import cuts_for_points, lattice
from gpfem.spaces.quadrature import Quadrature
from gpfem.spaces.state import State

MASS_TOLERANCE = 5e-4
MAX_POINTS = 1_500_000
_SMOOTH_POINTS = 300_000


def smooth_cuts(state: State) -> int:
    """One cut for each degree, and up to three while the file stays small."""
    needed = max(state.degree, state.mesh.order)
    if needed == 1:
        return 1
    return min(3 * needed, max(needed, cuts_for_points(state.mesh, _SMOOTH_POINTS)))


def mass_preserving_cuts(state: State, most_points: int | None = None) -> tuple[int, float]:
    """Cuts at which the linear density integrates to the state's mass, and a factor for it.

    The factor is 1, unless `most_points`, by default `MAX_POINTS`, stops
    the cutting short of `MASS_TOLERANCE`.
    """
    most = cuts_for_points(state.mesh, most_points or MAX_POINTS)
    cuts = smooth_cuts(state) if most_points is None else min(smooth_cuts(state), most)
    state = state.occupied(1e-4)
    mesh = state.mesh
    rule = Quadrature(mesh, 2 * state.degree + (0 if mesh.affine else mesh.dimension * mesh.order))
    exact = total(mesh.comm, state.weighted_masses(rule, np.ones((len(mesh), 1))).sum())
    while True:
        linear = total(mesh.comm, _linear_mass(state, cuts))
        if abs(linear - exact) <= MASS_TOLERANCE * exact:
            return cuts, 1.0
        if cuts >= most:
            return cuts, float(exact / linear)
        # The error falls like 1/cuts².
        cuts = min(most, ceil(cuts * np.sqrt(abs(linear / exact - 1) / MASS_TOLERANCE)))


def _linear_mass(state: State, cuts: int) -> float:
    """This rank's part, as VTK takes it: over simplices, of the mean density at their corners."""
    mesh = state.mesh
    points, simplices = lattice(mesh.cell, cuts, SIMPLEX[mesh.dimension])
    shares = np.bincount(simplices.ravel())
    # In an affine cell all small simplices have one volume.
    measured = simplices[:1] if mesh.affine else simplices
    # Each point is mapped once, though it is a corner of many simplices.
    mapped, places = np.unique(measured, return_inverse=True)
    mass = 0.0
    for block in mesh.blocks(max(len(points), measured.size)):
        density = state.density_on_cells(points, block)
        sums = density @ shares[:, None] if mesh.affine else density[:, simplices].sum(axis=2)
        corners = mesh.positions(points[mapped], block)[:, places]
        mass += (sums * np.abs(determinants(corners[:, :, 1:] - corners[:, :, :1]))).sum()
    return mass / factorial(mesh.dimension + 1)
