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
from gpfem.problem.branch import Branch
from gpfem.problem.build import build_problem, problem_or_mesh_file
from gpfem.problem.spec import FreeSpace, Moment, OwnMesh, Problem, Round, Tables
from gpfem.problem.tables.domain import extent
from gpfem.problem.tables.functions import PYTHON_FUNCTION
from gpfem.problem.tables.keys import listed
from gpfem.run.plain_state import require_state
from gpfem.spaces.state import State

STATE_KEYS = ("initial", "reference")
"""The keys of `[solver]` that may name an earlier result."""

# Stored digests depend on these two, so a change to either would stop older runs from resuming.
_PROBES = 500  # A Python function is told from another by its values at so many points.
_PROBED_REACH = 4  # In free space they lie within this of the origin along each axis.


@dataclass(frozen=True)
class Inputs:
    """What a problem refers to outside itself, loaded."""

    mesh: Mesh | None = None
    initial: State | None = None
    reference: State | None = None
    digest: str = ""
    """A hash of what the tables only name: a mesh, samples, or a Python function's values."""
    warnings: Sequence[str] = ()
    """Those that reading the mesh gave."""
    neighbour: State | None = None
    """The state of a nearby problem, to try beside the usual starts."""
    fresh_starts: bool = True
    """Whether to try the usual starts at all, or only the `neighbour`."""
    branch: Branch | None = None
    """For a stationary state: the equations that lead here from the `neighbour`."""


def prepare(
    tables: Tables, given: Mapping[str, State], comm: MPI.Comm, moment: Moment | None = None
) -> tuple[Problem, Inputs]:
    """The problem that the tables state, and all that it refers to. Raises `InputError`.

    `given` states stand in for the results that `solver.initial` and `solver.reference` name.
    A `moment` makes it a problem of real time.
    """
    problem_or_path = on_each(comm, lambda: problem_or_mesh_file(tables, moment))
    mesh = None
    mesh_arrays: list[np.ndarray] = []
    warnings: list[str] = []
    if isinstance(problem_or_path, Path):
        mesh, mesh_arrays, warnings = _read_mesh_file(problem_or_path, comm)
        dimension = mesh.dimension
        problem = on_each(
            comm, lambda: build_problem(tables, mesh_dimension=lambda _: dimension, moment=moment)
        )
    else:
        problem = problem_or_path
    if isinstance(problem.domain, OwnMesh):
        if problem.domain.mesh is None:
            raise InputError("domain.mesh: a DOLFINx mesh can only be given from Python")
        mesh = adopt(problem.domain.mesh, comm)
        mesh_arrays = [_hash_of_points(mesh)]
    _check_sampled_start(problem, comm)
    return problem, Inputs(
        mesh=mesh,
        initial=_named_state(problem, "initial", given, comm),
        reference=_named_state(problem, "reference", given, comm),
        digest=_digest(problem, mesh, mesh_arrays, comm),
        warnings=warnings,
    )


def _read_mesh_file(path: Path, comm: MPI.Comm) -> tuple[Mesh, list[np.ndarray], list[str]]:
    """Read a mesh on rank 0, and share it out.

    Returns this rank's part, on rank 0 the whole mesh's arrays for the digest, and any warnings.
    """
    # Its SciPy modules would add a third of a second to every start.
    from gpfem.meshing.readers.files import read_mesh

    warnings: list[str] = []
    whole = on_each(comm, lambda: read_mesh(path, warn=warnings.append) if comm.rank == 0 else None)
    arrays = [] if whole is None else [whole.points, whole.nodes]
    return scattered(whole, comm), arrays, comm.bcast(warnings)


def _check_sampled_start(problem: Problem, comm: MPI.Comm) -> None:
    """Raise `InputError` if `solver.initial` names samples that are unreadable or do not fit."""
    start = problem.solver.initial
    if not callable(start) or not isinstance(problem.tables["solver"]["initial"], dict | list):
        return
    # Samples are read at their first use, which must come before the folder is claimed.
    no_points = np.zeros((0, problem.dimension))
    values = on_each(comm, lambda: start(no_points))
    rows = prod(np.shape(values)[:-1])
    count = problem.equation.components
    if rows not in (1, count):
        components = "1 component" if count == 1 else f"{count} components"
        raise InputError(
            f"solver.initial.file: the array has {rows} entries along an extra first axis, but "
            f"the problem is {problem.dimension}D and has {components}"
        )


def _named_state(
    problem: Problem, key: str, given: Mapping[str, State], comm: MPI.Comm
) -> State | None:
    """The state of the result that a key of `[solver]` names, or None if it names no result."""
    path = getattr(problem.solver, key)
    if not isinstance(path, Path):
        return None
    state = given.get(key)
    if state is None:
        try:
            _, stored = load_stored(path, comm)
            state = require_state(stored)
        except InputError as error:
            raise InputError(f"solver.{key}: {error}") from None
    return require_fit(state, f"solver.{key}", problem)


def continues_a_state(problem: Problem, inputs: Inputs) -> bool:
    """Whether the user's start is an earlier result or samples, rather than a rough guess."""
    return inputs.initial is not None or isinstance(problem.tables["solver"]["initial"], dict)


def are_unchanged(problem: Problem, inputs: Inputs, stored_digest: str, comm: MPI.Comm) -> bool:
    """Whether the mesh, samples and Python functions are those of the run that stored a digest."""
    if stored_digest == inputs.digest:
        return True
    if not isinstance(problem.domain, OwnMesh) or inputs.mesh is None:
        return False
    # Format 1 described a caller's mesh in another way.
    return stored_digest == _digest(problem, inputs.mesh, [_sorted_points(inputs.mesh)], comm)


def load_stored(path: Path, comm: MPI.Comm) -> tuple[Problem, StoredState]:
    """The problem and the state that are stored in a result folder, or in its state file."""
    if path.is_dir() or path.suffix != ".h5":
        path = path / STATE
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
    """The state, if it has the problem's dimension and components; else `InputError` for `key`.

    One component may stand for all of a mixture's.
    """
    dimension = state.mesh.dimension
    if dimension != problem.dimension:
        raise InputError(
            f"{key}: that result is {dimension}D, and this problem is {problem.dimension}D"
        )
    found = len(state.values)
    count = problem.equation.components
    if found not in (1, count):
        raise InputError(f"{key}: that result has {found} components, and this problem has {count}")
    return state


def has_python_potential(problem: Problem) -> bool:
    """Whether some component's V is a Python function, which no file can store."""
    return PYTHON_FUNCTION in listed(problem.tables.get("model", {}).get("potential"))


def can_evaluate_potentials(problem: Problem, mesh: Mesh) -> bool:
    """False for a result that was loaded from a file and whose V was a Python function."""
    try:
        on_each(
            mesh.comm, lambda: [v.evaluate(mesh.points[:1]) for v in problem.equation.potentials]
        )
    except InputError:
        return False
    return True


def samples_of(problem: Problem) -> list[np.ndarray]:
    """The array of each potential that is given by samples; once, if the components share it."""
    distinct = {id(potential): potential.samples for potential in problem.equation.potentials}
    return [samples for samples in distinct.values() if samples is not None]


def _digest(
    problem: Problem, mesh: Mesh | None, mesh_arrays: list[np.ndarray], comm: MPI.Comm
) -> str:
    """A hash of the samples, the mesh and the values of a Python potential.

    Only rank 0 needs the `mesh_arrays` that stand for the mesh.
    """
    digest = hashlib.sha256()
    for array in [*samples_of(problem), *mesh_arrays, *_probed_potential(problem, mesh, comm)]:
        digest.update(array.tobytes())
    return comm.bcast(digest.hexdigest())


def _hash_of_points(mesh: Mesh) -> np.ndarray:
    """For each axis, a hash of a mesh's coordinates that their order and ranks do not change."""
    # Adding 0 turns −0 into 0, whose bits differ.
    bits = (_own_points(mesh) + 0).view(np.uint32)
    return total(mesh.comm, scrambled(bits).sum(axis=0))


def _sorted_points(mesh: Mesh) -> np.ndarray:
    """On rank 0, all of a mesh's coordinates, sorted along each axis. Other ranks get none."""
    by_rank = mesh.comm.gather(_own_points(mesh))
    if by_rank is None:
        return np.empty(0)
    return np.sort(np.concatenate(by_rank), axis=0)


def _own_points(mesh: Mesh) -> np.ndarray:
    """The points that this rank owns, in single precision so that round-off changes no hash."""
    return mesh.points[mesh.numbering.owned].astype(np.float32)


def _probed_potential(problem: Problem, mesh: Mesh | None, comm: MPI.Comm) -> list[np.ndarray]:
    """If V is a Python function, each component's values at the `_probes`; otherwise nothing."""
    if not has_python_potential(problem):
        return []
    points = _probes(problem, mesh)
    potentials = problem.equation.potentials
    return on_each(comm, lambda: [v.evaluate(points).astype(np.float32) for v in potentials])


def _probes(problem: Problem, mesh: Mesh | None) -> np.ndarray:
    """Scattered points of the domain, the same in every run."""
    if mesh is not None:
        bounds = mesh.bounds
    elif isinstance(problem.domain, FreeSpace):
        bounds = np.tile([-_PROBED_REACH, _PROBED_REACH], (problem.dimension, 1))
    else:
        bounds = np.array(extent(problem.domain))
    shape = (_PROBES, problem.dimension)
    points = np.random.default_rng(0).uniform(bounds[:, 0], bounds[:, 1], shape)
    if mesh is not None:
        return points[contains(mesh, points)]
    if isinstance(problem.domain, Round):
        # This takes even the corners of the box into the ball.
        return points / np.sqrt(3)
    return points
