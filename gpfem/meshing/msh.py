"""The nodes and elements of a Gmsh MSH 2.2 or 4.1 file, text or binary.

meshio 5.3 fails on files saved with Mesh.SaveAll or Mesh.SaveParametric, and allocates whatever a
damaged count or tag asks for. Here every count is checked against the bytes that are there.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpfem.errors import InputError
from gpfem.meshing.listing import DIMENSION, Listing

# Gmsh's element number: the cell and its count of nodes.
_ELEMENTS = {
    15: ("point", 1),
    1: ("interval", 2),
    8: ("interval", 3),
    2: ("triangle", 3),
    9: ("triangle", 6),
    3: ("quadrilateral", 4),
    16: ("quadrilateral", 8),
    10: ("quadrilateral", 9),
    4: ("tetrahedron", 4),
    11: ("tetrahedron", 10),
    5: ("hexahedron", 8),
    17: ("hexahedron", 20),
    12: ("hexahedron", 27),
    6: ("prism", 6),
    18: ("prism", 15),
    13: ("prism", 18),
    7: ("pyramid", 5),
    19: ("pyramid", 13),
    14: ("pyramid", 14),
}
_INT, _SIZE, _FLOAT = "<i4", "<i8", "<f8"


class _Section:
    """The numbers of one section, taken from the front."""

    def __init__(self, name: str, body: bytes, binary: bool) -> None:
        self.name, self.binary = name, binary
        self.rest = np.frombuffer(body, np.uint8) if binary else np.fromstring(body, sep=" ")

    def take(self, count: int, kind: str | np.dtype) -> np.ndarray:
        length = count * np.dtype(kind).itemsize if self.binary else count
        if not 0 <= length <= len(self.rest):
            raise InputError(f"is damaged: ${self.name} holds less than it announces")
        taken, self.rest = self.rest[:length], self.rest[length:]
        if self.binary:
            return taken.view(kind)
        return taken if kind == _FLOAT else taken.astype(np.int64)

    def integers(self, count: int, kind: str) -> list[int]:
        return self.take(count, kind).tolist()

    def leading_count(self) -> int:
        """MSH 2.2 opens a section with a line of text, even in a binary file."""
        if not self.binary:
            return self.integers(1, _INT)[0]
        line = self.rest[:32].tobytes().partition(b"\n")[0]
        self.rest = self.rest[len(line) + 1 :]
        return int(line)

    def finish(self) -> None:
        if self.rest.tobytes().strip():
            raise InputError(f"is damaged: ${self.name} holds more than it announces")


def read_msh(path: Path) -> Listing:
    """All elements of the file, whatever physical groups they are in."""
    data = path.read_bytes()
    header = re.search(rb"\$MeshFormat\s+([\d.]{1,8})\s+([01])\s", data)
    if header is None:
        raise InputError("is not a Gmsh mesh: it has no $MeshFormat section")
    version, binary = header[1].decode(), header[2] == b"1"
    if version != "4.1" and not version.startswith("2"):
        raise InputError(f"is in MSH format {version}; save it as MSH 4.1 or 2.2")
    read_nodes, read_elements = (
        (_nodes_41, _elements_41) if version == "4.1" else (_nodes_22, _elements_22)
    )
    nodes = [part for body in _sections(data, "Nodes", binary) for part in read_nodes(body)]
    elements = [
        part for body in _sections(data, "Elements", binary) for part in read_elements(body)
    ]
    if not nodes or not elements:
        raise InputError("holds no nodes or no elements; mesh the geometry before saving it")
    tags, points = (np.concatenate(column) for column in zip(*nodes, strict=True))
    by_tag = np.argsort(tags)
    known = tags[by_tag]
    if (np.diff(known) == 0).any():
        raise InputError("is damaged: two nodes have the same number")
    blocks = []
    for cell, listed in elements:
        place = np.searchsorted(known, listed).clip(max=len(known) - 1)
        if (known[place] != listed).any():
            raise InputError("is damaged: an element refers to a node that is not there")
        blocks.append((cell, by_tag[place]))
    if version == "4.1":
        _check_model_is_meshed(data, binary, max(DIMENSION[cell] for cell, _ in blocks))
    return Listing(points, blocks, "gmsh")


def _sections(data: bytes, name: str, binary: bool) -> Iterator[_Section]:
    for start in re.finditer(rb"\$%b[ \t\r]*\n" % name.encode(), data):
        end = data.find(b"$End" + name.encode(), start.end())
        if end < 0:
            raise InputError(f"is truncated: ${name} has no $End{name}")
        yield _Section(name, data[start.end() : end], binary)


def _check_model_is_meshed(data: bytes, binary: bool, dimension: int) -> None:
    """A straight side saved alone would otherwise pass for a mesh of one dimension less."""
    for entities in _sections(data, "Entities", binary):
        if any(entities.integers(4, _SIZE)[dimension + 1 :]):
            raise InputError(
                f"holds only {dimension}D elements of a model of higher dimension. Once there are "
                "physical groups, Gmsh saves nothing else: put the domain itself in one, and mesh "
                "it with -2 or -3"
            )


def _element(number: int) -> tuple[str, int]:
    if number not in _ELEMENTS:
        raise InputError(
            f"has elements of Gmsh type {number}; only first and second order are read"
        )
    return _ELEMENTS[number]


def _nodes_41(section: _Section) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for _ in range(section.integers(4, _SIZE)[0]):
        dimension, _entity, parametric = section.integers(3, _INT)
        (count,) = section.integers(1, _SIZE)
        width = 3 + (dimension if parametric else 0)
        tags = section.take(count, _SIZE)
        yield tags, section.take(count * width, _FLOAT).reshape(count, width)[:, :3]
    section.finish()


def _elements_41(section: _Section) -> Iterator[tuple[str, np.ndarray]]:
    for _ in range(section.integers(4, _SIZE)[0]):
        cell, width = _element(section.integers(3, _INT)[2])
        (count,) = section.integers(1, _SIZE)
        if count:
            yield cell, section.take(count * (1 + width), _SIZE).reshape(count, -1)[:, 1:]
    section.finish()


def _nodes_22(section: _Section) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    count = section.leading_count()
    if section.binary:
        records = section.take(count, np.dtype([("tag", _INT), ("point", _FLOAT, 3)]))
        yield records["tag"], records["point"]
    else:
        table = section.take(4 * count, _FLOAT).reshape(count, 4)
        yield table[:, 0].astype(np.int64), table[:, 1:]
    section.finish()


def _elements_22(section: _Section) -> Iterator[tuple[str, np.ndarray]]:
    rows: defaultdict[int, list[np.ndarray]] = defaultdict(list)
    remaining = section.leading_count()
    while remaining > 0:
        # A binary header leads a run of elements; as text, each element has its own.
        if section.binary:
            number, count, tags = section.integers(3, _INT)
            tags += 1
        else:
            count, (_, number, tags) = 1, section.integers(3, _INT)
        run = section.take(count * (tags + _element(number)[1]), _INT).reshape(count, -1)
        rows[number].append(run[:, tags:])
        remaining -= count
    section.finish()
    for number, runs in rows.items():
        yield _ELEMENTS[number][0], np.concatenate(runs)
