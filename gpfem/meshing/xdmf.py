"""The mesh in an XDMF file. meshio 5.3 refuses those that also hold DOLFINx's tags or functions."""

import math
from collections import defaultdict
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from gpfem.errors import InputError
from gpfem.meshing.listing import MAX_BYTES, Listing

# XDMF's code in a mixed topology: its name, the cell and its count of nodes.
_TOPOLOGIES = {
    0x01: ("polyvertex", "point", 1),
    0x02: ("polyline", "interval", 2),
    0x22: ("edge_3", "interval", 3),
    0x04: ("triangle", "triangle", 3),
    0x24: ("triangle_6", "triangle", 6),
    0x05: ("quadrilateral", "quadrilateral", 4),
    0x25: ("quadrilateral_8", "quadrilateral", 8),
    0x23: ("quadrilateral_9", "quadrilateral", 9),
    0x06: ("tetrahedron", "tetrahedron", 4),
    0x26: ("tetrahedron_10", "tetrahedron", 10),
    0x09: ("hexahedron", "hexahedron", 8),
    0x30: ("hexahedron_20", "hexahedron", 20),
    0x32: ("hexahedron_27", "hexahedron", 27),
    0x07: ("pyramid", "pyramid", 5),
    0x08: ("wedge", "prism", 6),
}
_BY_NAME = {name: (cell, width) for name, cell, width in _TOPOLOGIES.values()}


def read_xdmf(path: Path) -> Listing:
    """The first grid with points of its own. Tags and functions only refer to that grid."""
    for grid in ElementTree.parse(path).iter("Grid"):
        topology, geometry = grid.find("Topology"), grid.find("Geometry")
        if topology is not None and geometry is not None:
            kind = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
            if kind not in ("X", "XY", "XYZ"):
                raise InputError(f"has the geometry type {kind}; only XY and XYZ are read")
            points = _array(geometry, path.parent).astype(float).reshape(-1, len(kind))
            return Listing(points, _blocks(topology, path.parent), "vtk")
    raise InputError("holds no grid with a topology and a geometry")


def _blocks(topology: ElementTree.Element, folder: Path) -> list[tuple[str, np.ndarray]]:
    name = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    if name != "mixed" and name not in _BY_NAME:
        raise InputError(f"has cells of type {name!r}; only first and second order are read")
    nodes = _array(topology, folder).astype(np.int64)
    if name == "mixed":
        return _unmixed(nodes.ravel().tolist())
    cell, width = _BY_NAME[name]
    return [(cell, nodes.reshape(-1, width))]


def _unmixed(numbers: list[int]) -> list[tuple[str, np.ndarray]]:
    rows: defaultdict[int, list[list[int]]] = defaultdict(list)
    at = 0
    while at < len(numbers):
        code = numbers[at]
        if code not in _TOPOLOGIES:
            raise InputError(f"has cells of the unknown XDMF type {code}")
        name, _, width = _TOPOLOGIES[code]
        # A polyvertex or polyline first says how many nodes it has.
        counted = name.startswith("poly")
        at += 2 if counted else 1
        if at + width > len(numbers) or (counted and numbers[at - 1] != width):
            raise InputError("is damaged: a cell has the wrong number of nodes")
        rows[code].append(numbers[at : at + width])
        at += width
    return [(_TOPOLOGIES[code][1], np.array(block)) for code, block in rows.items()]


def _array(parent: ElementTree.Element, folder: Path) -> np.ndarray:
    item = parent.find("DataItem")
    if item is None or not (text := (item.text or "").strip()):
        raise InputError(f"is damaged: its {parent.tag} has no data")
    storage = item.get("Format", "XML")
    if storage == "XML":
        shape = [int(size) for size in item.get("Dimensions", "-1").split()]
        return np.fromstring(text, sep=" ").reshape(shape)
    if storage != "HDF":
        raise InputError(f"keeps its data in the format {storage}; only HDF and XML are read")
    name, _, key = text.rpartition(":")
    if not (folder / name).is_file():
        raise InputError(f"needs its data file {folder / name}, which does not exist")
    with h5py.File(folder / name, "r") as store:
        dataset = store.get(key)
        if not isinstance(dataset, h5py.Dataset):
            raise InputError(f"is damaged: {name} has no array {key}")
        # Compression lets a small file hold an array of any size.
        if 8 * math.prod(dataset.shape) > MAX_BYTES:
            raise InputError(f"is too large: its array {key} has the shape {dataset.shape}")
        return dataset[()]
