"""What Python's environment holds, found out without importing it. For `gpfem info`."""

import sys
from importlib import metadata
from importlib.machinery import PathFinder
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

# The compiled parts of FEniCSx, which work only with those that they were built with.
_COMPILED = ("dolfinx", "basix", "petsc4py", "slepc4py")
# The distributions that each bring a DOLFINx.
_BRING_DOLFINX = {"fenics-dolfinx", "dolfinx-solver-real", "dolfinx-solver-complex"}


def rival_copies() -> list[str]:
    """A phrase for each part of FEniCSx that is installed more than once."""
    found = [
        f"{name} is in {' and in '.join(folders)}"
        for name in _COMPILED
        if len(folders := folders_of(name)) > 1
    ]
    # Two that share a folder have overwritten each other's files, and only their records tell.
    names = {canonicalize_name(entry.name or "") for entry in metadata.distributions()}
    if len(rivals := sorted(names & _BRING_DOLFINX)) > 1:
        found.append(f"{' and '.join(rivals)} are both installed")
    return found


def folders_of(package: str) -> list[str]:
    """Each folder on Python's path that holds the package; `import` takes the first."""
    specs = (PathFinder.find_spec(package, [entry]) for entry in sys.path)
    origins = (Path(spec.origin).resolve() for spec in specs if spec and spec.origin)
    return list(dict.fromkeys(str(origin.parent.parent) for origin in origins))


def requirements() -> dict[str, Requirement]:
    """Those of gpfem that hold on every platform, by name. FEniCSx is not among them."""
    declared = map(Requirement, metadata.requires("gpfem") or [])
    return {wanted.name: wanted for wanted in declared if wanted.marker is None}


def checked_version(wanted: Requirement) -> str:
    """The name and the version of that package. Raises RuntimeError if it does not fit."""
    try:
        found = metadata.version(wanted.name)
    except metadata.PackageNotFoundError:
        raise RuntimeError(f"{wanted.name} is missing") from None
    if not wanted.specifier.contains(found, prereleases=True):
        raise RuntimeError(f"{wanted.name} is {found}, and gpfem needs {wanted}")
    return f"{wanted.name} {found}"
