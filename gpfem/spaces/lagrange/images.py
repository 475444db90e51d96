"""The nodes at the upper ends of periodic axes, each an image of a master at the lower end."""

import dolfinx
import numpy as np

from gpfem.linalg.mpi import joined, offset, total
from gpfem.meshing.mesh import Mesh

# Positions are compared as whole multiples of the box's width over this.
_RESOLUTION = 2**20


class Images:
    """Among some of a rank's own nodes. The masters, one face's worth, pass through every rank."""

    def __init__(self, mesh: Mesh, nodes: np.ndarray, points: np.ndarray) -> None:
        self._comm, axes = mesh.comm, list(mesh.periodic)
        low, high = mesh.bounds.T
        places = np.rint(_RESOLUTION * (points - low) / (high - low)).astype(np.int64)
        is_image = (places[:, axes] == _RESOLUTION).any(axis=1)
        is_master = (places[:, axes] == 0).any(axis=1) & ~is_image
        places[:, axes] %= _RESOLUTION
        keys = places @ (_RESOLUTION + 1) ** np.arange(mesh.dimension)
        masters = joined(mesh.comm, keys[is_master])
        order = np.argsort(masters)
        self.nodes, self._masters, self._count = nodes[is_image], nodes[is_master], len(masters)
        self._own = offset(mesh.comm, len(self._masters)) + np.arange(len(self._masters))
        self._wanted = order[np.searchsorted(masters[order], keys[is_image])]

    def copy_masters(self, storage: dolfinx.la.Vector) -> None:
        rows = storage.array.reshape(-1, storage.block_size)
        face = np.zeros((self._count, storage.block_size))
        face[self._own] = rows[self._masters]
        rows[self.nodes] = total(self._comm, face)[self._wanted]

    def add_to_masters(self, storage: dolfinx.la.Vector) -> None:
        rows = storage.array.reshape(-1, storage.block_size)
        face = np.zeros((self._count, storage.block_size))
        np.add.at(face, self._wanted, rows[self.nodes])
        rows[self._masters] += total(self._comm, face)[self._own]
