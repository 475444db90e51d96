"""MPI and PETSc, with no mesh in sight. Everything here is collective unless it says so."""

import contextlib

from mpi4py import MPI  # noqa: F401 - PETSc and DOLFINx link to the MPI library that this loads

import numpy as np

with contextlib.suppress(ModuleNotFoundError):
    # Present only with the binary wheel, whose import checks that no other PETSc shadows its own.
    import dolfinx_solver  # noqa: F401

# glibc hands freed arrays back to the system until it has seen one larger than them freed. Getting
# them again, page by page, would take a fifth of each step.
np.empty(30 << 20, np.uint8)
