"""The mesh in an XDMF file. meshio 5.3 refuses those that also hold DOLFINx's tags or functions."""

import math
from collections import defaultdict
from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree

import h5py
import numpy as np

from gpfem.errors import InputError
from gpfem.meshing.readers.listing import MAX_BYTES, Block, Listing
from gpfem.meshing.readers.node_order import vtk_nodes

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
_READABLE = (
    "from XDMF, gpfem reads intervals, triangles, quadrilaterals, tetrahedra and hexahedra of "
    "first and second order, and from Gmsh's .msh also higher orders"
)
_NUMBER_KINDS = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}
_BYTE_ORDERS = {"Native": "=", "Little": "<", "Big": ">"}


def read_xdmf(path: Path) -> Listing:
    """The first grid with points of its own. Tags and functions only refer to that grid."""
    for grid in ElementTree.parse(path).iter("Grid"):
        spatial = grid.get("CollectionType", "Spatial") == "Spatial"
        if spatial and len(grid.findall("Grid/Geometry")) > 1:
            raise InputError("holds a mesh in several pieces; merge them into one grid")
        topology, geometry = grid.find("Topology"), grid.find("Geometry")
        if topology is not None and geometry is not None:
            kind = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
            if kind not in ("X", "XY", "XYZ"):
                raise InputError(f"has the geometry type {kind}; only XY and XYZ are read")
            points = _array(geometry, path.parent).astype(float).reshape(-1, len(kind))
            return Listing(points, _blocks(topology, path.parent), vtk_nodes)
    raise InputError("holds no grid with a topology and a geometry")


def _blocks(topology: ElementTree.Element, folder: Path) -> list[Block]:
    name = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    if name != "mixed" and name not in _BY_NAME:
        raise InputError(f"has cells of type {name!r}; {_READABLE}")
    nodes = _array(topology, folder).astype(np.int64)
    if name == "mixed":
        blocks = _unmixed(nodes.ravel().tolist())
    else:
        cell, width = _BY_NAME[name]
        if (listed := int(topology.get("NodesPerElement", width))) != width:
            raise InputError(f"has cells of type {name!r} with {listed} nodes, not {width}")
        blocks = [(cell, nodes.reshape(-1, width))]
    first = int(topology.get("BaseOffset", 0))
    return [(cell, rows - first) for cell, rows in blocks]


def _unmixed(numbers: list[int]) -> list[Block]:
    rows: defaultdict[int, list[list[int]]] = defaultdict(list)
    at = 0
    while at < len(numbers):
        code = numbers[at]
        if code not in _TOPOLOGIES:
            raise InputError(f"has cells of XDMF type {code}; {_READABLE}")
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
    if item is not None and (item.get("Reference") or item.get("ItemType", "Uniform") != "Uniform"):
        raise InputError(f"derives its {parent.tag} from other arrays; store it as a plain array")
    if item is None or not (text := (item.text or "").strip()):
        raise InputError(f"is damaged: its {parent.tag} has no data")
    shape = [int(size) for size in item.get("Dimensions", "-1").split()]
    match item.get("Format", "XML"):
        case "XML":
            return np.fromstring(text, sep=" ").reshape(shape)
        case "Binary":
            return _binary_array(item, _data_file(folder, text), shape)
        case "HDF":
            name, _, key = text.rpartition(":")
            return _hdf_array(_data_file(folder, name), key)
        case other:
            raise InputError(f"keeps its data in the format {other}; use HDF, XML or Binary")


def _data_file(folder: Path, name: str) -> Path:
    """meshio names a binary file by the path that it wrote to, though it lies beside the mesh."""
    named, beside = folder / name, folder / PureWindowsPath(name).name
    # After a copy, an absolute path leads to the data of the original.
    for path in (beside, named) if Path(name).is_absolute() else (named, beside):
        if path.is_file():
            return path
    raise InputError(f"needs its data file {named}, which does not exist")


def _binary_array(item: ElementTree.Element, path: Path, shape: list[int]) -> np.ndarray:
    if (compression := item.get("Compression", "Raw")) != "Raw":
        raise InputError(f"has binary data compressed by {compression}; use HDF, or raw data")
    number = item.get("NumberType") or item.get("DataType") or "Float"
    size = item.get("Precision", "1" if number.endswith("Char") else "4")
    dtype = np.dtype(f"{_BYTE_ORDERS[item.get('Endian', 'Native')]}{_NUMBER_KINDS[number]}{size}")
    start, count = int(item.get("Seek", 0)), math.prod(shape)
    if min(start, *shape) < 0 or start + count * dtype.itemsize > path.stat().st_size:
        raise InputError(f"is damaged: {path.name} does not hold the array that it should")
    _check_size(path.name, shape)
    return np.fromfile(path, dtype, count, offset=start)


def _hdf_array(path: Path, key: str) -> np.ndarray:
    with h5py.File(path, "r") as store:
        dataset = store.get(key)
        if not isinstance(dataset, h5py.Dataset):
            raise InputError(f"is damaged: {path.name} has no array {key}")
        # Compression lets a small file hold an array of any size.
        _check_size(key, list(dataset.shape))
        return dataset[()]


def _check_size(name: str, shape: list[int]) -> None:
    if 8 * math.prod(shape) > MAX_BYTES:
        raise InputError(f"is too large: its array {name} has the shape {shape}")
