"""The regions between the nodes of a function on an even grid. Nothing here is collective.

A node is a surface across which the phase jumps. A barrier that only thins the cloud is none, so
each faint point first takes the value of the nearest bright one.
"""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

# Neighbours lie on either side of a node if the cosine of their phases' difference is below this.
_OPPOSITE = -0.5
# A region counts if it is somewhere so many times brighter than the faintest point that is trusted.
_CLEARLY_BRIGHT = 2


def count_domains(values: np.ndarray, faint: float, periodic: tuple[int, ...]) -> int:
    """The number of nodal domains, where amplitudes below `faint` say nothing of the phase."""
    amplitudes = np.abs(values)
    _, nearest = ndimage.distance_transform_edt(amplitudes < faint, return_indices=True)
    phases = np.sign(values[tuple(nearest)]).ravel()
    first, second = _neighbours(values.shape, periodic)

    is_across = (phases[first] * phases[second].conj()).real < _OPPOSITE
    # Leaving out the points beside a node keeps apart the regions that meet where two nodes cross.
    is_beside = np.zeros(values.size, dtype=bool)
    is_beside[first[is_across]] = is_beside[second[is_across]] = True
    is_left_out = is_beside.copy()
    is_left_out[first[is_beside[second]]] = is_left_out[second[is_beside[first]]] = True

    is_link = ~is_left_out[first] & ~is_left_out[second]
    links = np.ones(is_link.sum()), (first[is_link], second[is_link])
    graph = sparse.coo_array(links, shape=(values.size, values.size))
    _, regions = connected_components(graph, directed=False)
    is_counted = ~is_left_out & (amplitudes.ravel() > _CLEARLY_BRIGHT * faint)
    return len(np.unique(regions[is_counted]))


def _neighbours(shape: tuple[int, ...], periodic: tuple[int, ...]) -> np.ndarray:
    """The flat indices of all pairs of adjacent points, as [first or second, pair]."""
    numbers = np.arange(np.prod(shape)).reshape(shape)
    pairs = []
    for axis, count in enumerate(shape):
        lower = np.arange(count if axis in periodic else count - 1)
        sides = (numbers.take(indices, axis, mode="wrap") for indices in (lower, lower + 1))
        pairs.append([side.ravel() for side in sides])
    return np.hstack(pairs)
