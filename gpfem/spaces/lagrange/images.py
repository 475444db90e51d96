"""The nodes at the upper ends of periodic axes, each an image of a master at the lower end."""

import dolfinx
import numpy as np

from gpfem.linalg.mpi import joined, offset, total
from gpfem.meshing.mesh import Mesh

# Positions are compared as whole multiples of the box's width over this. Three of them fit in one
# 64-bit key.
_RESOLUTION = 2**20


class Images:
    """Ties the periodic images among some of this rank's `nodes` to their masters, on any rank.

    `points` are the coordinates of those nodes. The values of all masters, which are only those
    of the box's lower faces, pass through every rank.
    """

    nodes: np.ndarray
    """Those of the given nodes that are images."""

    def __init__(self, mesh: Mesh, nodes: np.ndarray, points: np.ndarray) -> None:
        self._comm = mesh.comm
        axes = list(mesh.periodic)
        low, high = mesh.bounds.T
        places = np.rint(_RESOLUTION * (points - low) / (high - low)).astype(np.int64)
        is_image = (places[:, axes] == _RESOLUTION).any(axis=1)
        is_master = (places[:, axes] == 0).any(axis=1) & ~is_image
        self.nodes = nodes[is_image]
        self._masters = nodes[is_master]

        # A node's key has its places as digits, and an image gets the same key as its master.
        places[:, axes] %= _RESOLUTION
        keys = places @ (_RESOLUTION + 1) ** np.arange(mesh.dimension)
        all_masters = joined(mesh.comm, keys[is_master])
        order = np.argsort(all_masters)
        # Rows in the list of all ranks' masters.
        self._count = len(all_masters)
        self._rows_of_masters = offset(mesh.comm, len(self._masters)) + np.arange(is_master.sum())
        self._rows_of_images = order[np.searchsorted(all_masters[order], keys[is_image])]

    def copy_masters(self, storage: dolfinx.la.Vector) -> None:
        """Give each image the values of its master."""
        by_node = storage.array.reshape(-1, storage.block_size)
        all_masters = np.zeros((self._count, storage.block_size))
        all_masters[self._rows_of_masters] = by_node[self._masters]
        by_node[self.nodes] = total(self._comm, all_masters)[self._rows_of_images]

    def add_to_masters(self, storage: dolfinx.la.Vector) -> None:
        """Add the values of each image to those of its master."""
        by_node = storage.array.reshape(-1, storage.block_size)
        all_masters = np.zeros((self._count, storage.block_size))
        np.add.at(all_masters, self._rows_of_images, by_node[self.nodes])
        by_node[self._masters] += total(self._comm, all_masters)[self._rows_of_masters]
