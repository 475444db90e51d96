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
    read_units,
)
from gpfem.problem.periodic import require_periodic
from gpfem.problem.spec import Box, Moment, Problem, Target
from gpfem.problem.tables.coefficients import CoefficientReader
from gpfem.problem.tables.discretization import read_discretization
from gpfem.problem.tables.domain import has_wall, read_free_space, read_walled_domain
from gpfem.problem.tables.keys import KEYS, normalised
from gpfem.problem.tables.model import implied_dimension, read_model
from gpfem.problem.tables.parameters import read_parameters
from gpfem.problem.tables.solver import read_settings, read_target
from gpfem.problem.tables.table import Table
from gpfem.problem.time_dependence import require_time_allowed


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
    require_time_allowed(given, moment)
    parameters = read_parameters(table["parameters"], moment)

    if has_wall(table["domain"]):
        domain, dimension = read_walled_domain(table["domain"], mesh_dimension)
    elif model.given:
        domain, dimension = read_free_space(
            table["domain"], implied_dimension(model, formula_constants(parameters, None), moment)
        )
    else:
        domain, dimension = read_free_space(table["domain"], geometry_dimension(experiment))

    units = None if model.given else read_units(experiment, parameters, dimension, moment)
    reader = CoefficientReader(formula_constants(parameters, units), moment)
    needs_minimum = moment is None and read_target(table["solver"]) is Target.MINIMUM
    if units is None:
        equation = read_model(model, reader, domain, dimension, samples, needs_minimum)
    else:
        equation, units = read_experiment(
            experiment, reader, units, domain, dimension, needs_minimum
        )
    if isinstance(domain, Box) and domain.periodic:
        require_periodic(equation, domain)
    discretization = read_discretization(table["discretization"], domain, dimension)
    if equation.kernels and discretization.cell not in (None, "hexahedron"):
        raise InputError("discretization.cell: the dipolar term needs hexahedra.")
    solver = read_settings(table["solver"], reader.constants, dimension, equation.components)
    seconds = table["output"].number("checkpoint_seconds", minimum=0)

    filled = {name: table[name].in_order(keys) for name, keys in KEYS.items() if table[name].filled}
    drives = tuple(reader.drives)
    return Problem(
        equation, domain, dimension, discretization, solver, seconds, units, filled, drives
    )


class _NeedsMesh(Exception):
    pass


def problem_or_mesh_file(tables: Mapping[str, Any], moment: Moment | None = None) -> Problem | Path:
    """The problem, or the mesh file that must be read before it can be built."""

    def mesh_dimension(path: Path) -> int:
        raise _NeedsMesh(path)

    try:
        return build_problem(tables, mesh_dimension=mesh_dimension, moment=moment)
    except _NeedsMesh as need:
        return need.args[0]
