"""Compiling forms into a cache that jobs and cluster nodes can share without locks.

FFCx marks a compile in progress with a file, which outlives a killed job and stalls the next one.
Here each form is compiled in a private folder, which is then renamed into place.
"""

import contextlib
import hashlib
import os
import shutil
import sysconfig
import tempfile
from functools import cache
from pathlib import Path

from mpi4py import MPI

import dolfinx
import ffcx
import numpy as np
import ufl

from gpfem.errors import GpfemError
from gpfem.linalg.mpi import on_each, on_root

# No -march: the node that loads a module may be older than the one that compiled it.
_FLAGS = ["-O3", "-g0"]
# One for a signal, and one for a launcher that passes the same signal on a moment later.
_RETRIES = 2
# A form's folder is named by so many hexadecimal digits of a hash: 128 bits, so none collide.
_NAME_LENGTH = 32


@cache
def cache_folder() -> Path:
    """Where compiled forms are kept; a temporary folder if the user's cache cannot be written."""
    home = os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()
    folder = Path(home).absolute() / "gpfem"
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if os.access(folder, os.W_OK):
        return folder
    return Path(tempfile.mkdtemp(prefix="gpfem-forms-"))


def compile_form(form: ufl.Form, comm: MPI.Comm) -> dolfinx.fem.Form:
    """The form as DOLFINx assembles it, compiled first if the cache lacks it."""
    toolchain = [sysconfig.get_config_var(name) for name in ("SOABI", "CFLAGS")]
    key = repr((form.signature(), ffcx.__version__, ffcx.get_options(), _FLAGS, toolchain))
    folder = cache_folder() / hashlib.sha256(key.encode()).hexdigest()[:_NAME_LENGTH]
    on_root(comm, lambda: _publish(form, folder))
    # Ranks on other nodes may not see the cache of rank 0.
    on_each(comm, lambda: _publish(form, folder))
    return dolfinx.fem.form(form, jit_options=_options(folder), jit_comm=MPI.COMM_SELF)


def _options(folder: Path) -> dict[str, object]:
    """DOLFINx's options to compile into a folder, or to load from it."""
    return {"cache_dir": folder, "cffi_extra_compile_args": _FLAGS}


def _is_whole(folder: Path) -> bool:
    """Whether an entry of the cache has all its files; a cleaner of old files may leave some."""
    return all(any(folder.glob(pattern)) for pattern in ("*.c", "*.c.cached", "*.so"))


def _publish(form: ufl.Form, folder: Path) -> None:
    """Compile the form and rename the result to `folder`, unless that is there. Not collective."""
    if _is_whole(folder):
        return
    try:
        with tempfile.TemporaryDirectory(dir=folder.parent, prefix="compiling-") as scratch:
            private = _compiled(form, Path(scratch))
            if folder.exists() and not _is_whole(folder):
                shutil.rmtree(folder, ignore_errors=True)
            # Losing this race to another job is fine: it has made the same module.
            with contextlib.suppress(OSError):
                private.rename(folder)
    except Exception as error:
        raise GpfemError(
            f"a form could not be compiled in {folder.parent}: {error}. "
            "`gpfem info` checks the C compiler."
        ) from error


def _compiled(form: ufl.Form, scratch: Path) -> Path:
    """A new folder in `scratch` with the form's module.

    A signal to the job's process group ends the compiler too, while the job itself may go on to
    save its state. So a failure counts only if it repeats, as a true one does at once.
    """

    def attempt(name: str) -> Path:
        options = _options(scratch / name)
        dolfinx.jit.ffcx_jit(MPI.COMM_SELF, form, {"scalar_type": np.float64}, options)
        return scratch / name

    for number in range(_RETRIES):
        with contextlib.suppress(Exception):
            return attempt(f"form-{number}")
    return attempt("form")
