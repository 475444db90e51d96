"""The files of a spectrum: its modes for ParaView, a chart, and their pictures. Collective."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from gpfem.analysis.eigenmodes import Eigenmode
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import on_root, total
from gpfem.output.folder import storing
from gpfem.output.paraview.states import named_components, write_modes
from gpfem.output.pictures.view import sketch
from gpfem.problem.spec import Units
from gpfem.spaces.state import State


def write_spectrum(
    path: Path,
    operator: str,
    state: State,
    modes: Sequence[Eigenmode],
    errors: np.ndarray | None,
    units: Units | None,
    plots: bool,
) -> None:
    """Write the .pvd at `path`, and with `plots` a chart and pictures beside its pieces."""
    heartbeat.beat("ParaView files")
    changes = [_change_of_density(state, mode) for mode in modes]
    waves = [{name: wave.state for name, wave in mode.waves.items()} for mode in modes]
    write_modes(path, waves, changes)
    if not plots:
        return
    from gpfem.output.pictures.spectrum import draw_chart, draw_mode

    comm, folder = state.mesh.comm, path.with_suffix("")
    values = np.array([mode.value for mode in modes], dtype=complex)
    chart = storing(folder)(draw_chart)
    on_root(comm, lambda: chart(folder / "spectrum.png", operator, values, errors, units))
    cloud = sketch(replace(state, values=state.amplitudes + 0j))
    for number, (value, change) in enumerate(zip(values, changes, strict=True), 1):
        heartbeat.beat("pictures")
        parts = [sketch(part) for part in named_components(change).values()]
        picture = folder / f"mode_{number}.png"
        draw = partial(draw_mode, picture, f"mode {number}", value, cloud, parts, units)
        on_root(comm, storing(folder)(draw))


def _change_of_density(state: State, mode: Eigenmode) -> State:
    """The first-order change of each component's density at its nodes, at its largest moment."""
    u, waves = state.values, mode.waves
    if "mode" in waves:
        return replace(state, values=2 * (u.conj() * waves["mode"].state.values).real + 0j)
    # The change is 2 Re(amplitude × exp(−iωt)).
    amplitude = u.conj() * waves["u"].state.values + u * waves["v"].state.values
    phase = np.angle(total(state.mesh.comm, np.sum(amplitude**2))) / 2
    return replace(state, values=2 * (amplitude * np.exp(-1j * phase)).real + 0j)
