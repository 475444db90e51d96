"""How finely to cut a field's cells for a viewer that knows only straight, linear ones."""

from math import ceil, factorial

import basix
import numpy as np

from gpfem.meshing.elements import SIMPLEX
from gpfem.meshing.field import Field
from gpfem.meshing.parts import occupied
from gpfem.meshing.subdivision import blocks, cuts_for_points, determinants, lattice

MASS_TOLERANCE = 5e-4
MAX_POINTS = 1_500_000
_SMOOTH_POINTS = 300_000


def smooth_cuts(field: Field) -> int:
    """One cut for each degree, and up to three while the file stays small."""
    needed = max(field.degree, field.mesh.order)
    if needed == 1:
        return 1
    return min(3 * needed, max(needed, cuts_for_points(field.mesh, _SMOOTH_POINTS)))


def mass_preserving_cuts(field: Field) -> tuple[int, float]:
    """Cuts at which the linear density integrates to the field's mass, and a factor for it.

    The factor is 1, unless `MAX_POINTS` stops the cutting short of `MASS_TOLERANCE`.
    """
    cuts, most = smooth_cuts(field), cuts_for_points(field.mesh, MAX_POINTS)
    field = occupied(field, 1e-4)
    exact = _exact_mass(field)
    while True:
        linear = _linear_mass(field, cuts)
        if abs(linear - exact) <= MASS_TOLERANCE * exact:
            return cuts, 1.0
        if cuts >= most:
            return cuts, float(exact / linear)
        # The error falls like 1/cuts².
        cuts = min(most, ceil(cuts * np.sqrt(abs(linear / exact - 1) / MASS_TOLERANCE)))


def _exact_mass(field: Field) -> float:
    mesh = field.mesh
    degree = 2 * field.degree + (0 if mesh.affine else mesh.dimension * mesh.order)
    points, weights = basix.make_quadrature(basix.CellType[mesh.cell], degree)
    mass = 0.0
    for block in blocks(len(mesh), len(points)):
        volumes = np.abs(determinants(mesh.jacobians(points[:1] if mesh.affine else points, block)))
        mass += ((volumes * np.abs(field.on_cells(points, block)) ** 2) @ weights).sum()
    return mass


def _linear_mass(field: Field, cuts: int) -> float:
    """The integral as VTK takes it: over simplices, of the mean density at their corners."""
    mesh = field.mesh
    points, simplices = lattice(mesh.cell, cuts, SIMPLEX[mesh.dimension])
    shares = np.bincount(simplices.ravel())
    # In an affine cell all small simplices have one volume.
    measured = simplices[:1] if mesh.affine else simplices
    mass = 0.0
    for block in blocks(len(mesh), max(len(points), measured.size)):
        density = np.abs(field.on_cells(points, block)) ** 2
        sums = density @ shares[:, None] if mesh.affine else density[:, simplices].sum(axis=2)
        corners = mesh.positions(points[measured.ravel()], block)
        corners = corners.reshape(len(corners), *measured.shape, -1)
        mass += (sums * np.abs(determinants(corners[:, :, 1:] - corners[:, :, :1]))).sum()
    return mass / factorial(mesh.dimension + 1)
