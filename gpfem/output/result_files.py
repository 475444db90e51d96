"""The files of a result folder. Writing them is collective."""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

from gpfem.analysis.vortices.census import Vortices, is_empty, together, vortices_of_each
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import on_root
from gpfem.methods.journal import Journal, Record
from gpfem.output import folder as folders
from gpfem.output.paraview.arrays import users_potentials
from gpfem.output.paraview.states import named_components, write_solution
from gpfem.output.pictures.view import length_unit, sketch, sketches
from gpfem.output.state_file import StoredState, write_state
from gpfem.problem.spec import Problem
from gpfem.problem.spin import spin_density

_CHECKPOINT_FILES = (folders.STATE, "history.csv", "summary.json")


def history_columns(journal: Journal) -> dict[str, np.ndarray]:
    """Not collective."""
    columns = {
        column.name: np.array([getattr(record, column.name) for record in journal.history])
        for column in fields(Record)
    }
    if np.isnan(distances := columns["distance"]).all():
        del columns["distance"]
    else:
        with np.errstate(divide="ignore", invalid="ignore"):
            columns["rate"] = np.append(distances[1:] / distances[:-1], np.nan)
    return columns


def write_checkpoint(folder: Path, stored: StoredState, comm: MPI.Comm) -> None:
    """The state, its history and its summary. Other files, being of an older state, are removed."""

    @folders.storing(folder)
    def write_tables(draft: Path) -> None:
        columns = history_columns(stored.journal)
        folders.write_table(
            draft / "history.csv", {name: c.tolist() for name, c in columns.items()}
        )
        folders.write_json(draft / "summary.json", stored.summary)

    with folders.drafting(folder, comm) as draft:
        write_state(draft / folders.STATE, stored, comm)
        on_root(comm, partial(write_tables, draft))
    on_root(comm, lambda: folders.clear(folder, keep=_CHECKPOINT_FILES))


def write_views(
    folder: Path,
    problem: Problem,
    stored: StoredState,
    plots: bool,
    vortices: Sequence[Vortices] = (),
) -> list[str]:
    """The ParaView files, and the pictures if asked. Return warnings."""
    state = stored.state
    vortices = vortices or vortices_of_each(state)
    heartbeat.beat("ParaView files")
    with folders.drafting(folder, state.mesh.comm) as draft:
        potentials = users_potentials(problem.equation)
        is_spinor = bool(problem.equation.spin)
        write_solution(draft, state, potentials, together(vortices), stored.carrier, is_spinor)
    return write_pictures(folder, problem, stored, vortices) if plots else []


def write_pictures(
    folder: Path, problem: Problem, stored: StoredState, vortices: Sequence[Vortices]
) -> list[str]:
    heartbeat.beat("pictures")
    state, spin = stored.state, problem.equation.spin
    # What a solve leaves in a spinor's empty component would fill its picture with noise.
    is_filled = [not (spin and is_empty(state, j)) for j in range(len(state.values))]
    shown = replace(state, values=state.values * np.array(is_filled)[:, None])
    wholes = {suffix: sketch(part) for suffix, part in named_components(shown).items()}
    texture = sketches(state, [state.amplitudes**2, *spin_density(state.values)]) if spin else []
    unit = length_unit(problem.units)
    own = list(vortices)
    if len(wholes) > 1:
        # The total density's picture takes the plain name.
        wholes[""] = sketch(replace(state, values=state.amplitudes + 0j))
        own.append(together(vortices))

    def draw() -> list[str]:
        from gpfem.output.pictures.charts import draw_convergence
        from gpfem.output.pictures.spin import draw_spin
        from gpfem.output.pictures.states import draw_state

        with folders.drafting(folder) as draft:
            if stored.journal.history:
                draw_convergence(draft, history_columns(stored.journal))
            if spin:
                draw_spin(draft / "spin.png", spin, texture[0], texture[1:], unit)
            for (suffix, whole), marks in zip(wholes.items(), own, strict=True):
                # A total density has no phase, and a carrier's is finer than a picture's pixels.
                is_total = len(wholes) > 1 and not suffix
                with_phase = not is_total and stored.carrier is None
                warnings = draw_state(draft, whole, marks, unit, with_phase)
                for name in filter(
                    lambda name: (draft / f"{name}.png").exists(), folders.OF_A_COMPONENT
                ):
                    (draft / f"{name}.png").rename(draft / f"{name}{suffix}.png")
        return [warning.replace(str(draft), str(folder)) for warning in warnings]

    return on_root(stored.state.mesh.comm, draw)
