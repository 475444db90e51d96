"""Telling one piece of a mesh that Gmsh has split into files from a whole partitioned mesh."""

from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import numpy as np

from gpfem.errors import InputError
from gpfem.meshing.readers.msh_sections import FLOAT, INT, SIZE, Section


class _Entity(NamedTuple):
    dimension: int
    tag: int
    partitions: list[int]
    grouped: bool


def check_whole_41(section: Section, dimension: int, saved_tags: set[int]) -> None:
    """Compare $PartitionedEntities with the entities whose cells are in the file."""
    (total,) = section.integers(1, SIZE)
    entities = [entity for entity in _entities(section) if entity.dimension == dimension]
    saved = [entity for entity in entities if entity.tag in saved_tags]
    absent = [entity for entity in entities if entity.tag not in saved_tags]
    owners = {partition for entity in saved for partition in entity.partitions}
    # A whole file too lacks what is outside the physical groups.
    only_ungrouped_absent = (
        absent
        and all(entity.grouped for entity in saved)
        and not any(entity.grouped for entity in absent)
    )
    if total > 1 and len(owners) == 1 and not only_ungrouped_absent:
        _refuse(f"{owners.pop()} of {total}")


def check_whole_22(cell_tags: list[np.ndarray], node_tags: np.ndarray) -> None:
    """A cell's tags are its group, its entity, a count, its partition, and those it is a ghost in.

    The file does not say how many partitions there are. But a piece keeps the node numbers of the
    whole, so they have gaps.
    """
    if any(tags.shape[1] < 4 for tags in cell_tags):
        return
    owners = np.unique(np.concatenate([tags[:, 3] for tags in cell_tags]))
    if len(owners) != 1 or owners[0] < 1:
        return
    has_ghosts = any((tags[:, 4:] < 0).any() for tags in cell_tags)
    if owners[0] > 1 or has_ghosts or node_tags.max() > len(node_tags):
        _refuse(str(owners[0]))


def _entities(section: Section) -> Iterator[_Entity]:
    (ghosts,) = section.integers(1, SIZE)
    section.take(2 * ghosts, INT)
    for dimension, count in enumerate(section.integers(4, SIZE)):
        for _ in range(count):
            tag, _parent_dimension, _parent = section.integers(3, INT)
            partitions = section.tags()
            _bounds = section.take(6 if dimension else 3, FLOAT)
            groups = section.tags()
            _boundary = section.tags() if dimension else []
            yield _Entity(dimension, tag, partitions, bool(groups))


def _refuse(partition: str) -> NoReturn:
    raise InputError(
        f"holds only partition {partition}, one piece of a split mesh. Save the whole mesh in one "
        "file: without -part_split, or with Mesh.PartitionSplitMeshFiles = 0"
    )
