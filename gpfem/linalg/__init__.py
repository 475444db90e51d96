"""MPI and PETSc, with no mesh in sight. Everything here is collective unless it says so."""

import contextlib

from mpi4py import MPI  # noqa: F401 - PETSc and DOLFINx link to the MPI library that this loads

with contextlib.suppress(ModuleNotFoundError):
    # Present only with the binary wheel, whose import checks that no other PETSc shadows its own.
    import dolfinx_solver  # noqa: F401
