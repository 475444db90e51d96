"""The `[discretization]` table."""

from gpfem.problem.spec import Domain, MeshFile, OwnMesh, Round, SpaceRequest
from gpfem.problem.tables.keys import declaration
from gpfem.problem.tables.table import Table

_CELL_DIMENSIONS = {
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
}
_DEFAULT_CELLS = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}
# By dimension. A further digit costs far more unknowns in 3D.
_DEFAULT_ACCURACIES = {1: 1e-6, 2: 1e-6, 3: 1e-4}
# On a fixed mesh. With an accuracy, the degree is chosen together with the mesh.
_DEFAULT_DEGREE = 2
# A cell's matrix has (degree + 1)⁶ entries in 3D, which soon outweighs the fewer cells.
_MAX_DEGREE = 8
# The largest 32-bit index.
_MAX_INDEX = 2**31 - 1


def read_discretization(table: Table, domain: Domain, dimension: int) -> SpaceRequest:
    """The space that `[discretization]` asks for: a fixed one, or one that meets an accuracy."""
    # The JSON form lists these even when they are left to gpfem.
    for key in ("cell", "cells", "degree", "accuracy"):
        table.record(key, None)
    if "cells" in table and "accuracy" in table:
        raise table.error("cells", "cannot be given with discretization.accuracy. Keep one.")
    if "cells" in table or (isinstance(domain, OwnMesh) and "accuracy" not in table):
        return _fixed_space(table, domain, dimension)
    return _space_for_accuracy(table, dimension)


def _space_for_accuracy(table: Table, dimension: int) -> SpaceRequest:
    """A request for an accuracy, with the cell and the degree only if the user gave them."""
    cell = _cell(table, dimension) if "cell" in table else None
    degree = table.integer("degree", 1, _MAX_DEGREE) if "degree" in table else None
    max_unknowns = table.integer("max_unknowns", 1, _MAX_INDEX)
    accuracy = table.positive("accuracy", _DEFAULT_ACCURACIES[dimension])
    return SpaceRequest(cell, None, degree, accuracy, max_unknowns)


def _fixed_space(table: Table, domain: Domain, dimension: int) -> SpaceRequest:
    """A request for exactly one space. A mesh from the user keeps its cell unless one is given."""
    is_mesh = isinstance(domain, MeshFile | OwnMesh)
    cell = None
    if "cell" in table or not is_mesh:
        cell = _cell(table, dimension)
    degree = table.integer("degree", 1, _MAX_DEGREE, _DEFAULT_DEGREE)
    max_unknowns = table.integer("max_unknowns", 1, _MAX_INDEX)
    # The default passes, since every stored problem has it.
    if max_unknowns != declaration("discretization.max_unknowns").default:
        raise table.error("max_unknowns", "applies only with discretization.accuracy.")
    if is_mesh:
        cells = _subdivisions(table)
    else:
        cells = _cells_of_shape(table, domain, dimension)
        if degree == 1 and min(cells) == 1:
            raise table.error("cells", "one cell of degree 1 leaves no unknown off the wall.")
    table.record("cells", list(cells) if len(cells) > 1 else cells[0])
    return SpaceRequest(cell, cells, degree, None, max_unknowns)


def _cell(table: Table, dimension: int) -> str:
    """The name of the cell, which must have the domain's dimension."""
    cell = table.word("cell", _CELL_DIMENSIONS, _DEFAULT_CELLS[dimension])
    if _CELL_DIMENSIONS[cell] != dimension:
        fitting = " or ".join(name for name, own in _CELL_DIMENSIONS.items() if own == dimension)
        raise table.error("cell", f"'{cell}' does not fit a {dimension}D domain. Use {fitting}.")
    return cell


def _subdivisions(table: Table) -> tuple[int, ...]:
    """For a mesh from the user, a tuple of one count: into how many parts each edge is cut."""
    [count] = _counts(table, 1, "a mesh takes one count: into how many parts each edge is cut.")
    if count.bit_count() != 1:
        raise table.error(
            "cells",
            f"for a mesh it must be a power of two, not {count}: "
            "1 keeps the mesh as it is, 2 halves each edge, and so on.",
        )
    return (count,)


def _cells_of_shape(table: Table, domain: Domain, dimension: int) -> tuple[int, ...]:
    """The cells along each axis of a box or a cylinder, or across a disc or a ball."""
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
    """`length` counts, from a list or from one for all. `rule` is the error for a wrong length."""
    value = table.value("cells", 1)  # only a DOLFINx mesh comes here without, and stays as it is
    counts = value if isinstance(value, list) else [value] * length
    if len(counts) != length:
        raise table.error("cells", rule)
    return tuple(table.as_integer("cells", count, 1, _MAX_INDEX) for count in counts)
