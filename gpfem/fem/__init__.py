"""Distributed spaces, assembly and linear solvers. Everything here is collective unless it says so.

A vector is a NumPy array of this rank's unknowns off the wall, real and imaginary parts
interleaved. Having no rows for the wall, no operator has false eigenvalues.
"""

import gpfem.meshing  # noqa: F401 - loads MPI before PETSc
