"""isosurface.png, rendered by a process of its own: without OpenGL, VTK may crash or hang."""

import os
import shlex
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from gpfem.analysis.vortices.census import Vortices
from gpfem.errors import STOPPING_SIGNALS
from gpfem.meshing.subdivision import cuts_for_points, subdivide
from gpfem.output.paraview.states import write_lines, write_subdivision
from gpfem.output.pictures.view import View
from gpfem.spaces.state import State

TIMEOUT_SECONDS = 120.0
_SAMPLES = 150_000
_STOPPED = "a signal to stop the job ended the renderer"
_LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "HYDI_", "MPI_", "MPIR_", "I_MPI_")


def draw_isosurface(folder: Path, state: State, vortices: Vortices, view: View) -> list[str]:
    """Write isosurface.png, or return a warning that says how to get it."""
    target = folder / "isosurface.png"
    target.unlink(missing_ok=True)
    if not (find_spec("vtkmodules") and find_spec("pyvista")):
        return [
            "isosurface.png was not drawn: it needs VTK and PyVista; in Docker, build with "
            "ISOSURFACE=yes"
        ]
    shown = state.within(view.window)
    fine = subdivide(shown.mesh, max(state.degree, cuts_for_points(shown.mesh, _SAMPLES)))
    with TemporaryDirectory(prefix="gpfem-") as scratch:
        density = {"density": view.density(fine.values(shown.on_cells))}
        write_subdivision(Path(scratch, "cloud.vtu"), fine, density)
        if vortices.lines:
            write_lines(Path(scratch, "lines.vtu"), vortices)
        failure = _render(Path(scratch), target, view)
    if failure is None:
        return []
    target.unlink(missing_ok=True)
    again = f"`gpfem plot {shlex.quote(str(folder))}`"
    if failure == _STOPPED:
        return [f"isosurface.png was not drawn: {failure}. {again} draws it."]
    return [
        f"isosurface.png was not drawn: {failure}. It needs OpenGL, though no display: install the "
        f"Debian package libosmesa6, or else libegl1, then run {again}."
    ]


def _render(scratch: Path, target: Path, view: View) -> str | None:
    """Why the renderer failed, if it did."""
    script = Path(__file__).with_name("isosurface_scene.py")
    labels = [view.axis_label(axis) for axis in range(3)]
    # -P keeps the script's neighbours from shadowing other modules.
    command = [sys.executable, "-P", str(script), str(target.resolve()), str(view.length), *labels]
    # A VTK built with MPI would otherwise try to join this job.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_PREFIXES)}
    try:
        done = subprocess.run(
            command,
            cwd=scratch,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=TIMEOUT_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return f"the renderer took more than {TIMEOUT_SECONDS:g} s"
    except OSError as error:
        return f"the renderer did not start ({error})"
    if -done.returncode in STOPPING_SIGNALS:
        return _STOPPED
    if done.returncode < 0:
        return f"the renderer crashed with signal {-done.returncode}"
    if done.returncode or not target.exists():
        last_words = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        return f"the renderer failed ({last_words})"
    return None
