"""state.h5: a problem, a state and the way to it. docs/output.md describes the format.

Each rank writes its own cells, and reads an even share of them. Both are collective.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np

from gpfem.errors import InputError
from gpfem.linalg.mpi import even_share, offset, on_each
from gpfem.meshing.elements import CUBE, SIMPLEX, lagrange
from gpfem.meshing.mesh import Mesh
from gpfem.methods.journal import Journal, Record, Stage
from gpfem.output.hdf5 import Reader, Writer
from gpfem.problem.spec import Moment
from gpfem.problem.tables.keys import listed
from gpfem.spaces.potential import SampledPotential
from gpfem.spaces.state import State

FORMAT_VERSION = 2
_NAME = "gpfem state"
_HIGHEST_DEGREE = 16
_COLUMNS = [column.name for column in fields(Record)]
_DAMAGE = OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError, OverflowError


@dataclass(frozen=True)
class FrozenPotentials:
    """A Python function cannot be stored, so its values on the state's space are."""

    sampled: Sequence[SampledPotential]
    motions: list[list[float]]
    """The shift and the spin of each symmetry."""


@dataclass(frozen=True)
class StoredState:
    tables: dict[str, Any]
    state: State
    journal: Journal
    summary: dict[str, Any]
    samples: Sequence[np.ndarray] = ()
    frozen: FrozenPotentials | None = None
    inputs: str = ""
    """A digest of what the problem reads from outside its tables."""
    moment: Moment | None = None
    """For a state of real time."""
    exact_quadrature: bool = True


def write_state(path: Path, stored: StoredState, comm: MPI.Comm) -> None:
    writer, history, frozen = Writer(comm), stored.journal.history, stored.frozen
    numbers = {name: k for k, name in enumerate(dict.fromkeys(record.stage for record in history))}
    columns = {name: [getattr(row, name) for row in history] for name in _COLUMNS}
    columns["stage"] = [numbers[name] for name in columns["stage"]]
    meshes: dict[Mesh, dict[str, Any]] = {}

    def entry(state: State) -> dict[str, Any]:
        mesh, whole = state.mesh, state.mesh.comm.size == 1
        if mesh not in meshes:
            meshes[mesh] = {
                "cell": mesh.cell,
                "order": mesh.order,
                "points": writer.add(mesh.points[mesh.numbering.owned], whole),
                "nodes": writer.add(mesh.numbering.numbers[mesh.nodes], whole),
                "lines": mesh.lines and [writer.add(line, True) for line in mesh.lines],
                "periodic": mesh.periodic,
            }
        dofs = state.dofs.astype(np.int64) + offset(mesh.comm, state.values.shape[-1])
        arrays = {"dofs": writer.add(dofs, whole), "values": writer.add(state.values.T, whole)}
        return meshes[mesh] | {"degree": state.degree} | arrays

    contents = {
        "problem": stored.tables,
        "summary": stored.summary,
        "inputs": stored.inputs,
        "moment": stored.moment and asdict(stored.moment),
        "exact_quadrature": stored.exact_quadrature,
        "state": entry(stored.state),
        "history": {name: writer.add(np.array(column), True) for name, column in columns.items()},
        "stage_names": list(numbers),
        "stages": [
            [name, stage.energy, stage.iterations, stage.state and entry(stage.state)]
            for name, stage in stored.journal.stages.items()
        ],
        "samples": [writer.add(samples, True) for samples in stored.samples],
        "frozen_potential": frozen
        and {
            "sampled": [[writer.add(some.values), some.floor] for some in frozen.sampled],
            "motions": frozen.motions,
        },
    }
    writer.write(path, {"format": np.bytes_(_NAME), "format_version": FORMAT_VERSION}, contents)


def read_state(path: Path, comm: MPI.Comm) -> StoredState:
    def read() -> StoredState:
        if not path.is_file():
            raise InputError(f"{path.parent}: no result here, since there is no {path.name}")
        try:
            with path.open("rb") as stream, h5py.File(stream, "r") as file:
                _check_format(path, file)
                return _own_share(Reader(file), comm)
        except InputError:
            raise
        except PermissionError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        except _DAMAGE as error:
            raise InputError(f"{path}: the state file is damaged ({error})") from None

    return on_each(comm, read)


def _check_format(path: Path, file: h5py.File) -> None:
    if file.attrs.get("format") != _NAME.encode():
        raise InputError(f"{path}: not a state file of gpfem")
    if (found := int(file.attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{path}: the state file has the newer format {found}, and this gpfem reads "
            f"up to format {FORMAT_VERSION}. Upgrade gpfem."
        )


def _own_share(reader: Reader, comm: MPI.Comm) -> StoredState:
    contents = reader.contents
    meshes: dict[tuple[str, str], Mesh] = {}

    def share(name: str) -> np.ndarray:
        return reader.rows(name, even_share(comm, reader.length(name)))

    def indexed(table: str, target: str, cell: str, degree: int) -> tuple[np.ndarray, ...]:
        """The rows of `target` that this rank's cells use, their numbers, and the cells' places."""
        indices = share(table)
        # DOLFINx trusts its input, so nothing inconsistent may reach it.
        if not 1 <= degree <= _HIGHEST_DEGREE or indices.dtype.kind != "i":
            raise ValueError("a degree or an index is invalid")
        if indices.shape[1:] != (lagrange(cell, degree).dim,):
            raise ValueError("the cells do not fit their degree")
        numbers, places = np.unique(indices, return_inverse=True)
        if not np.isfinite(rows := reader.rows(target, numbers)).all():
            raise ValueError("a value is not finite")
        return rows, numbers.astype(np.int64), places.astype(np.int32)

    def state(entry: dict[str, Any]) -> State:
        cell, key = entry["cell"], (entry["nodes"], entry["points"])
        if key not in meshes:
            points, labels, nodes = indexed(*key, cell, entry["order"])
            lines = entry["lines"] and tuple(map(reader.rows, entry["lines"]))
            periodic = tuple(range(points.shape[1])[axis] for axis in entry.get("periodic", ()))
            meshes[key] = Mesh(cell, points, nodes, entry["order"], lines, comm, labels, periodic)
        mesh = meshes[key]
        values, _, dofs = indexed(entry["dofs"], entry["values"], cell, entry["degree"])
        if cell not in (SIMPLEX[mesh.dimension], CUBE[mesh.dimension]) or len(dofs) != len(mesh):
            raise ValueError("the cells do not fit their points or their values")
        # Format 1 has one component, and no axis for it.
        return State(mesh, entry["degree"], dofs, np.atleast_2d(values.T))

    columns = {name: reader.rows(contents["history"][name]).tolist() for name in _COLUMNS}
    columns["stage"] = [contents["stage_names"][number] for number in columns["stage"]]
    history = [Record(*row) for row in zip(*columns.values(), strict=True)]
    stages = {name: Stage(e, steps, at and state(at)) for name, e, steps, at in contents["stages"]}
    if isinstance(frozen := contents["frozen_potential"], list):
        # Format 1 has one potential, and says only whether it is round about the z axis.
        frozen = {"sampled": [frozen[:2]], "motions": [[0.0] * 5 + [1.0]] * bool(frozen[2])}
    if frozen:
        sampled = [SampledPotential(share(values), floor) for values, floor in frozen["sampled"]]
        frozen = FrozenPotentials(sampled, frozen["motions"])
    return StoredState(
        contents["problem"],
        state(contents["state"]),
        Journal(history, stages),
        contents["summary"],
        [reader.rows(name) for name in listed(contents["samples"] or [])],
        frozen,
        contents["inputs"],
        contents.get("moment") and Moment(**contents["moment"]),
        contents.get("exact_quadrature", True),
    )
