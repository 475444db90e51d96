"""Distributed meshes: making, reading, refining them, and finding points in them."""

import gpfem.linalg  # noqa: F401 - loads MPI before DOLFINx
