"""The files of a result folder. Nothing here is collective."""

import math
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path

import numpy as np

from gpfem.analysis.distance import observed_rates
from gpfem.analysis.vortices import Vortices, find_vortices
from gpfem.errors import InputError
from gpfem.output import folder as folders
from gpfem.output.paraview import write_solution
from gpfem.output.pictures import draw_convergence, draw_state
from gpfem.output.state_file import StoredState, write_state
from gpfem.problem.spec import Problem
from gpfem.solvers.journal import Journal, Record

CHECKPOINT_FILES = (folders.STATE, "history.csv", "summary.json")


def history_columns(journal: Journal) -> dict[str, np.ndarray]:
    columns = {
        column.name: np.array([getattr(record, column.name) for record in journal.history])
        for column in fields(Record)
    }
    if np.isnan(columns["distance"]).all():
        del columns["distance"]
    else:
        columns["rate"] = observed_rates(columns["distance"])
    return columns


def write_checkpoint(folder: Path, stored: StoredState) -> None:
    """The state, its history and its summary: what cannot be made again from the others."""
    with folders.drafting(folder) as draft:
        write_state(draft / folders.STATE, stored)
        columns = history_columns(stored.journal)
        folders.write_table(
            draft / "history.csv", {name: c.tolist() for name, c in columns.items()}
        )
        folders.write_json(draft / "summary.json", stored.summary)


def write_views(
    folder: Path,
    problem: Problem,
    stored: StoredState,
    plots: bool,
    vortices: Vortices | None = None,
) -> list[str]:
    """The ParaView files, and the pictures if asked. Return warnings."""
    vortices = vortices or find_vortices(stored.field)
    with folders.drafting(folder) as draft:
        write_solution(draft, stored.field, _users_potential(problem), vortices)
    return write_pictures(folder, problem, stored, vortices) if plots else []


def write_pictures(
    folder: Path, problem: Problem, stored: StoredState, vortices: Vortices
) -> list[str]:
    unit = (1e6 * problem.scales.length, "µm") if problem.scales else None
    with folders.drafting(folder) as draft:
        draw_convergence(draft, history_columns(stored.journal))
        warnings = draw_state(draft, stored.field, vortices, unit)
    return [warning.replace(str(draft), str(folder)) for warning in warnings]


def _users_potential(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    """V in the user's convention, and NaN where it has no value, as at a singular point."""
    equation = problem.equation

    def evaluate(points: np.ndarray, depth: int = 0) -> np.ndarray:
        try:
            return equation.scale * equation.potential.evaluate(points)
        except InputError:
            if len(points) == 1 or depth == 8:
                return np.full(len(points), math.nan)
            return np.concatenate([evaluate(half, depth + 1) for half in np.array_split(points, 2)])

    return evaluate
