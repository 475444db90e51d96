"""Checking a problem and loading what it refers to: a mesh, earlier results. All collective."""

import hashlib
from pathlib import Path

from mpi4py import MPI

import numpy as np

from gpfem.errors import InputError
from gpfem.fem.parallel import on_each, on_root
from gpfem.fem.partition import Partition, adopt
from gpfem.meshing.cells import Cells
from gpfem.meshing.field import Field
from gpfem.problem.build import build_problem, problem_or_mesh_file
from gpfem.problem.domain import extent
from gpfem.problem.functions import PYTHON_FUNCTION
from gpfem.problem.spec import OwnMesh, Problem, Round, Tables
from gpfem.result import Result, load, require_dimension
from gpfem.solvers.strategy import Inputs

_STATE_KEYS = ("initial", "reference")


def split_results(tables: Tables) -> tuple[Tables, dict[str, Result]]:
    """Take out the Results that the Python API was handed; a placeholder stays for each."""
    solver = tables.get("solver")
    if not isinstance(solver, dict):
        return tables, {}
    given = {key: solver[key] for key in _STATE_KEYS if isinstance(solver.get(key), Result)}
    return tables | {"solver": solver | {key: {"result": "<result>"} for key in given}}, given


def prepare(tables: Tables, given: dict[str, Result], comm: MPI.Comm) -> tuple[Problem, Inputs]:
    mesh: Cells | Partition | None = None
    notes: list[str] = []
    problem = on_each(comm, lambda: problem_or_mesh_file(tables))
    if isinstance(path := problem, Path):
        # Its SciPy modules would add a third of a second to every start.
        from gpfem.meshing.files import read_mesh

        cells, notes = on_root(comm, lambda: (read_mesh(path, warn=notes.append), notes))
        mesh = cells
        problem = on_each(
            comm, lambda: build_problem(tables, mesh_dimension=lambda _: cells.dimension)
        )
    assert isinstance(problem, Problem)
    if isinstance(problem.domain, OwnMesh):
        if problem.domain.mesh is None:
            raise InputError("domain.mesh: a DOLFINx mesh can only be given from Python")
        mesh = adopt(problem.domain.mesh, comm)
    initial, reference = (_state(problem, key, given.get(key), comm) for key in _STATE_KEYS)
    return problem, Inputs(mesh, initial, reference, notes=notes)


def _state(problem: Problem, key: str, result: Result | None, comm: MPI.Comm) -> Field | None:
    if not isinstance(path := getattr(problem.solver, key), Path):
        return None
    try:
        result = result or load(path, comm)
    except InputError as error:
        raise InputError(f"solver.{key}: {error}") from None
    require_dimension(result, f"solver.{key}", problem.dimension)
    return result._stored.field


def has_python_potential(problem: Problem) -> bool:
    return problem.tables.get("model", {}).get("potential") == PYTHON_FUNCTION


def digest(problem: Problem, inputs: Inputs, comm: MPI.Comm) -> str:
    """Of what the tables only name: a mesh, samples, or the values of a Python function."""
    samples = problem.equation.potential.samples
    arrays = [] if samples is None else [samples]
    if isinstance(inputs.mesh, Cells):
        arrays += [inputs.mesh.points, inputs.mesh.nodes]
    elif inputs.mesh is not None:
        # The order of a caller's mesh changes with the ranks.
        arrays.append(np.sort(inputs.mesh.cells.points, axis=0).astype(np.float32))
    if has_python_potential(problem):
        points = _probes(problem, inputs.cells)
        values = on_each(comm, lambda: problem.equation.potential.evaluate(points))
        arrays.append(values.astype(np.float32))
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def _probes(problem: Problem, mesh: Cells | None) -> np.ndarray:
    """The same points of the domain in every run."""
    box = extent(problem.domain) or [(-4, 4)] * problem.dimension
    low, high = np.transpose(box if mesh is None else mesh.bounds)
    points = np.random.default_rng(0).uniform(low, high, (500, problem.dimension))
    if mesh is not None:
        return points[mesh.locate(points)[0] >= 0]
    return points / np.sqrt(3) if isinstance(problem.domain, Round) else points
