"""States that interpolate closed forms, and meshes to put them on."""

from dataclasses import replace

import numpy as np
from support.problems import COMM, shared

from gpfem.meshing.elements import centre, lagrange
from gpfem.meshing.grid import grid
from gpfem.meshing.mesh import Mesh
from gpfem.spaces.lagrange.space import LagrangeSpace
from gpfem.spaces.quadrature import Quadrature
from gpfem.spaces.state import State


def box(cell, cells, half_width=5.0):
    return grid(cell, [np.linspace(-half_width, half_width, cells + 1)] * len(centre(cell)))


def mirrored(mesh):
    """The mesh reflected in x, which turns every cell inside out."""
    flip = np.ones(mesh.dimension)
    flip[0] = -1
    return Mesh(mesh.cell, mesh.points * flip, mesh.nodes, mesh.order)


def without(mesh, unwanted):
    """A straight mesh less the cells whose centres satisfy `unwanted(x, y, ...)`."""
    nodes = mesh.nodes[~unwanted(*mesh.points[mesh.nodes].mean(axis=1).T)]
    used, numbers = np.unique(nodes, return_inverse=True)
    return Mesh(mesh.cell, mesh.points[used], numbers.reshape(nodes.shape))


def disc(cell, cells, radius=5.0):
    """A box bent into a disc, or in 3D a cylinder, with cells of second order."""
    square = box(cell, cells, 1.0)
    nodes = square.positions(lagrange(cell, 2).points).reshape(-1, square.dimension)
    points, numbers = np.unique(nodes.round(12) + 0.0, axis=0, return_inverse=True)
    points[:, :2] *= np.sqrt(1 - points[:, 1::-1] ** 2 / 2)
    return Mesh(cell, radius * points, numbers.reshape(len(square), -1), order=2)


def interpolate(mesh, degree, function):
    """`function(x, y, ...)` at the nodes, zero on the wall, with mass 1, shared among the ranks."""
    space = LagrangeSpace(shared(mesh), degree)
    state = space.state(space.interpolate(lambda x: function(*x.round(13).T))).component(0)
    masses = state.weighted_masses(
        Quadrature(space.mesh, 2 * degree + 4), lambda x: 1 + 0 * x[:, 0]
    )
    return replace(state, values=state.values / np.sqrt(space.comm.allreduce(masses.sum())))


def on_grid(cell, lines, degree, *components, periodic=()):
    """Functions of (x, y, ...) at the nodes of a shared grid, as they are: not normalised."""
    mesh = grid(cell, lines, COMM, periodic=periodic)
    return nodal(mesh, degree, *components)


def nodal(mesh, degree, *components):
    """The same on any shared mesh. The functions must vanish on its wall, and repeat at seams."""
    points = mesh.positions(lagrange(mesh.cell, degree).points)
    x = mesh.wrapped(points.reshape(-1, mesh.dimension).round(13)).T
    values = np.array([function(*x) for function in components], dtype=complex)
    return State(mesh, degree, np.arange(x.shape[1]).reshape(points.shape[:2]), values)


def cloud(vortices=(), antivortices=(), width=1.5, core=0.4):
    """A Gaussian with upright vortices at the complex positions x + iy."""

    def function(x, y=0.0, z=0.0):
        u = np.exp(-(x**2 + y**2 + z**2) / (2 * width**2)) + 0j
        offsets = [x + 1j * y - at for at in vortices]
        offsets += [np.conj(x + 1j * y - at) for at in antivortices]
        for offset in offsets:
            u *= offset / np.hypot(np.abs(offset), core)
        return u

    return function
