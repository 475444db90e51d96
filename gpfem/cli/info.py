"""`gpfem info`: what is installed, and whether it works. Each check really does its job."""

import os
import platform
import shlex
import shutil
import sysconfig
from collections.abc import Callable
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from tempfile import TemporaryDirectory

from gpfem.cli.process import is_first_rank


def show_info() -> int:
    checks: dict[str, Callable[[], str]] = {
        "gpfem": lambda: version("gpfem"),
        # Before anything is imported from them, since two copies may crash the process.
        "FEniCSx folder": _one_fenicsx,
        "libraries": _libraries,
        "MPI": _mpi,
        "PETSc": _petsc,
        "FEniCSx": _fenicsx,
        "compiler": _compiler,
        "form cache": _form_cache,
        "trial solve": _trial,
        "files, pictures": _files,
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


def _one_fenicsx() -> str:
    from gpfem.cli import installed

    if rivals := installed.rival_copies():
        raise RuntimeError(
            f"two FEniCSx share this environment: {'; '.join(rivals)}. Remove one. Beside a "
            "system's FEniCSx, install gpfem with pip's --no-deps"
        )
    return ", ".join(installed.folders_of("dolfinx")) or "not on Python's path"


def _libraries() -> str:
    from gpfem.cli import installed

    found, faults = [], []
    for name, wanted in installed.requirements().items():
        # Only isosurface.png needs PyVista, and a solve goes on without that.
        if name == "pyvista" and not find_spec(name):
            continue
        try:
            found.append(installed.checked_version(wanted))
        except RuntimeError as fault:
            faults.append(str(fault))
    if faults:
        raise RuntimeError("; ".join(faults))
    return ", ".join(found)


def _mpi() -> str:
    from mpi4py import MPI

    launched = int(os.environ.get("PMI_SIZE") or os.environ.get("OMPI_COMM_WORLD_SIZE") or 1)
    if launched > MPI.COMM_WORLD.size:
        raise RuntimeError(
            "this launcher belongs to another MPI library; use the mpirun that came with FEniCSx"
        )
    library = " ".join(MPI.Get_library_version().splitlines()[0].split()).strip("\0")
    return f"{library}, mpi4py {version('mpi4py')}, {MPI.COMM_WORLD.size} rank(s)"


def _fenicsx() -> str:
    import numpy as np

    for name in ("DOLFINx", "Basix", "FFCx"):
        found = import_module(name.lower()).__version__
        if found.split(".")[:2] != ["0", "11"]:
            raise RuntimeError(f"{name} is {found}, and gpfem needs 0.11")
    dolfinx = import_module("dolfinx")
    if (scalar := np.dtype(dolfinx.default_scalar_type)) != np.float64:
        raise RuntimeError(f"DOLFINx is built for {scalar}, and gpfem needs the real float64")
    return f"DOLFINx {dolfinx.__version__} on Python {platform.python_version()}"


def _petsc() -> str:
    import_module("gpfem.linalg")
    import numpy as np
    from petsc4py import PETSc
    from slepc4py import SLEPc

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


def _files() -> str:
    from mpi4py import MPI

    import gpfem

    experiment = {
        "species": "87Rb",
        "atoms": 100,
        "scattering_length": "100 a0",
        "trap_frequencies": ["10 Hz", "500 Hz", "500 Hz"],
        "geometry": "quasi-1d",
    }
    # Each rank by itself, since the nodes may not share their temporary folders.
    with TemporaryDirectory(prefix="gpfem-") as folder:
        result = gpfem.solve({"experiment": experiment}, comm=MPI.COMM_SELF, output=folder)
        if gpfem.load(folder, MPI.COMM_SELF).sample(0) != result.sample(0):
            raise RuntimeError("a stored state does not read back as it was written")
    return "a result in laboratory units was written, drawn and read back"


def _opengl() -> str:
    from ctypes.util import find_library

    if not (find_spec("pyvista") and find_spec("vtkmodules")):
        return "optional: no PyVista with VTK; a Docker image has them if built with ISOSURFACE=yes"
    if found := [name for name in ("OSMesa", "EGL") if find_library(name)]:
        return f"found {' and '.join(found)}"
    return (
        "optional: no OpenGL that works without a display; on Debian, install libosmesa6, or else "
        "libegl1"
    )
