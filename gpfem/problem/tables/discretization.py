"""The `[discretization]` table."""

from gpfem.problem.spec import Domain, MeshFile, OwnMesh, Round, SpaceRequest
from gpfem.problem.tables.table import Table

_CELL_DIMENSIONS = {
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
}
_DEFAULT_CELLS = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}
_DEFAULT_ACCURACIES = {1: 1e-6, 2: 1e-6, 3: 1e-4}
_DEFAULT_DEGREE = 2
_DEFAULT_MAX_UNKNOWNS = 2_000_000
_MAX_DEGREE = 8
_MAX_INDEX = 2**31 - 1


def read_discretization(table: Table, domain: Domain, dimension: int) -> SpaceRequest:
    """Either a fixed space, or an accuracy with whatever the user fixes besides."""
    table.filled.update(dict.fromkeys(("cell", "cells", "degree", "accuracy")))
    if "cells" in table and "accuracy" in table:
        raise table.error("cells", "cannot be given with discretization.accuracy. Keep one.")
    is_fixed = "cells" in table or (isinstance(domain, OwnMesh) and "accuracy" not in table)
    is_mesh = isinstance(domain, MeshFile | OwnMesh)

    cell = degree = None
    if "cell" in table or (is_fixed and not is_mesh):
        cell = _cell(table, dimension)
    if "degree" in table or is_fixed:
        degree = table.integer("degree", 1, _MAX_DEGREE, _DEFAULT_DEGREE)
    max_unknowns = table.integer("max_unknowns", 1, _MAX_INDEX, _DEFAULT_MAX_UNKNOWNS)
    if not is_fixed:
        accuracy = table.positive("accuracy", _DEFAULT_ACCURACIES[dimension])
        return SpaceRequest(cell, None, degree, accuracy, max_unknowns)

    if max_unknowns != _DEFAULT_MAX_UNKNOWNS:
        raise table.error("max_unknowns", "applies only with discretization.accuracy.")
    cells = _subdivisions(table) if is_mesh else _cells_of_shape(table, domain, dimension)
    if not is_mesh and degree == 1 and min(cells) == 1:
        raise table.error("cells", "one cell of degree 1 leaves no unknown off the wall.")
    table.record("cells", list(cells) if len(cells) > 1 else cells[0])
    return SpaceRequest(cell, cells, degree, None, max_unknowns)


def _cell(table: Table, dimension: int) -> str:
    cell = table.word("cell", _CELL_DIMENSIONS, _DEFAULT_CELLS[dimension])
    if _CELL_DIMENSIONS[cell] != dimension:
        fitting = " or ".join(name for name, own in _CELL_DIMENSIONS.items() if own == dimension)
        raise table.error("cell", f"'{cell}' does not fit a {dimension}D domain. Use {fitting}.")
    return cell


def _subdivisions(table: Table) -> tuple[int, ...]:
    [count] = _counts(table, 1, "a mesh takes one count: into how many parts each edge is cut.")
    if count.bit_count() != 1:
        raise table.error(
            "cells",
            f"for a mesh it must be a power of two, not {count}: "
            "1 keeps the mesh as it is, 2 halves each edge, and so on.",
        )
    return (count,)


def _cells_of_shape(table: Table, domain: Domain, dimension: int) -> tuple[int, ...]:
    if not isinstance(domain, Round):
        return _counts(table, dimension, f"a {dimension}D box takes one count, or one per axis.")
    if domain.shape == "cylinder":
        rule = "a cylinder takes one count, or [across, across, along] with the first two equal."
        cells = _counts(table, 3, rule)
        if cells[0] != cells[1]:
            raise table.error("cells", rule)
    else:
        cells = _counts(table, 1, f"a {domain.shape} takes one count, across its diameter.")
    if cells[0] < 2:
        raise table.error("cells", f"a {domain.shape} needs at least 2 across its diameter.")
    return cells


def _counts(table: Table, length: int, rule: str) -> tuple[int, ...]:
    value = table.value("cells", 1)
    counts = value if isinstance(value, list) else [value] * length
    if len(counts) != length:
        raise table.error("cells", rule)
    return tuple(table.as_integer("cells", count, 1, _MAX_INDEX) for count in counts)
