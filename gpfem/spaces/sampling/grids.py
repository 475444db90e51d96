"""What a state has on a grid, by the route that its mesh allows. All collective.

Every rank gets the whole answer, as [component, x, y, z]. With a carrier, the state is the envelope
and lies on a grid of cubes.
"""

from collections.abc import Sequence
from math import prod

import numpy as np

from gpfem.linalg.mpi import even_share, joined
from gpfem.meshing.grid import grid_points
from gpfem.spaces.carrier import Carrier
from gpfem.spaces.sampling.columns import column_densities
from gpfem.spaces.sampling.marginals import marginals
from gpfem.spaces.sampling.on_cubes import OnCubes, is_on_cubes
from gpfem.spaces.sampling.spreading import Spread
from gpfem.spaces.state import State

type Axes = Sequence[np.ndarray]


def values(state: State, carrier: Carrier | None, coordinates: Axes) -> np.ndarray:
    """u, and 0 beyond the wall."""
    if carrier or is_on_cubes(state.mesh):
        cubes = OnCubes(state, carrier)
        return cubes.block.image([cubes.values(axis, x) for axis, x in enumerate(coordinates)])
    comm, shape = state.mesh.comm, [len(x) for x in coordinates]
    own = even_share(comm, prod(shape))
    points = grid_points(coordinates, np.arange(own.start, own.stop))
    return joined(comm, state.at(points, overhang=False).T).T.reshape(len(state.values), *shape)


def column(state: State, along: int, coordinates: Axes) -> np.ndarray:
    """|u|² integrated along one axis, at the coordinates of the others. It needs no carrier."""
    if not is_on_cubes(state.mesh):
        return column_densities(state, along, coordinates)
    cubes = OnCubes(state)
    maps = [cubes.values(axis, x) for axis, x in _beside(along, coordinates)]
    maps.insert(along, cubes.integral(along))
    return cubes.block.density(maps)


def transform(state: State, carrier: Carrier | None, wavenumbers: Axes) -> np.ndarray:
    """û = (2π)^(−d/2) ∫ u exp(−ik·x) dx; along a periodic axis, over the box's one period."""
    source = _for_transform(state, carrier, wavenumbers)
    return source.block.image([source.transform(axis, k) for axis, k in enumerate(wavenumbers)])


def momentum_column(
    state: State, carrier: Carrier | None, along: int, wavenumbers: Axes
) -> np.ndarray:
    """|û|² integrated along one axis, at the wavenumbers of the others."""
    spanned = list(wavenumbers)
    # On cubes the integral is taken in space. Elsewhere it needs the band that holds the mass.
    spanned.insert(along, np.zeros(1) if is_on_cubes(state.mesh) else marginals(state)[along].ends)
    source = _for_transform(state, carrier, spanned)
    maps = [source.transform(axis, k) for axis, k in _beside(along, wavenumbers)]
    maps.insert(along, source.integral(along))
    return source.block.density(maps)


def _for_transform(state: State, carrier: Carrier | None, wavenumbers: Axes) -> OnCubes | Spread:
    if carrier or is_on_cubes(state.mesh):
        return OnCubes(state, carrier)
    return Spread(state, np.array([[k.min(), k.max()] for k in wavenumbers]))


def _beside(along: int, others: Axes) -> list[tuple[int, np.ndarray]]:
    """Each of the other axes' arrays, with the number of its axis."""
    return [(k if k < along else k + 1, x) for k, x in enumerate(others)]
