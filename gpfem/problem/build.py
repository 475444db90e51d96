"""From tables to a checked problem."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.laboratory.experiment import (
    formula_constants,
    geometry_dimension,
    read_experiment,
)
from gpfem.problem.periodic import require_periodic
from gpfem.problem.spec import Box, Moment, Problem
from gpfem.problem.tables.discretization import read_discretization
from gpfem.problem.tables.domain import has_wall, read_free_space, read_walled_domain
from gpfem.problem.tables.functions import read_parameters
from gpfem.problem.tables.keys import KEYS, normalised
from gpfem.problem.tables.model import implied_dimension, read_model
from gpfem.problem.tables.solver import read_settings
from gpfem.problem.tables.table import Table


def build_problem(
    tables: Mapping[str, Any],
    *,
    mesh_dimension: Callable[[Path], int],
    samples: Sequence[np.ndarray] | None = None,
    moment: Moment | None = None,
) -> Problem:
    """Checks every key and fills in the defaults. None counts as not given.

    `mesh_dimension` is the only access to a mesh file. `samples` stand in for the files of the
    sampled potentials. Each InputError starts with the dotted key that it is about.
    """
    given = normalised(tables)
    table = {name: Table(name, given.get(name, {})) for name in KEYS}
    model, experiment = table["model"], table["experiment"]
    if model.given and experiment.given:
        raise InputError("experiment: stands in place of [model]. Keep one of the two.")
    if not model.given and not experiment.given:
        raise InputError("model: the problem needs a [model] or an [experiment] table.")
    parameters = read_parameters(table["parameters"])

    if has_wall(table["domain"]):
        domain, dimension = read_walled_domain(table["domain"], mesh_dimension)
    elif model.given:
        domain, dimension = read_free_space(
            table["domain"], implied_dimension(model, parameters, moment)
        )
    else:
        domain, dimension = read_free_space(table["domain"], geometry_dimension(experiment))

    if model.given:
        equation, units = read_model(model, parameters, domain, dimension, samples, moment), None
    else:
        equation, units = read_experiment(experiment, parameters, domain, dimension, moment)
    if isinstance(domain, Box) and domain.periodic:
        require_periodic(equation, domain)
    discretization = read_discretization(table["discretization"], domain, dimension)
    if equation.kernels and discretization.cell not in (None, "hexahedron"):
        raise InputError("discretization.cell: the dipolar term needs hexahedra.")
    constants = formula_constants(parameters, units)
    solver = read_settings(table["solver"], constants, dimension, equation.components)
    seconds = table["output"].number("checkpoint_seconds", minimum=0)

    filled = {name: table[name].in_order(keys) for name, keys in KEYS.items() if table[name].filled}
    return Problem(equation, domain, dimension, discretization, solver, seconds, units, filled)


class _NeedsMesh(Exception):
    pass


def problem_or_mesh_file(tables: Mapping[str, Any]) -> Problem | Path:
    """The problem, or the mesh file that must be read before it can be built."""

    def mesh_dimension(path: Path) -> int:
        raise _NeedsMesh(path)

    try:
        return build_problem(tables, mesh_dimension=mesh_dimension)
    except _NeedsMesh as need:
        return need.args[0]
