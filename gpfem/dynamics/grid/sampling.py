"""Fields at the nodes of a grid. Nothing here is collective.

Values at the nodes would place a jump only to within a cell. So a field that may jump is averaged
round each node, with the weights that interpolate a function between the nodes. The sum over the
nodes of its product with a smooth density is then nearly the integral.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from math import ceil, prod

import numpy as np

from gpfem.dynamics.fields import axes_of, values_on
from gpfem.dynamics.grid.axis import Axis, Ends
from gpfem.dynamics.grid.wave import KEPT_GRIDS, Grid
from gpfem.problem.field import Field
from gpfem.problem.formulas.formula import Formula
from gpfem.problem.formulas.separation import separated
from gpfem.problem.terms.term import AXES

# The interpolation between two nodes takes these neighbours of the lower one, and has the order 8.
_STENCIL = np.arange(-3, 5)
# By the number of axes along which the field varies, about the parts into which all cells are cut.
_PARTS = {1: 20_000, 2: 1_200_000, 3: 2_000_000}
# A cell has at least so many parts along each of them. A part puts its mean at its middle, which
# misplaces a jump. Round a curved one those errors cancel, and along a line they cannot.
_FEWEST_PARTS = {1: 64, 2: 3, 3: 2}
# The parts that a jump may cross are taken as those with the largest second differences: so many
# for each part in a section of the box, which is enough for a few closed surfaces,
_CROSSED_PER_SECTION = 12
# and no fewer than these, for a line with many jumps.
_FEWEST_CROSSED = 200
# Of those, a part is crossed if it bends so many times more than the least of them.
_STANDING_OUT = 2.0
# All those parts together get so many more points.
_POINTS_AT_JUMPS = {1: 200_000, 2: 1_000_000, 3: 1_000_000}
# By that number of axes, the number whose inverse powers spread points most evenly modulo 1: the
# golden ratio, and its like.
_SPREADING = {1: 1.618033988749895, 2: 1.324717957244746, 3: 1.220744084605760}


@dataclass(frozen=True)
class _Shape:
    """A field's values or averages at the nodes."""

    values: np.ndarray
    extremes: tuple[float, float] | None = None
    """Those of the field itself, if the averages overshoot them at a jump."""
    shallow: float = 0.0
    """The depth of a well that binds no state between two nodes."""

    def times(self, height: np.ndarray) -> np.ndarray:
        """Scaled, but without the well that averages dig beside a wall that no grid resolves."""
        if self.extremes is None:
            return height * self.values
        lowest = min(0.0, *(float(height) * extreme for extreme in self.extremes))
        return np.maximum(height * self.values, lowest - self.shallow)


class GridFields:
    """Named fields, whose values are kept for the last few grids unless they change in time."""

    def __init__(self, fields: Mapping[str, Field], kinked: Collection[str]) -> None:
        """Those that are `kinked` at a periodic seam are averaged there."""
        self._fields, self._kinked = fields, kinked
        self._summands = {
            name: summands_of(field)
            for name, field in fields.items()
            if name in kinked or not field.smooth
        }
        self._constant = lru_cache(KEPT_GRIDS * len(fields))(self._constant_values)
        self._shape = lru_cache(KEPT_GRIDS * sum(map(len, self._summands.values())))(self._sampled)

    def on(self, grid: Grid, name: str, time: float) -> np.ndarray:
        """A field or a coordinate at this rank's nodes, in a shape that broadcasts."""
        if name in AXES:
            return grid.coordinates[AXES.index(name)]
        field = self._fields[name]
        if not field.later:
            return self._constant(grid, name)
        if not self._summands.get(name):
            return values_on(field, grid.coordinates, time)
        values = np.zeros(())
        for number, (factor, shape) in enumerate(self._summands[name]):
            height = values_on(factor, grid.coordinates, time)
            if shape.later:
                values = values + height * values_on(shape, grid.coordinates, time)
            else:
                values = values + self._shape(grid, name, number).times(height)
        return values

    def _constant_values(self, grid: Grid, name: str) -> np.ndarray:
        return self._sampled(grid, name).times(np.ones(()))

    def _sampled(self, grid: Grid, name: str, summand: int | None = None) -> _Shape:
        """A constant field, or the shape in that summand of one that changes."""
        field = self._fields[name] if summand is None else self._summands[name][summand][1]
        if not field.is_factor or (field.smooth and name not in self._kinked):
            return _Shape(values_on(field, grid.coordinates, 0.0))
        averages = averaged(field, grid, 0.0)
        if field.smooth:
            # Elsewhere its values integrate better than any average does.
            at_nodes = values_on(field, grid.coordinates, 0.0)
            return _Shape(np.where(_near_a_seam(grid), averages, at_nodes))
        shallow = 1 / max(axis.spacing for axis in grid.axes) ** 2
        return _Shape(averages, _extremes(field, grid), shallow)


def summands_of(field: Field) -> list[tuple[Field, Field]]:
    """A formula that changes, as factors in t and shapes for `values_on`. Any other field has none.

    The jump of a barrier that is only ramped up can then be averaged once and for all.
    """
    if field.formula is None or not field.later:
        return []

    def part(formula: Formula) -> Field:
        later = field.later if "t" in formula.names else None
        return replace(field, formula=formula, smooth=formula.smooth, later=later)

    return [(part(factor), part(shape)) for factor, shape in separated(field.formula)]


def has_fixed_jump(field: Field) -> bool:
    """Whether it may have a jump or a kink that stays in its place, and is therefore averaged."""
    shapes = [field, *(shape for _, shape in summands_of(field))]
    return any(not shape.smooth and not shape.later for shape in shapes)


def _near_a_seam(grid: Grid) -> np.ndarray:
    """Whether each of this rank's nodes has an average that reaches across one."""
    is_near = np.zeros(grid.shape, dtype=bool)
    for axis, x in zip(grid.axes, grid.coordinates, strict=True):
        if axis.ends is Ends.PERIODIC:
            is_near |= np.minimum(x - axis.start, axis.end - x) < _STENCIL[-1] * axis.spacing
    return is_near


def _extremes(field: Field, grid: Grid) -> tuple[float, float]:
    """The least and the greatest value at the nodes of all ranks."""
    nodes = np.meshgrid(*(axis.nodes for axis in grid.axes), indexing="ij", sparse=True)
    values = values_on(field, nodes, 0.0)
    return float(values.min()), float(values.max())


def averaged(field: Field, grid: Grid, time: float, effort: float = 1.0) -> np.ndarray:
    """The field's weighted averages round this rank's nodes, in a shape that broadcasts.

    `effort` scales the number of points along each axis.
    """
    dimension = len(grid.axes)
    varying = axes_of(field, dimension)
    if not varying:
        return values_on(field, grid.coordinates, time)
    cells = prod(grid.axes[k].count + len(_STENCIL) for k in varying)
    per_cell = int((_PARTS[len(varying)] / cells) ** (1 / len(varying)))
    per_cell = ceil(effort * max(per_cell, 1 if field.smooth else _FEWEST_PARTS[len(varying)]))
    if any(grid.axes[k].ends is Ends.PERIODIC for k in varying):
        # A weight may jump at the seam, midway between two nodes. That is then the end of a part.
        per_cell += per_cell % 2

    def field_at(places: Mapping[int, np.ndarray]) -> np.ndarray:
        """At places that are counted in parts from each axis's first node."""
        coordinates = [np.zeros(())] * dimension
        for k, place in places.items():
            coordinates[k] = _inside(grid.axes[k], 0.5 + place / per_cell)
        shape = np.broadcast_shapes(*(place.shape for place in places.values()))
        return np.array(np.broadcast_to(values_on(field, coordinates, time), shape))

    numbers = {}
    for k in varying:
        own = grid.planes if k == 0 else slice(0, grid.axes[k].count)
        first, last = own.start - _STENCIL[-1], own.stop - _STENCIL[0]
        numbers[k] = np.arange(first * per_cell, last * per_cell)
    middles = np.meshgrid(
        *(numbers.get(k, 0) + 0.5 for k in range(dimension)), indexing="ij", sparse=True
    )
    values = field_at({k: middles[k] for k in varying})

    if not field.smooth:
        crossed = _likely_crossed(values, varying)
        within = _spread_within({k: numbers[k][crossed[k]] for k in varying})
        values[crossed] = field_at(within).mean(axis=1)
    for k in varying:
        values = _gathered_at_nodes(values, k, per_cell)
    return values


def _spread_within(parts: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Places [part, place] that fill some parts evenly. Both are given for each axis."""
    dimension, part_count = len(parts), len(next(iter(parts.values())))
    count = max(_POINTS_AT_JUMPS[dimension] // part_count, 1)
    # Each part takes the next points of one sequence, lest they all misplace a jump alike.
    sequence = np.arange(part_count * count).reshape(-1, count)
    steps = _SPREADING[dimension] ** -np.arange(1.0, dimension + 1)
    return {
        k: corners[:, None] + (step * sequence) % 1
        for (k, corners), step in zip(parts.items(), steps, strict=True)
    }


def _likely_crossed(values: np.ndarray, varying: list[int]) -> tuple[np.ndarray, ...]:
    """The indices of the values beside which the field bends the most."""
    bends = np.zeros(values.shape)
    for k in varying:
        inner = (slice(None),) * k + (slice(1, -1),)
        bends[inner] += np.abs(np.diff(values, 2, axis=k))
    section = values.size ** (1 - 1 / len(varying))
    count = min(max(int(_CROSSED_PER_SECTION * section), _FEWEST_CROSSED), values.size)
    chosen = np.argpartition(bends.ravel(), -count)[-count:]
    # If some stand out, the others only bend as the field does anywhere.
    stand_out = bends.flat[chosen] > _STANDING_OUT * bends.flat[chosen].min()
    return np.unravel_index(chosen[stand_out] if stand_out.any() else chosen, values.shape)


def _inside(axis: Axis, cells: np.ndarray) -> np.ndarray:
    """The coordinates of points so many cells from the start, brought back into a closed box."""
    if axis.ends is Ends.PERIODIC:
        from_seam = axis.shift / axis.spacing
        cells = (cells + from_seam) % axis.count - from_seam
    elif axis.ends is Ends.WALLS:
        cells = axis.count - np.abs(axis.count - np.abs(cells))
    return axis.start + axis.spacing * cells


def _gathered_at_nodes(values: np.ndarray, dim: int, per_cell: int) -> np.ndarray:
    """From so many points between each two nodes along a dimension, the averages at the nodes."""
    between = np.arange(0.5, per_cell) / per_cell
    powers = np.vander(between, len(_STENCIL)) @ np.linalg.inv(np.vander(_STENCIL.astype(float)))
    lines = np.moveaxis(values, dim, -1)
    gaps = lines.shape[-1] // per_cell
    # What each gap gives to each node of its stencil.
    shares = lines.reshape(*lines.shape[:-1], gaps, per_cell) @ (powers / per_cell)
    count, last = gaps - len(_STENCIL) + 1, len(_STENCIL) - 1
    parts = [shares[..., last - j : last - j + count, j] for j in range(len(_STENCIL))]
    return np.moveaxis(np.sum(parts, axis=0), -1, dim)
