"""The `[domain]` table."""

from collections.abc import Callable, Collection
from pathlib import Path

from gpfem.errors import InputError
from gpfem.problem.spec import Box, Domain, FreeSpace, MeshFile, OwnMesh, Round
from gpfem.problem.tables.keys import listed
from gpfem.problem.tables.table import Table
from gpfem.problem.text.wording import shown

SHAPE_KEYS = {
    "box": ("bounds",),
    "disc": ("radius",),
    "ball": ("radius",),
    "cylinder": ("radius", "height"),
}
"""The keys that give the size of each built-in shape."""

# Stands for a mesh in the JSON form, which cannot hold one.
_DOLFINX_MESH = "<dolfinx mesh>"


def has_wall(table: Table) -> bool:
    """Whether `[domain]` describes a shape or a mesh, and not free space."""
    return any(key != "dimension" for key in table.given)


def read_walled_domain(table: Table, mesh_dimension: Callable[[Path], int]) -> tuple[Domain, int]:
    """The shape or mesh of `[domain]`, and its dimension. `mesh_dimension` reads a file's."""
    if "periodic" in table and "bounds" not in table:
        raise table.error("periodic", "needs a box, whose domain.bounds are one period.")
    if "mesh" in table:
        domain, dimension = _own_mesh(table)
    elif "file" in table:
        domain, dimension = _mesh_file(table, mesh_dimension)
    else:
        domain, dimension = _shape(table)
    if "dimension" in table:
        stated = table.as_integer("dimension", table.value("dimension"), 1, 3)
        if stated != dimension:
            raise table.error("dimension", f"is {stated}, but the domain is {dimension}D.")
    return domain, dimension


def read_free_space(table: Table, implied_dimension: int | None) -> tuple[Domain, int]:
    """Free space, whose dimension comes from the table or else from the equation."""
    if implied_dimension is None and "dimension" not in table:
        raise table.error(
            "dimension",
            "is required when there is no wall, and the potential is a Python function or no "
            "formula names an axis.",
        )
    dimension = table.integer("dimension", 1, 3, implied_dimension)
    return FreeSpace(dimension), dimension


def extent(domain: Domain) -> tuple[tuple[float, float], ...] | None:
    """The bounding box of a built-in shape, or None for any other domain."""
    if isinstance(domain, Box):
        return domain.bounds
    if not isinstance(domain, Round):
        return None
    across = (-domain.radius, domain.radius)
    if domain.height is not None:
        return (across, across, (-domain.height / 2, domain.height / 2))
    if domain.shape == "disc":
        return (across, across)
    return (across, across, across)


def _shape(table: Table) -> tuple[Domain, int]:
    """A built-in shape and its dimension. `bounds` alone make a box."""
    shape = table.word("shape", SHAPE_KEYS, "box" if "bounds" in table else None)
    needed = SHAPE_KEYS[shape]
    optional = ("periodic",) if shape == "box" else ()
    _allow_only(
        table, ("shape", *needed, *optional), f"a {shape}, which takes {' and '.join(needed)}"
    )
    if shape == "box":
        bounds = table.bounds("bounds")
        return Box(bounds, _periodic_axes(table, len(bounds))), len(bounds)
    radius = table.positive("radius")
    height = table.positive("height") if shape == "cylinder" else None
    dimension = 2 if shape == "disc" else 3
    return Round(shape, radius, height), dimension


def _periodic_axes(table: Table, dimension: int) -> tuple[int, ...]:
    """The axes that `periodic` names, in ascending order, with x as 0."""
    axes = list("xyz"[:dimension])
    chosen = set()
    for written in listed(table.given.get("periodic", [])):
        entry = Table(table.name, {"periodic": written})
        chosen.add(entry.word("periodic", axes))
    if chosen:
        table.record("periodic", sorted(chosen))
    return tuple(index for index, axis in enumerate(axes) if axis in chosen)


def _mesh_file(table: Table, mesh_dimension: Callable[[Path], int]) -> tuple[Domain, int]:
    """The mesh file and its dimension, which `mesh_dimension` reads from it."""
    _allow_only(table, ("file",), "a mesh from domain.file")
    path = table.path("file")
    try:
        return MeshFile(path), mesh_dimension(path)
    except InputError as error:
        raise table.error("file", str(error).removeprefix("domain.file: ")) from None


def _own_mesh(table: Table) -> tuple[Domain, int]:
    """The caller's DOLFINx mesh and its dimension. A stored problem has only the dimension."""
    _allow_only(table, ("mesh",), "a mesh from domain.mesh")
    mesh = table.value("mesh")
    table.record("mesh", _DOLFINX_MESH)
    if mesh == _DOLFINX_MESH:
        return OwnMesh(None), table.integer("dimension", 1, 3)
    try:
        dimension = int(mesh.geometry.dim)
    except AttributeError:
        raise table.error(
            "mesh", f"expected a DOLFINx mesh, not {shown(mesh)}. For a path, use domain.file."
        ) from None
    return OwnMesh(mesh), table.record("dimension", dimension)


def _allow_only(table: Table, allowed: Collection[str], subject: str) -> None:
    """Refuses each key but `dimension` and those `allowed`, as not applying to `subject`."""
    for key in table.given:
        if key not in allowed and key != "dimension":
            raise table.error(key, f"does not apply to {subject}.")
