"""Refusing a space that cannot fit, before any of it is built."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from gpfem.adapt.layouts import Layout
from gpfem.adapt.memory import memory_of
from gpfem.errors import InputError
from gpfem.meshing.elements import SIMPLEX
from gpfem.problem.spec import Problem

# Multigrid assembles matrices up to this degree only.
_HIGHEST_ASSEMBLED_DEGREE = 2
# A row on simplices has about this part of the entries of one on cubes: 7/9 for linear triangles,
# and 15/27 for linear tetrahedra.
_SIMPLEX_ROW = 0.6
# A cube's worth of simplices is taken to have so many times the quadrature points of the cube.
_SIMPLEX_POINTS = 3
# The model of a solve's memory follows. It errs on the low side, so as to refuse nothing that fits.
_VECTOR_BYTES = 700  # For each unknown: some 90 vectors of doubles.
_POINT_BYTES = 45  # For each quadrature point: fields, geometry and the state there.
_MESH_BYTES = 250  # For each unknown at degree 1. Higher degrees have fewer cells.
_ENTRY_BYTES = 22  # For each matrix entry: its value and its index, and nearly as much again.
# The error estimate's richer space is taken to have so many times the unknowns. Two degrees above 8
# give 1.95 in 3D.
_ESTIMATE_GROWTH = 2
_GIB = 2**30


class Capacity:
    """How large a space the machine and the user allow for a problem. Making it is collective."""

    def __init__(self, problem: Problem, comm: MPI.Comm) -> None:
        self._problem = problem
        self._ranks = comm.size
        self._memory = memory_of(comm)
        """Bytes, on all of the job's nodes together."""

    def unknowns(self, layout: Layout) -> int:
        """The unknowns of all components on a layout, which itself counts those of one."""
        return self._problem.equation.components * layout.unknowns

    def allows(self, layout: Layout) -> bool:
        """Whether a layout is within `max_unknowns`, and leaves room for its error estimate."""
        return self.has_room(self.unknowns(layout), layout.cell, layout.degree)

    def has_room(self, unknowns: int, cell: str, degree: int) -> bool:
        """The same for so many unknowns of all components."""
        if unknowns > self._problem.discretization.max_unknowns:
            return False
        return self._shortfall(_ESTIMATE_GROWTH * unknowns, cell, degree) is None

    def require(self, unknowns_each: int, cell: str, degree: int) -> None:
        """Raise `InputError` unless the machine can solve with so many unknowns a component."""
        cause = self._shortfall(self._problem.equation.components * unknowns_each, cell, degree)
        if cause is not None:
            raise InputError(f"discretization.cells: {cause}. Use fewer cells or a lower degree.")

    def _shortfall(self, unknowns: int, cell: str, degree: int) -> str | None:
        """Why the machine cannot solve with so many unknowns, or None if it can."""
        dimension = self._problem.dimension
        entries = _matrix_entries(unknowns, cell, dimension, degree)
        index = np.iinfo(PETSc.IntType)
        if unknowns > index.max or entries / self._ranks > index.max:
            return f"{unknowns:,} unknowns are too many for PETSc's {index.bits}-bit indices"
        need = unknowns * _bytes_per_unknown(cell, dimension, degree) + _ENTRY_BYTES * entries
        if need > self._memory:
            return (
                f"{unknowns:,} unknowns need about {need / _GIB:,.1f} GiB of memory, "
                f"and the job has {self._memory / _GIB:,.1f} GiB"
            )
        return None


def _matrix_entries(unknowns: int, cell: str, dimension: int, degree: int) -> float:
    """An estimate of the entries in the largest matrix that is assembled for such a space."""
    assembled = min(degree, _HIGHEST_ASSEMBLED_DEGREE)
    # On cubes a node meets p + 2 nodes along each axis in the mean, each with two unknowns.
    in_a_row: float = 2 * (assembled + 2) ** dimension
    if cell == SIMPLEX[dimension]:
        in_a_row *= _SIMPLEX_ROW
    return unknowns * in_a_row * (assembled / degree) ** dimension


def _bytes_per_unknown(cell: str, dimension: int, degree: int) -> float:
    """An estimate of the memory that a solve needs for each unknown, apart from matrices."""
    # The quartic term takes twice as many quadrature points along each axis as there are nodes.
    points = 2**dimension
    if cell == SIMPLEX[dimension]:
        points *= _SIMPLEX_POINTS
    return _VECTOR_BYTES + _POINT_BYTES * points + _MESH_BYTES / degree**dimension
