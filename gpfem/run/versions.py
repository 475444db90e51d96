"""The versions that a summary records."""

import platform
from importlib.metadata import version

from mpi4py import MPI

import dolfinx
import petsc4py
import slepc4py

SUMMARY_FORMAT = 1
"""The summary's `format_version`."""


def versions() -> dict[str, str]:
    """The versions of gpfem and of the libraries that its numbers depend on."""
    # MPI's text has many lines, runs of blanks, and may end in a null character.
    first_line = MPI.Get_library_version().splitlines()[0]
    return {
        "gpfem": version("gpfem"),
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc4py": petsc4py.__version__,
        "slepc4py": slepc4py.__version__,
        "mpi": " ".join(first_line.split()).strip("\0"),
    }
