"""Python in, objects out."""

import gpfem.linalg  # noqa: F401 - it starts PETSc, before DOLFINx can
