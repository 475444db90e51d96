"""`gpfem info`: what is installed, and whether it works. Each check really does its job."""

import os
import shlex
import shutil
import sysconfig
from collections.abc import Callable
from importlib.metadata import version

from gpfem.cli.process import is_first_rank


def show_info() -> int:
    checks: dict[str, Callable[[], str]] = {
        "gpfem": lambda: version("gpfem"),
        "MPI": _mpi,
        "FEniCSx": _fenicsx,
        "PETSc": _petsc,
        "compiler": _compiler,
        "form cache": _form_cache,
        "trial solve": _trial,
        "files, pictures": _libraries,
        "3D pictures": _opengl,
    }
    faults = []
    for name, check in checks.items():
        try:
            finding = check()
        except Exception as error:
            finding = f"FAULT: {error}"
            faults.append(name)
        if is_first_rank():
            print(f"{name:<16} {finding}", flush=True)
    if is_first_rank():
        print(f"\nFaulty: {', '.join(faults)}." if faults else "\nNothing is wrong.")
    return 1 if faults else 0


def _mpi() -> str:
    from mpi4py import MPI

    launched = int(os.environ.get("PMI_SIZE") or os.environ.get("OMPI_COMM_WORLD_SIZE") or 1)
    if launched > MPI.COMM_WORLD.size:
        raise RuntimeError(
            "this launcher belongs to another MPI library; use the mpirun beside gpfem"
        )
    library = " ".join(MPI.Get_library_version().splitlines()[0].split()).strip("\0")
    return f"{library}, mpi4py {version('mpi4py')}, {MPI.COMM_WORLD.size} rank(s)"


def _fenicsx() -> str:
    from gpfem.run.summary import versions

    found = versions()
    if not found["dolfinx"].startswith("0.11"):
        raise RuntimeError(f"DOLFINx is {found['dolfinx']}, and gpfem needs 0.11")
    return f"DOLFINx {found['dolfinx']} on Python {found['python']}"


def _petsc() -> str:
    import numpy as np
    from petsc4py import PETSc
    from slepc4py import SLEPc

    if PETSc.ScalarType is not np.float64:
        raise RuntimeError("gpfem needs a real, double-precision PETSc")
    packages = [
        name for name in ("mumps", "superlu_dist", "hypre") if PETSc.Sys.hasExternalPackage(name)
    ]
    if "mumps" not in packages:
        raise RuntimeError("gpfem needs a PETSc with MUMPS")
    petsc, slepc = (".".join(map(str, system.getVersion())) for system in (PETSc.Sys, SLEPc.Sys))
    bits = np.iinfo(PETSc.IntType).bits
    return f"PETSc {petsc}, SLEPc {slepc}, {bits}-bit indices; {', '.join(packages)}, gamg"


def _compiler() -> str:
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if (path := shutil.which(command)) is None:
        raise RuntimeError(f"the C compiler {command} is missing; on Debian, install gcc")
    return path


def _form_cache() -> str:
    from gpfem.spaces.lagrange.form_cache import cache_folder

    return str(cache_folder())


def _trial() -> str:
    import gpfem

    model = gpfem.Model(convention="bao", potential="x^2/2", beta=0, domain={"bounds": [[-8, 8]]})
    error = abs(gpfem.solve(model, gpfem.Discretization(cells=200, degree=2)).energy - 0.5)
    if not error < 1e-6:
        raise RuntimeError(f"the harmonic oscillator's energy is off by {error:.1e}")
    return f"the harmonic oscillator's energy is right to {error:.0e}"


def _libraries() -> str:
    return ", ".join(f"{name} {version(name)}" for name in ("h5py", "matplotlib", "pyvista"))


def _opengl() -> str:
    from ctypes.util import find_library
    from importlib.util import find_spec

    if not find_spec("vtkmodules"):
        return "optional: no VTK; a Docker image has it if built with ISOSURFACE=yes"
    if found := [name for name in ("OSMesa", "EGL") if find_library(name)]:
        return f"found {' and '.join(found)}"
    return "optional: no OpenGL that works without a display; on Debian, install libosmesa6"
