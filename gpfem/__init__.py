"""Ground states of rotating Bose–Einstein condensates.

The names in `__all__` are the public interface; every submodule is private.
"""

from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from gpfem.errors import GpfemError, InputError, SolverError, StorageError

if TYPE_CHECKING:
    from gpfem.api.result import Result, load
    from gpfem.api.verbs import evolve, solve, sweep
    from gpfem.problem.keywords import Discretization, Model

__all__ = [
    "Discretization",
    "GpfemError",
    "InputError",
    "Model",
    "Result",
    "SolverError",
    "StorageError",
    "evolve",
    "load",
    "solve",
    "sweep",
]

# The wheel's DOLFINx cannot find the MPI library by itself. Looking for mpi4py's module loads that
# library without starting MPI. If there is none, `gpfem info` must still run to say so.
with suppress(ImportError, RuntimeError):
    find_spec("mpi4py.MPI")

_HOMES = {
    "Discretization": "problem.keywords",
    "Model": "problem.keywords",
    "Result": "api.result",
    "evolve": "api.verbs",
    "load": "api.result",
    "solve": "api.verbs",
    "sweep": "api.verbs",
}


def __getattr__(name: str) -> Any:
    # On first use, so that `gpfem --help` need not wait for MPI and DOLFINx.
    if name == "__version__":
        return import_module("importlib.metadata").version("gpfem")
    if name not in _HOMES:
        raise AttributeError(f"module 'gpfem' has no attribute {name!r}")
    return getattr(import_module(f"gpfem.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
