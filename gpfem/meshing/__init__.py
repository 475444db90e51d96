"""Meshes and fields as plain arrays, whole on every rank: building, refining and evaluating them.

What is computed from these cannot depend on the number of ranks.
"""

import contextlib

from mpi4py import MPI  # noqa: F401 - DOLFINx links to the MPI library that this loads

with contextlib.suppress(ModuleNotFoundError):
    # Present only with the binary wheel, whose import checks that no other PETSc shadows its own.
    import dolfinx_solver  # noqa: F401
