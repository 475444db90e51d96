"""state.h5: a problem, a state and the way to it. docs/output.md describes the format.

It holds numbers and JSON alone, every part under a checksum. Nothing here is collective.
"""

import io
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gpfem.errors import InputError
from gpfem.meshing.cells import Cells
from gpfem.meshing.elements import CUBE, SIMPLEX, lagrange
from gpfem.meshing.field import Field
from gpfem.solvers.journal import Journal, Record, Stage

FORMAT_VERSION = 1
_NAME = "gpfem state"
_HIGHEST_DEGREE = 16
_COLUMNS = [column.name for column in fields(Record)]


@dataclass(frozen=True)
class FrozenPotential:
    """A Python function cannot be stored, so its values on the state's space are."""

    values: np.ndarray
    """As [row of the mesh, quadrature point], in the henning convention."""
    floor: float
    round: bool | Sequence[float]
    """The axis that the trap is round about, if any. True stands for the z axis."""


@dataclass(frozen=True)
class StoredState:
    tables: dict[str, Any]
    field: Field
    journal: Journal
    summary: dict[str, Any]
    samples: np.ndarray | None = None
    frozen: FrozenPotential | None = None
    inputs: str = ""
    """A digest of what the problem reads from outside its tables."""


def write_state(path: Path, state: StoredState) -> None:
    # In memory first: HDF5 does not survive a full disk, and would take locks on a shared one.
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        file.attrs["format"], file.attrs["format_version"] = np.bytes_(_NAME), FORMAT_VERSION
        pool = _Pool(file.create_group("arrays"))
        history, frozen = state.journal.history, state.frozen
        names = list(dict.fromkeys(record.stage for record in history))
        numbers = {name: number for number, name in enumerate(names)}
        columns = {name: [getattr(row, name) for row in history] for name in _COLUMNS}
        columns["stage"] = [numbers[name] for name in columns["stage"]]
        contents = {
            "problem": state.tables,
            "summary": state.summary,
            "inputs": state.inputs,
            "state": pool.field(state.field),
            "history": {name: pool.array(np.array(column)) for name, column in columns.items()},
            "stage_names": names,
            "stages": [
                [name, stage.energy, stage.iterations, stage.field and pool.field(stage.field)]
                for name, stage in state.journal.stages.items()
            ],
            "samples": None if state.samples is None else pool.array(state.samples),
            "frozen_potential": frozen and [pool.array(frozen.values), frozen.floor, frozen.round],
        }
        text = np.frombuffer(json.dumps(contents).encode(), dtype=np.uint8)
        file.create_dataset("contents", data=text, fletcher32=True)
    path.write_bytes(image.getbuffer())


class _Pool:
    """Stores each array once, however many fields share it."""

    def __init__(self, group: h5py.Group) -> None:
        self._group = group
        self._names: dict[tuple, list[tuple[np.ndarray, str]]] = {}

    def array(self, array: np.ndarray) -> str:
        alike = self._names.setdefault((array.shape, array.dtype), [])
        for other, name in alike:
            if other is array or (
                np.array_equal(other[:8], array[:8]) and np.array_equal(other, array)
            ):
                return name
        name = str(len(self._group))
        self._group.create_dataset(name, data=array, fletcher32=array.size > 0)
        alike.append((array, name))
        return name

    def field(self, field: Field) -> dict[str, Any]:
        mesh = field.mesh
        return {
            "cell": mesh.cell,
            "order": mesh.order,
            "points": self.array(mesh.points),
            "nodes": self.array(mesh.nodes),
            "lines": mesh.lines and [self.array(line) for line in mesh.lines],
            "degree": field.degree,
            "dofs": self.array(field.dofs),
            "values": self.array(field.values),
        }


def read_state(path: Path) -> StoredState:
    with _opened(path) as file:
        contents = json.loads(_dataset(file, "contents").tobytes())
        cache: dict[str, np.ndarray] = {}

        def array(name: str) -> np.ndarray:
            if name not in cache:
                cache[name] = _dataset(_member(file, "arrays"), name)
            return cache[name]

        def field(entry: dict[str, Any]) -> Field:
            lines = entry["lines"] and tuple(map(array, entry["lines"]))
            mesh = Cells(
                entry["cell"], array(entry["points"]), array(entry["nodes"]), entry["order"], lines
            )
            return _checked(
                Field(mesh, entry["degree"], array(entry["dofs"]), array(entry["values"]))
            )

        columns = {name: array(contents["history"][name]).tolist() for name in _COLUMNS}
        columns["stage"] = [contents["stage_names"][number] for number in columns["stage"]]
        journal = Journal(
            [Record(*row) for row in zip(*columns.values(), strict=True)],
            {
                name: Stage(energy, steps, entry and field(entry))
                for name, energy, steps, entry in contents["stages"]
            },
        )
        samples, frozen = contents["samples"], contents["frozen_potential"]
        return StoredState(
            contents["problem"],
            field(contents["state"]),
            journal,
            contents["summary"],
            None if samples is None else array(samples),
            frozen and FrozenPotential(array(frozen[0]), *frozen[1:]),
            contents["inputs"],
        )


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    if not path.is_file():
        raise InputError(f"{path.parent}: no result here, since there is no {path.name}")
    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            if file.attrs.get("format") != _NAME.encode():
                raise InputError(f"{path}: not a state file of gpfem")
            if (found := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise InputError(
                    f"{path}: the state file has the newer format {found}, and this gpfem reads "
                    f"up to format {FORMAT_VERSION}. Upgrade gpfem."
                )
            yield file
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (
        OSError,
        LookupError,
        ValueError,
        TypeError,
        AttributeError,
        RuntimeError,
        OverflowError,
    ) as error:
        raise InputError(f"{path}: the state file is damaged ({error})") from None


def _member(group: h5py.Group, name: str) -> Any:
    if "/" in name or not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{name} is missing, or is a link")
    return group[name]


def _dataset(group: h5py.Group, name: str) -> np.ndarray:
    dataset = _member(group, name)
    # Other filters would load plug-ins, and other layouts would read other files.
    filters = dataset.id.get_create_plist().get_nfilters()
    if dataset.is_virtual or dataset.external or filters > dataset.fletcher32:
        raise ValueError(f"{name} is stored in a way that gpfem never uses")
    if dataset.dtype.kind not in "iufc" or dataset.nbytes > dataset.id.get_storage_size():
        raise ValueError(f"{name} does not hold the numbers that it declares")
    return dataset[()]


def _checked(field: Field) -> Field:
    """DOLFINx trusts its input, so nothing inconsistent may reach it."""
    mesh = field.mesh
    if mesh.cell not in (SIMPLEX[mesh.dimension], CUBE[mesh.dimension]):
        raise ValueError("the cell type does not fit the points")
    for table, degree, target in (
        (mesh.nodes, mesh.order, mesh.points),
        (field.dofs, field.degree, field.values),
    ):
        if not 1 <= degree <= _HIGHEST_DEGREE or table.dtype.kind != "i":
            raise ValueError("a degree or an index is invalid")
        if table.shape != (len(mesh), lagrange(mesh.cell, degree).dim):
            raise ValueError("the cells do not fit their degree")
        if table.min() < 0 or table.max() >= len(target) or not np.isfinite(target).all():
            raise ValueError("an index is out of range, or a value is not finite")
    return field
