"""MPI and PETSc, with no mesh in sight. Everything here is collective unless it says so.

Importing this starts both, so the command line and the Python API do that before DOLFINx can.
"""

import contextlib
import sys

from mpi4py import MPI  # noqa: F401 - PETSc and DOLFINx link to the MPI library that this loads

import numpy as np
import petsc4py

from gpfem.errors import GpfemError

with contextlib.suppress(ModuleNotFoundError):
    # Present only with the binary wheel, whose import checks that no other PETSc shadows its own.
    import dolfinx_solver  # noqa: F401

# PETSc's handler would replace the process's own, and take SIGTERM for a crash.
petsc4py.init([sys.executable, "-no_signal_handler"])

from petsc4py import PETSc  # noqa: E402 - this import would start PETSc with its defaults

_scalar = np.dtype(PETSc.ScalarType)
if _scalar != np.float64:
    raise GpfemError(
        f"this PETSc is built for {_scalar}, and gpfem needs a FEniCSx for the real float64"
    )

# glibc hands freed arrays back to the system until it has seen one larger than them freed. Getting
# them again, page by page, would take a fifth of each step.
np.empty(30 * 2**20, np.uint8)  # It heeds no array above 32 MiB.
