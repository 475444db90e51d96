"""state.h5: a problem, a state and the way to it. docs/output.md describes the format.

Each rank writes its own cells, and reads an even share of them. Both are collective. An *entry* is
the part of the file's JSON contents that describes one object and names its arrays.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np

from gpfem.dynamics.progress import Attempt, ElementRecord, GridRecord, Progress, Snapshots, Trouble
from gpfem.errors import InputError
from gpfem.linalg.mpi import even_share, offset, on_each
from gpfem.meshing.elements import CUBE, SIMPLEX, lagrange
from gpfem.meshing.mesh import Mesh
from gpfem.methods.journal import Journal, Record, Stage
from gpfem.output.hdf5 import Reader, Writer
from gpfem.output.older_formats import upgraded
from gpfem.problem.spec import Moment
from gpfem.spaces.carrier import Carrier
from gpfem.spaces.fields import SampledField
from gpfem.spaces.state import State

type Entry = dict[str, Any]

FORMAT_VERSION = 3
_FORMAT_NAME = "gpfem state"
# A higher degree counts as damage, before Basix spends time and memory on its element.
_HIGHEST_DEGREE = 16
_HISTORY_COLUMNS = [column.name for column in fields(Record)]
_RECORD_OF_SCHEME = {"grid": GridRecord, "elements": ElementRecord}
# What h5py, NumPy or the reader below may raise on a damaged file.
_DAMAGE = OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError, OverflowError


@dataclass(frozen=True)
class FrozenPotentials:
    """The values of potentials on a state's space, for Python functions, which cannot be stored."""

    sampled: Sequence[SampledField]
    motions: list[list[float]]
    """The shift and the spin of each symmetry."""


@dataclass(frozen=True)
class StoredState:
    """What state.h5 holds: a result or a checkpoint, of a solve or of an evolution."""

    tables: dict[str, Any]
    state: State
    journal: Journal
    summary: dict[str, Any]
    samples: Sequence[np.ndarray] = ()
    """The array of each potential that was given by samples."""
    frozen: FrozenPotentials | None = None
    inputs: str = ""
    """A digest of what the problem reads from outside its tables."""
    moment: Moment | None = None
    """The potential's clock, for a state of real time."""
    exact_quadrature: bool = True
    """False if the solve took fewer Gauss points than integrate the energy exactly."""
    progress: Progress | None = None
    """What an interrupted evolution goes on from."""
    carrier: Carrier | None = None
    """If there is one, `state` is only the envelope: the fast phase would need too many nodes."""


def write_state(path: Path, stored: StoredState, comm: MPI.Comm) -> None:
    """Write a state file in the current format."""
    writer = Writer(comm)
    contents = _Encoder(writer).contents(stored)
    attributes = {"format": np.bytes_(_FORMAT_NAME), "format_version": FORMAT_VERSION}
    writer.write(path, attributes, contents)


def read_state(path: Path, comm: MPI.Comm) -> StoredState:
    """Read a state file of this or an older format. Any other file is an InputError."""

    def read() -> StoredState:
        if not path.is_file():
            raise InputError(f"{path.parent}: no result here, since there is no {path.name}")
        try:
            with path.open("rb") as stream, h5py.File(stream, "r") as file:
                version = _checked_version(path, file)
                reader = Reader(file)
                return _Decoder(reader, comm).stored_state(upgraded(reader.contents, version))
        except InputError:
            raise
        except PermissionError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        except _DAMAGE as error:
            raise InputError(f"{path}: the state file is damaged ({error})") from None

    return on_each(comm, read)


def _checked_version(path: Path, file: h5py.File) -> int:
    """The file's format version. A foreign file or a newer format is an InputError."""
    if file.attrs.get("format") != _FORMAT_NAME.encode():
        raise InputError(f"{path}: not a state file of gpfem")
    version = int(file.attrs["format_version"])
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: the state file has the newer format {version}, and this gpfem reads "
            f"up to format {FORMAT_VERSION}. Upgrade gpfem."
        )
    return version


class _Encoder:
    """Makes the entries of objects, and hands their arrays to the writer. Collective."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._mesh_entries: dict[Mesh, Entry] = {}

    def contents(self, stored: StoredState) -> Entry:
        """The whole file's JSON contents."""
        history = stored.journal.history
        stage_names = list(dict.fromkeys(record.stage for record in history))
        return {
            "problem": stored.tables,
            "summary": stored.summary,
            "inputs": stored.inputs,
            "moment": asdict(stored.moment) if stored.moment else None,
            "exact_quadrature": stored.exact_quadrature,
            "state": self._state_entry(stored.state),
            "carrier": asdict(stored.carrier) if stored.carrier else None,
            "history": self._history_entry(history, stage_names),
            "stage_names": stage_names,
            "stages": [self._stage_entry(*named) for named in stored.journal.stages.items()],
            "progress": self._progress_entry(stored.progress) if stored.progress else None,
            "samples": [self._writer.add(samples, whole=True) for samples in stored.samples],
            "frozen_potential": self._frozen_entry(stored.frozen) if stored.frozen else None,
        }

    def _state_entry(self, state: State) -> Entry:
        mesh = state.mesh
        # A mesh on one rank is one that every rank of the writer holds whole.
        whole = mesh.comm.size == 1
        if mesh not in self._mesh_entries:
            self._mesh_entries[mesh] = self._mesh_entry(mesh, whole)
        # The ranks' values stand one after another in the file.
        dofs = state.dofs.astype(np.int64) + offset(mesh.comm, state.values.shape[-1])
        return self._mesh_entries[mesh] | {
            "degree": state.degree,
            "dofs": self._writer.add(dofs, whole),
            "values": self._writer.add(state.values.T, whole),
        }

    def _mesh_entry(self, mesh: Mesh, whole: bool) -> Entry:
        add = self._writer.add
        return {
            "cell": mesh.cell,
            "order": mesh.order,
            "points": add(mesh.points[mesh.numbering.owned], whole),
            "nodes": add(mesh.numbering.numbers[mesh.nodes], whole),
            "lines": [add(line, whole=True) for line in mesh.lines] if mesh.lines else None,
            "periodic": mesh.periodic,
        }

    def _history_entry(self, history: Sequence[Record], stage_names: Sequence[str]) -> Entry:
        """An array for each column, with a stage's index in `stage_names` for its name."""
        indices = {name: k for k, name in enumerate(stage_names)}
        columns = {name: [getattr(row, name) for row in history] for name in _HISTORY_COLUMNS}
        columns["stage"] = [indices[name] for name in columns["stage"]]
        return {
            name: self._writer.add(np.array(column), whole=True) for name, column in columns.items()
        }

    def _stage_entry(self, name: str, stage: Stage) -> list[Any]:
        state = self._state_entry(stage.state) if stage.state else None
        return [name, stage.energy, stage.iterations, state]

    def _progress_entry(self, progress: Progress) -> Entry:
        snapshots = progress.snapshots
        return {
            "attempt": asdict(progress.attempt),
            "scheme": "grid" if isinstance(snapshots.record, GridRecord) else "elements",
            "record": asdict(snapshots.record),
            "coarse": self._state_entry(snapshots.coarse),
            "fine": self._state_entry(snapshots.fine),
        }

    def _frozen_entry(self, frozen: FrozenPotentials) -> Entry:
        sampled = [[self._writer.add(one.values), one.lowest] for one in frozen.sampled]
        return {"sampled": sampled, "motions": frozen.motions}


class _Decoder:
    """Makes this rank's share of objects from their entries, with no communication.

    It raises ValueError or its kin at anything inconsistent, since DOLFINx trusts its input.
    """

    def __init__(self, reader: Reader, comm: MPI.Comm) -> None:
        self._reader = reader
        self._comm = comm
        self._meshes: dict[tuple[str, str], Mesh] = {}

    def stored_state(self, contents: Entry) -> StoredState:
        """What the whole file's JSON contents describe."""
        moment = contents["moment"]
        frozen = contents["frozen_potential"]
        progress = contents["progress"]
        carrier = contents["carrier"]
        return StoredState(
            tables=contents["problem"],
            state=self._state(contents["state"]),
            journal=self._journal(contents),
            summary=contents["summary"],
            samples=[self._reader.rows(name) for name in contents["samples"]],
            frozen=self._frozen_potentials(frozen) if frozen else None,
            inputs=contents["inputs"],
            moment=Moment(**moment) if moment else None,
            exact_quadrature=contents["exact_quadrature"],
            progress=self._progress(progress) if progress else None,
            carrier=Carrier(**{k: tuple(v) for k, v in carrier.items()}) if carrier else None,
        )

    def _state(self, entry: Entry) -> State:
        mesh, cell, degree = self._mesh(entry), entry["cell"], entry["degree"]
        values, _, dofs = self._rows_of_own_cells(entry["dofs"], entry["values"], cell, degree)
        if cell not in (SIMPLEX[mesh.dimension], CUBE[mesh.dimension]) or len(dofs) != len(mesh):
            raise ValueError("the cells do not fit their points or their values")
        # Format 1 has one component, and no axis for it.
        return State(mesh, degree, dofs, np.atleast_2d(values.T))

    def _mesh(self, entry: Entry) -> Mesh:
        """The mesh of a state's entry. States that name the same arrays get the same object."""
        arrays = entry["nodes"], entry["points"]
        if arrays not in self._meshes:
            cell, order = entry["cell"], entry["order"]
            points, labels, nodes = self._rows_of_own_cells(*arrays, cell, order)
            lines = None
            if entry["lines"]:
                lines = tuple(self._reader.rows(name) for name in entry["lines"])
            # Indexing raises for an axis that the mesh lacks. Format 1 has no periodic axes.
            axes = range(points.shape[1])
            periodic = tuple(axes[axis] for axis in entry.get("periodic", ()))
            self._meshes[arrays] = Mesh(
                cell, points, nodes, order, lines, self._comm, labels, periodic
            )
        return self._meshes[arrays]

    def _rows_of_own_cells(
        self, table: str, target: str, cell: str, degree: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Read the rows of the array `target` that this rank's cells list in the array `table`.

        Returns those rows, their numbers in the file, and the rank's table as indices into them.
        """
        indices = self._own_share(table)
        if not 1 <= degree <= _HIGHEST_DEGREE or indices.dtype.kind != "i":
            raise ValueError("a degree or an index is invalid")
        if indices.shape[1:] != (lagrange(cell, degree).dim,):
            raise ValueError("the cells do not fit their degree")
        numbers, local_indices = np.unique(indices, return_inverse=True)
        rows = self._reader.rows(target, numbers)
        if not np.isfinite(rows).all():
            raise ValueError("a value is not finite")
        return rows, numbers.astype(np.int64), local_indices.astype(np.int32)

    def _own_share(self, name: str) -> np.ndarray:
        """This rank's even share of the rows of an array."""
        return self._reader.rows(name, even_share(self._comm, self._reader.length(name)))

    def _journal(self, contents: Entry) -> Journal:
        columns = {
            name: self._reader.rows(contents["history"][name]).tolist() for name in _HISTORY_COLUMNS
        }
        columns["stage"] = [contents["stage_names"][index] for index in columns["stage"]]
        history = [Record(*row) for row in zip(*columns.values(), strict=True)]
        stages = {
            name: Stage(energy, iterations, self._state(entry) if entry else None)
            for name, energy, iterations, entry in contents["stages"]
        }
        return Journal(history, stages)

    def _progress(self, entry: Entry) -> Progress:
        record = _RECORD_OF_SCHEME[entry["scheme"]](**entry["record"])
        # JSON has made the keys plain strings.
        record.troubles = {Trouble(name): time for name, time in record.troubles.items()}
        snapshots = Snapshots(record, self._state(entry["coarse"]), self._state(entry["fine"]))
        return Progress(Attempt(**entry["attempt"]), snapshots)

    def _frozen_potentials(self, entry: Entry) -> FrozenPotentials:
        sampled = [
            SampledField(self._own_share(values), floor) for values, floor in entry["sampled"]
        ]
        return FrozenPotentials(sampled, entry["motions"])
