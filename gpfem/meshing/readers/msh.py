"""The nodes and elements of a Gmsh MSH 2.2 or 4.1 file, text or binary.

meshio 5.3 fails on files saved with Mesh.SaveAll or Mesh.SaveParametric, and allocates whatever a
damaged count or tag asks for.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpfem.errors import InputError
from gpfem.meshing.elements import lagrange
from gpfem.meshing.readers.listing import DIMENSION, Listing, top_dimension
from gpfem.meshing.readers.msh_partitions import check_whole_22, check_whole_41
from gpfem.meshing.readers.msh_sections import FLOAT, INT, SIZE, Section, sections
from gpfem.meshing.readers.node_order import gmsh_nodes

# Gmsh's numbers for the complete elements of order 1, 2, 3 and so on.
_COMPLETE = {
    "interval": (1, 8, 26, 27, 28, 62, 63, 64, 65, 66),
    "triangle": (2, 9, 21, 23, 25, 42, 43, 44, 45, 46),
    "quadrilateral": (3, 10, 36, 37, 38, 47, 48, 49, 50, 51),
    "tetrahedron": (4, 11, 29, 30, 31),
    "hexahedron": (5, 12, 92, 93, 94),
}
# The cell and its count of nodes.
_OTHERS = {
    15: ("point", 1),
    16: ("quadrilateral", 8),
    17: ("hexahedron", 20),
    6: ("prism", 6),
    18: ("prism", 15),
    13: ("prism", 18),
    7: ("pyramid", 5),
    19: ("pyramid", 13),
    14: ("pyramid", 14),
}
# Of order 3 and more, with nodes on their edges alone.
_INCOMPLETE = {20, 22, 24, 32, 33, 39, 40, 41, *range(52, 62), *range(79, 84), *range(99, 106), 137}

type _Nodes = tuple[np.ndarray, np.ndarray]
"""Tags and points."""


class _Elements(NamedTuple):
    cell: str
    nodes: np.ndarray
    tags: np.ndarray
    """In MSH 2.2 a row for each element, in 4.1 the one tag of their entity."""


def read_msh(path: Path) -> Listing:
    """All elements of the file, whatever physical groups they are in."""
    data = path.read_bytes()
    legacy, binary = _format(data)
    read_nodes, read_elements = (_nodes_22, _elements_22) if legacy else (_nodes_41, _elements_41)
    nodes = [part for body in sections(data, "Nodes", binary) for part in read_nodes(body)]
    nodes += map(_parametric_nodes_22, sections(data, "ParametricNodes", binary))
    elements = [part for body in sections(data, "Elements", binary) for part in read_elements(body)]
    if not nodes or not elements:
        raise InputError("holds no nodes or no elements; mesh the geometry before saving it")
    tags, points = (np.concatenate(column) for column in zip(*nodes, strict=True))
    by_tag = np.argsort(tags)
    known = tags[by_tag]
    if (np.diff(known) == 0).any():
        raise InputError("is damaged: two nodes have the same number")
    blocks = []
    for cell, listed, _ in elements:
        place = np.searchsorted(known, listed).clip(max=len(known) - 1)
        if (known[place] != listed).any():
            raise InputError("is damaged: an element refers to a node that is not there")
        blocks.append((cell, by_tag[place]))

    dimension = top_dimension(blocks)
    cell_tags = [part.tags for part in elements if DIMENSION[part.cell] == dimension]
    if legacy:
        check_whole_22(cell_tags, tags)
    else:
        for section in sections(data, "PartitionedEntities", binary):
            check_whole_41(section, dimension, {entity.item() for entity in cell_tags})
        _check_model_is_meshed(data, binary, dimension)
    return Listing(points, blocks, gmsh_nodes, _has_ties(data, binary and not legacy))


def _format(data: bytes) -> tuple[bool, bool]:
    """Whether the file is MSH 2 rather than 4.1, and whether it is binary."""
    header = re.search(rb"\$MeshFormat\s+([\d.]{1,8})\s+([01])\s+(\d+)\s", data)
    if header is None:
        if re.match(rb"\s*\(\d+\s", data):
            raise InputError(
                "is an ANSYS Fluent mesh, which meshio writes by default for .msh; write it with "
                'file_format="gmsh22" (meshio convert -o gmsh22), or as .xdmf'
            )
        if data.startswith(b"$NOD"):
            raise InputError(_other_version("1"))
        raise InputError("is not a Gmsh mesh: it has no $MeshFormat section")
    version, binary = header[1].decode(), header[2] == b"1"
    if version != "4.1" and not version.startswith("2"):
        raise InputError(_other_version(version))
    if binary and (header[3] != b"8" or data.startswith(b"\0\0\0\1", header.end())):
        raise InputError("is a binary file from a 32-bit or big-endian machine; save it as text")
    return version != "4.1", binary


def _other_version(version: str) -> str:
    return (
        f"is in MSH format {float(version)}; save it as MSH 4.1 or 2.2: "
        "gmsh old.msh -save -format msh41 -o new.msh"
    )


def _has_ties(data: bytes, binary: bool) -> bool:
    """$Periodic opens with its count of ties, which may be zero."""
    start = re.search(rb"\$Periodic[ \t\r]*\n", data)
    if start is None:
        return False
    head = data[start.end() : start.end() + 32]
    return any(head[:8]) if binary else re.match(rb"\s*[1-9]", head) is not None


def _check_model_is_meshed(data: bytes, binary: bool, dimension: int) -> None:
    """A straight side saved alone would otherwise pass for a mesh of one dimension less."""
    for entities in sections(data, "Entities", binary):
        if any(entities.integers(4, SIZE)[dimension + 1 :]):
            raise InputError(
                f"holds only {dimension}D elements of a model of higher dimension. Once there are "
                "physical groups, Gmsh saves nothing else: put the domain itself in one, and mesh "
                "it with -2 or -3"
            )


@cache
def _element(number: int) -> tuple[str, int]:
    """The cell and its count of nodes."""
    if number in _OTHERS:
        return _OTHERS[number]
    for cell, numbers in _COMPLETE.items():
        if number in numbers:
            return cell, lagrange(cell, numbers.index(number) + 1).dim
    if number in _INCOMPLETE:
        raise InputError(
            f"has incomplete elements of order 3 or more (Gmsh type {number}); mesh it with "
            "Mesh.SecondOrderIncomplete = 0"
        )
    raise InputError(
        f"has elements of Gmsh type {number}; use intervals, triangles or quadrilaterals up to "
        "order 10, or tetrahedra or hexahedra up to order 5"
    )


def _nodes_41(section: Section) -> Iterator[_Nodes]:
    for _ in range(section.integers(4, SIZE)[0]):
        dimension, _entity, parametric = section.integers(3, INT)
        (count,) = section.integers(1, SIZE)
        width = 3 + (dimension if parametric else 0)
        tags = section.take(count, SIZE)
        yield tags, section.take(count * width, FLOAT).reshape(count, width)[:, :3]
    section.finish()


def _elements_41(section: Section) -> Iterator[_Elements]:
    for _ in range(section.integers(4, SIZE)[0]):
        _dimension, entity, number = section.integers(3, INT)
        cell, width = _element(number)
        (count,) = section.integers(1, SIZE)
        if count:
            rows = section.take(count * (1 + width), SIZE).reshape(count, -1)
            yield _Elements(cell, rows[:, 1:], np.array(entity))
    section.finish()


def _nodes_22(section: Section) -> Iterator[_Nodes]:
    count = section.leading_count()
    if section.binary:
        records = section.take(count, np.dtype([("tag", INT), ("point", FLOAT, 3)]))
        yield records["tag"], records["point"]
    else:
        table = section.take(4 * count, FLOAT).reshape(count, 4)
        yield table[:, 0].astype(np.int64), table[:, 1:]
    section.finish()


def _parametric_nodes_22(section: Section) -> _Nodes:
    tags, points = [], []
    for _ in range(section.leading_count()):
        tags += section.integers(1, INT)
        points.append(section.take(3, FLOAT))
        dimension, _entity = section.integers(2, INT)
        # Only nodes on curves and surfaces have parameters.
        section.take(dimension if dimension < 3 else 0, FLOAT)
    section.finish()
    return np.array(tags), np.reshape(points, (-1, 3))


def _elements_22(section: Section) -> Iterator[_Elements]:
    runs: defaultdict[tuple[int, int], list[np.ndarray]] = defaultdict(list)
    remaining = section.leading_count()
    while remaining > 0:
        # A binary header leads a run of numbered elements; as text, each element has its own.
        if section.binary:
            number, count, tags = section.integers(3, INT)
        else:
            count, (_, number, tags) = 1, section.integers(3, INT)
        if count < 1 or tags < 0:
            raise InputError("is damaged: $Elements has a count that is too small")
        width = section.binary + tags + _element(number)[1]
        run = section.take(count * width, INT).reshape(count, width)
        runs[number, tags].append(run[:, int(section.binary) :])
        remaining -= count
    section.finish()
    for (number, tags), alike in runs.items():
        rows = np.concatenate(alike)
        yield _Elements(_element(number)[0], rows[:, tags:], rows[:, :tags])
