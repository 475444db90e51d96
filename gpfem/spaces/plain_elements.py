"""Multiplying a carrier into its envelope, on a mesh that is fine enough for the product."""

from bisect import bisect_left
from dataclasses import replace
from math import prod, sqrt

import numpy as np
import scipy  # It loads its slow modules at their first use.

from gpfem.meshing.grid import grid
from gpfem.spaces.carrier import Carrier
from gpfem.spaces.sampling.on_cubes import OnCubes, basis_at, cut_line, gauss_rule
from gpfem.spaces.sampling.separable import AxisMap
from gpfem.spaces.state import State
from gpfem.spaces.tensor.lagrange import TensorLagrangeSpace

# The error of an interpolant is mostly of one degree more, and these Gauss points allow for two.
_SPARE_POINTS = 3


def multiplied(
    envelope: State, carrier: Carrier, tolerance: float, most_unknowns: int
) -> State | None:
    """carrier × envelope within an L² `tolerance`, or None if that takes too many real unknowns.

    The envelope lies on a grid of cubes. Its cells are cut evenly, so that its kinks stay on the
    sides of cells. Collective.
    """
    mesh, degree, components = envelope.mesh, envelope.degree, len(envelope.values)
    cubes = OnCubes(envelope, carrier)
    # The errors along different axes are all but orthogonal.
    allowed = tolerance / sqrt(mesh.dimension)
    lines = [axis.line for axis in cubes.axes]
    for axis, line in enumerate(lines):
        nodes = [degree * (len(one) - 1) - (k not in mesh.periodic) for k, one in enumerate(lines)]
        most_nodes = most_unknowns // (2 * components * prod(nodes[:axis] + nodes[axis + 1 :]))
        most_cuts = (most_nodes + (axis not in mesh.periodic)) // (degree * (len(line) - 1))
        cuts = _fewest_cuts(cubes, axis, allowed, most_cuts)
        if cuts is None:
            return None
        lines[axis] = cut_line(line, cuts)

    fine = grid(mesh.cell, lines, mesh.comm, periodic=mesh.periodic)
    with TensorLagrangeSpace(fine, degree, components) as space:
        vector = space.receive(envelope)
        by_node = vector.view(complex).reshape(-1, components)
        by_node *= carrier.at(space.points)[:, None]
        return space.state(vector)


def _fewest_cuts(cubes: OnCubes, axis: int, allowed: float, most: int) -> int | None:
    """The fewest cuts along an axis that keep its error `allowed`; None if the `most` do not."""

    def suffices(cuts: int) -> bool:
        return _interpolation_error(cubes, axis, cuts) <= allowed

    too_few = 0
    while too_few < most:
        trial = min(max(1, 2 * too_few), most)
        if suffices(trial):
            return bisect_left(range(trial), True, lo=too_few + 1, key=suffices)
        too_few = trial
    return None


def _interpolation_error(cubes: OnCubes, axis: int, cuts: int) -> float:
    """The L² error of interpolating u along one axis alone, on cells that are cut so often."""
    coarse = cubes.axes[axis]
    fine = replace(coarse, line=cut_line(coarse.line, cuts))
    exact = cubes.values(axis, fine.nodes).matrix
    at_nodes = exact(fine.nodes)

    def errors(x: np.ndarray) -> "scipy.sparse.csr_array":
        return scipy.sparse.csr_array(basis_at(fine, x) @ at_nodes - exact(x))

    points, weights = gauss_rule(fine.line, fine.degree + _SPARE_POINTS)
    maps = [cubes.integral(other) for other in range(len(cubes.axes))]
    maps[axis] = AxisMap(points, errors, weights)
    return sqrt(cubes.block.density(maps).sum())
