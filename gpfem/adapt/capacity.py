"""Refusing a space that cannot fit, before any of it is built."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from gpfem.adapt.memory import memory_of
from gpfem.errors import InputError
from gpfem.meshing.elements import SIMPLEX


@dataclass(frozen=True)
class Capacity:
    """What the job has."""

    memory: float
    """Bytes, on all of its nodes together."""
    ranks: int

    def shortfall(self, unknowns: int, cell: str, dimension: int, degree: int) -> str | None:
        """Why a solve with so many unknowns cannot be done, if it cannot."""
        simplex, most_indices = cell == SIMPLEX[dimension], np.iinfo(PETSc.IntType).max
        # Multigrid holds matrices up to degree 2 only.
        row = 2 * (min(degree, 2) + 2) ** dimension * (0.6 if simplex else 1)
        entries = unknowns * row * (min(degree, 2) / degree) ** dimension
        if unknowns > most_indices or entries / self.ranks > most_indices:
            bits = np.iinfo(PETSc.IntType).bits
            return f"{unknowns:,} unknowns are too many for PETSc's {bits}-bit indices"
        # Vectors, data at quadrature points, the mesh, and matrices.
        points = 2**dimension * (3 if simplex else 1)
        need = unknowns * (700 + 45 * points + 250 / degree**dimension) + 22 * entries
        if need > self.memory:
            return (
                f"{unknowns:,} unknowns need about {need / 2**30:,.1f} GiB of memory, "
                f"and the job has {self.memory / 2**30:,.1f} GiB"
            )
        return None

    def require(self, unknowns: int, cell: str, dimension: int, degree: int) -> None:
        if cause := self.shortfall(unknowns, cell, dimension, degree):
            raise InputError(f"discretization.cells: {cause}. Use fewer cells or a lower degree.")


def capacity_of(comm: MPI.Comm) -> Capacity:
    return Capacity(memory_of(comm), comm.size)
