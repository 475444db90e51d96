"""Checking a problem and loading what it refers to: a mesh, earlier results. All collective."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path

from mpi4py import MPI

import numpy as np

from gpfem.errors import InputError
from gpfem.linalg.exchange import scrambled
from gpfem.linalg.mpi import on_each, total
from gpfem.meshing.distribution import adopt, scattered
from gpfem.meshing.location import contains
from gpfem.meshing.mesh import Mesh
from gpfem.output.folder import STATE
from gpfem.output.state_file import StoredState, read_state
from gpfem.problem.build import build_problem, problem_or_mesh_file
from gpfem.problem.spec import OwnMesh, Problem, Round, Tables
from gpfem.problem.tables.domain import extent
from gpfem.problem.tables.functions import PYTHON_FUNCTION
from gpfem.problem.tables.keys import listed
from gpfem.spaces.state import State

STATE_KEYS = ("initial", "reference")
_PROBES = 500


@dataclass(frozen=True)
class Inputs:
    """What a problem refers to outside itself, loaded."""

    mesh: Mesh | None = None
    initial: State | None = None
    reference: State | None = None
    digest: str = ""
    """Of what the tables only name: a mesh, samples, or the values of a Python function."""
    warnings: Sequence[str] = ()
    neighbour: State | None = None
    """The state of a nearby problem, to try beside the usual starts."""
    fresh_starts: bool = True
    """False tries the neighbour alone."""


def prepare(tables: Tables, given: Mapping[str, State], comm: MPI.Comm) -> tuple[Problem, Inputs]:
    """`given` states stand in for the results that `solver.initial` and `.reference` name."""
    problem, mesh = on_each(comm, lambda: problem_or_mesh_file(tables)), None
    warnings: list[str] = []
    described: list[np.ndarray] = []
    if isinstance(path := problem, Path):
        # Its SciPy modules would add a third of a second to every start.
        from gpfem.meshing.readers.files import read_mesh

        whole = on_each(comm, lambda: None if comm.rank else read_mesh(path, warn=warnings.append))
        mesh, warnings = scattered(whole, comm), comm.bcast(warnings)
        described = [whole.points, whole.nodes] if whole else []
        dimension = mesh.dimension
        problem = on_each(comm, lambda: build_problem(tables, mesh_dimension=lambda _: dimension))
    assert isinstance(problem, Problem)
    if isinstance(problem.domain, OwnMesh):
        if problem.domain.mesh is None:
            raise InputError("domain.mesh: a DOLFINx mesh can only be given from Python")
        mesh = adopt(problem.domain.mesh, comm)
        # The order of its points changes with the ranks.
        described = [total(comm, scrambled((_own_points(mesh) + 0).view(np.uint32)).sum(axis=0))]
    if callable(start := problem.solver.initial) and isinstance(
        problem.tables["solver"]["initial"], dict | list
    ):
        # Samples are read at their first use, which must come before the folder is claimed.
        shape = np.shape(on_each(comm, lambda: start(np.zeros((0, problem.dimension)))))
        if (rows := prod(shape[:-1])) not in (1, count := problem.equation.components):
            raise InputError(
                f"solver.initial.file: the array has {rows} entries along an extra first axis, but "
                f"the problem is {problem.dimension}D and has {count} component{'s' * (count > 1)}"
            )
    initial, reference = (_state(problem, key, given.get(key), comm) for key in STATE_KEYS)
    return problem, Inputs(
        mesh, initial, reference, _digest(problem, mesh, described, comm), warnings
    )


def are_unchanged(problem: Problem, inputs: Inputs, stored_digest: str, comm: MPI.Comm) -> bool:
    if (
        stored_digest == inputs.digest
        or not isinstance(problem.domain, OwnMesh)
        or inputs.mesh is None
    ):
        return stored_digest == inputs.digest
    # Format 1 described a caller's mesh by all its points, on one rank.
    points = _own_points(inputs.mesh)
    described = [np.sort(np.concatenate(comm.gather(points) or [points]), axis=0)]
    return stored_digest == _digest(problem, inputs.mesh, described, comm)


def load_stored(path: Path, comm: MPI.Comm) -> tuple[Problem, StoredState]:
    """From a result folder or its state file."""
    path = path if path.suffix == ".h5" and not path.is_dir() else path / STATE
    stored = read_state(path, comm)
    try:
        dimension = stored.state.mesh.dimension
        problem = build_problem(
            stored.tables,
            mesh_dimension=lambda _: dimension,
            samples=stored.samples,
            moment=stored.moment,
        )
    except InputError as error:
        raise InputError(f"{path}: the state file is damaged ({error})") from None
    return problem, stored


def require_fit(state: State, key: str, problem: Problem) -> State:
    """One component may stand for all of a mixture's."""
    if (found := state.mesh.dimension) != problem.dimension:
        raise InputError(
            f"{key}: that result is {found}D, and this problem is {problem.dimension}D"
        )
    if (found := len(state.values)) not in (1, count := problem.equation.components):
        raise InputError(f"{key}: that result has {found} components, and this problem has {count}")
    return state


def has_python_potential(problem: Problem) -> bool:
    return PYTHON_FUNCTION in listed(problem.tables.get("model", {}).get("potential"))


def samples_of(problem: Problem) -> list[np.ndarray]:
    """Of each potential that is given by samples, once if all components share it."""
    distinct = {id(potential): potential.samples for potential in problem.equation.potentials}
    return [samples for samples in distinct.values() if samples is not None]


def _state(problem: Problem, key: str, state: State | None, comm: MPI.Comm) -> State | None:
    if not isinstance(path := getattr(problem.solver, key), Path):
        return None
    try:
        state = state or load_stored(path, comm)[1].state
    except InputError as error:
        raise InputError(f"solver.{key}: {error}") from None
    return require_fit(state, f"solver.{key}", problem)


def _digest(
    problem: Problem, mesh: Mesh | None, described: list[np.ndarray], comm: MPI.Comm
) -> str:
    """Rank 0 has the arrays that describe the mesh."""
    digest = hashlib.sha256()
    for array in [
        *samples_of(problem),
        *described,
        *_probed_potential(problem, mesh, comm),
    ]:
        digest.update(array.tobytes())
    return comm.bcast(digest.hexdigest())


def _own_points(mesh: Mesh) -> np.ndarray:
    return mesh.points[mesh.numbering.owned].astype(np.float32)


def _probed_potential(problem: Problem, mesh: Mesh | None, comm: MPI.Comm) -> list[np.ndarray]:
    """A Python function's values at the same points of the domain in every run."""
    if not has_python_potential(problem):
        return []
    box = extent(problem.domain) or [(-4, 4)] * problem.dimension
    low, high = np.transpose(box if mesh is None else mesh.bounds)
    points = np.random.default_rng(0).uniform(low, high, (_PROBES, problem.dimension))
    if mesh is not None:
        points = points[contains(mesh, points)]
    elif isinstance(problem.domain, Round):
        points /= np.sqrt(3)
    potentials = problem.equation.potentials
    return on_each(comm, lambda: [v.evaluate(points).astype(np.float32) for v in potentials])
