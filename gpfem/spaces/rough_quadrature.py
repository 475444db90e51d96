"""Integrating a function with jumps or kinks against polynomials, by bisecting the cells.

The roughness of a piece of a cell is the function's largest fourth difference there. A piece is
rough if that has not fallen as it would for a smooth function. Nothing here is collective.
"""

from dataclasses import dataclass

import basix
import numpy as np

from gpfem.meshing.elements import CUBE
from gpfem.meshing.mesh import Mesh
from gpfem.problem.field import PointFunction

# By dimension, how often a cell is bisected at most. Along a jump each level has 2^(d − 1) times
# the pieces of the last, so depth is cheap in 1D and costly in 3D.
_DEPTH = {1: 36, 2: 9, 3: 4}
# The most pieces that one level may have on the whole mesh. It trades accuracy for time.
_MOST_PIECES = 80_000
# The points on the whole mesh for a function with kinks everywhere. It trades accuracy for time.
_MOST_SAMPLING_POINTS = 4_000_000
# So many pieces are sampled together, which bounds the work arrays.
_PIECES_AT_ONCE = 2_000
# A composite rule takes so many of its points together, which bounds the work arrays.
_POINTS_AT_ONCE = 2_000
# So many values of the polynomials are tabulated together: 16 MB.
_VALUES_AT_ONCE = 2_000_000

_FOURTH_DIFFERENCE = np.array([1.0, -4, 6, -4, 1])
# Halving a piece divides a smooth function's fourth differences by 16, a kink's by about 2.
_SMOOTH_DECAY = 1 / 7
# Fourth differences below this part of the function's size are taken for round-off.
_ROUND_OFF = 1e-9
# The differences stay this far inside a piece, so that a jump along a cell's side does not count.
_INSET = 1e-7
# A cell is rough if it still has a rough piece after so many bisections. With fewer, a smooth
# function that the cell barely resolves is likelier to pass for rough.
_LEVELS_TO_FIND_CELLS = 2
# Each bisection doubles the rough pieces along a curve, but not those at a point. So many set the
# two far apart.
_LEVELS_TO_FIND_CURVES = 7
# More rough pieces than this are a curve, which by then has some 2⁷ for each cell that it crosses.
_MOST_PIECES_AT_POINTS = 100
# From so many bisections on, a piece is small enough for two Gauss points an axis, and not three.
_LEVELS_TO_TWO_POINTS = 5


@dataclass(frozen=True)
class _Pieces:
    """Cubes of one width within the unit cube, which is mapped onto each piece's cell."""

    owners: np.ndarray
    """For each piece, its cell's place in the list of cells that is being worked on."""
    corners: np.ndarray
    """The lowest corner of each piece, as [piece, axis]."""
    width: float

    @classmethod
    def whole_cells(cls, count: int, dimension: int) -> "_Pieces":
        return cls(np.arange(count), np.zeros((count, dimension)), 1.0)

    def __getitem__(self, chosen: np.ndarray | slice) -> "_Pieces":
        return _Pieces(self.owners[chosen], self.corners[chosen], self.width)

    def halved(self) -> "_Pieces":
        """The 2^d children of each piece, piece after piece."""
        dimension = self.corners.shape[1]
        offsets = _lattice(np.array([0, self.width / 2]), dimension)
        corners = (self.corners[:, None] + offsets).reshape(-1, dimension)
        return _Pieces(np.repeat(self.owners, len(offsets)), corners, self.width / 2)


def _lattice(line: np.ndarray, dimension: int) -> np.ndarray:
    """All points whose coordinates are in `line`, as [point, axis]; the last axis runs fastest."""
    return np.stack(np.meshgrid(*[line] * dimension, indexing="ij"), -1).reshape(-1, dimension)


class Bisection:
    """Integrates a function V against the polynomials up to `degree`, on cells of a mesh.

    `evaluate` gives V at points, and `cells` are indices of this rank's cells.
    """

    def __init__(self, evaluate: PointFunction, mesh: Mesh, degree: int) -> None:
        self._evaluate = evaluate
        self._mesh = mesh
        self._degree = degree
        self._dimension = mesh.dimension

    def polynomials(self, reference: np.ndarray) -> np.ndarray:
        """An orthonormal basis on the reference cell, as [polynomial, point]."""
        cell = basix.CellType[self._mesh.cell]
        points = np.ascontiguousarray(reference)
        return basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, self._degree, points)

    def rough_cells(self, cells: np.ndarray) -> np.ndarray:
        """The places in `cells` of those in which V has a jump or a kink."""
        pieces = _Pieces.whole_cells(len(cells), self._dimension)
        roughness = self._roughness(cells, pieces)
        rough = roughness > 0
        for _ in range(_LEVELS_TO_FIND_CELLS):
            pieces, roughness, rough = self._bisect(cells, pieces[rough], roughness[rough])
        return np.unique(pieces.owners[rough])

    def has_rough_curve(self, cells: np.ndarray) -> bool:
        """Whether V is rough along a curve or a surface, rather than nowhere or at a few points."""
        pieces = _Pieces.whole_cells(len(cells), self._dimension)
        roughness = self._roughness(cells, pieces)
        for _ in range(_LEVELS_TO_FIND_CURVES):
            pieces, roughness, rough = self._bisect(cells, pieces, roughness)
            roughest = np.flatnonzero(rough)[np.argsort(-roughness[rough])[:_PIECES_AT_ONCE]]
            pieces, roughness = pieces[roughest], roughness[roughest]
        return len(roughness) > _MOST_PIECES_AT_POINTS

    def moments(self, cells: np.ndarray, rough_in_all: int) -> tuple[np.ndarray, np.ndarray]:
        """∫ V × each polynomial over the reference cell as [cell, polynomial], and an error.

        The error is each cell's change in the mean of V at the last bisection. The effort is shared
        evenly among the `rough_in_all` rough cells of the whole mesh, so that the result does not
        depend on how the mesh is divided among ranks.
        """
        depth = _DEPTH[self._dimension]
        most_in_a_cell = _MOST_PIECES / rough_in_all / 2**self._dimension
        pieces = _Pieces.whole_cells(len(cells), self._dimension)
        roughness = self._roughness(cells, pieces)
        moments = change = np.zeros(())
        for level in range(1, depth + 1):
            pieces, roughness, rough = self._bisect(cells, pieces, roughness)
            is_exhausted = np.bincount(pieces.owners[rough], minlength=len(cells)) > most_in_a_cell
            # Rough pieces that go no deeper are integrated whole and halved, to tell the error.
            final = rough & (is_exhausted[pieces.owners] | (level == depth))
            whole = self._integrate(cells, pieces[final], level)
            halved = self._integrate(cells, pieces[final].halved(), level + 1)
            change = change + halved[:, 0] - whole[:, 0]
            moments = moments + halved + self._integrate(cells, pieces[~rough], level)
            pieces, roughness = pieces[rough & ~final], roughness[rough & ~final]
        return moments, self._as_mean(change)

    def moments_of_samples(
        self, cells: np.ndarray, cells_in_all: int, effort: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """∫ V × each polynomial as [cell, polynomial], and the error in each cell's mean of V.

        This is for a V with small kinks everywhere, such as interpolated samples. It cuts all the
        mesh's `cells_in_all` cells alike, along each axis into `effort` times the usual parts.
        """
        points_across = (_MOST_SAMPLING_POINTS / cells_in_all) ** (1 / self._dimension)
        gauss_points = self._degree // 2 + 2
        parts = round(effort * max(2, int(points_across / gauss_points)))
        coarse = self._composite(cells, parts // 2, gauss_points)
        fine = self._composite(cells, parts, gauss_points)
        # At a kink, halving the pieces leaves a third of the change as error.
        return fine, self._as_mean((fine - coarse)[:, 0]) / 3

    def _as_mean(self, first_moments: np.ndarray) -> np.ndarray:
        """A function's means over cells, from its moments against the constant polynomial."""
        return first_moments * self.polynomials(np.zeros((1, self._dimension)))[0, 0]

    def _composite(self, cells: np.ndarray, parts: int, gauss_points: int) -> np.ndarray:
        """V's moments as [cell, polynomial], by a Gauss rule in so many `parts` of each axis."""
        gauss, gauss_weights = np.polynomial.legendre.leggauss(gauss_points)
        line = (np.arange(parts)[:, None] + (gauss + 1) / 2).ravel() / parts
        line_weights = np.tile(gauss_weights / 2 / parts, parts)
        reference, jacobian = self._onto_cell(_lattice(line, self._dimension))
        weights = jacobian * _lattice(line_weights, self._dimension).prod(axis=1)
        moments = np.zeros(())
        for chunk in np.array_split(np.arange(len(weights)), 1 + len(weights) // _POINTS_AT_ONCE):
            positions = self._mesh.positions(reference[chunk], cells)
            values = self._evaluate(positions.reshape(-1, self._dimension)).reshape(len(cells), -1)
            moments = moments + (values * weights[chunk]) @ self.polynomials(reference[chunk]).T
        return moments

    def _onto_cell(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points of the unit cube mapped onto the reference cell, and the map's Jacobian there.

        For a simplex this is Duffy's map: each coordinate takes its part of what the others left.
        """
        jacobian = np.ones(len(points))
        if self._mesh.cell == CUBE[self._dimension]:
            return points, jacobian
        reference = np.empty_like(points)
        left = np.ones(len(points))
        for axis in range(self._dimension):
            jacobian = jacobian * left
            reference[:, axis] = points[:, axis] * left
            left = left - reference[:, axis]
        return reference, jacobian

    def _bisect(
        self, cells: np.ndarray, pieces: _Pieces, roughness: np.ndarray
    ) -> tuple[_Pieces, np.ndarray, np.ndarray]:
        """The children of pieces of known roughness, their roughness, and which are still rough."""
        children = pieces.halved()
        of_children = self._roughness(cells, children)
        of_parents = np.repeat(roughness, 2**self._dimension)
        return children, of_children, of_children > _SMOOTH_DECAY * of_parents

    def _roughness(self, cells: np.ndarray, pieces: _Pieces) -> np.ndarray:
        """The largest fourth difference of V in each piece; zero if that is only round-off."""
        across = len(_FOURTH_DIFFERENCE)
        stencil = _lattice(np.linspace(_INSET, 1 - _INSET, across), self._dimension)
        roughness = np.zeros(len(pieces.owners))
        for first in range(0, len(roughness), _PIECES_AT_ONCE):
            batch = slice(first, first + _PIECES_AT_ONCE)
            samples, _, _ = self._sample(cells, pieces[batch], stencil)
            cubes = samples.reshape(-1, *[across] * self._dimension)
            largest = np.zeros(len(cubes))
            for axis in range(1, cubes.ndim):
                differences = np.abs(np.moveaxis(cubes, axis, -1) @ _FOURTH_DIFFERENCE)
                largest = np.maximum(largest, differences.reshape(len(cubes), -1).max(axis=1))
            round_off = _ROUND_OFF * np.abs(samples).max(axis=1)
            roughness[batch] = np.where(largest > round_off, largest, 0)
        return roughness

    def _integrate(self, cells: np.ndarray, pieces: _Pieces, level: int) -> np.ndarray:
        """V's moments over pieces that are `level` bisections deep, as [cell, polynomial].

        The pieces must be sorted by their cells.
        """
        # On a small piece the polynomials are nearly linear, so each level takes a point fewer.
        fewest = 3 if level < _LEVELS_TO_TWO_POINTS else 2
        gauss_points = max(fewest, self._degree // 2 + 3 - level)
        line, line_weights = np.polynomial.legendre.leggauss(gauss_points)
        points = _lattice((line + 1) / 2, self._dimension)
        weights = _lattice(line_weights / 2 * pieces.width, self._dimension).prod(axis=1)
        moments = np.zeros((len(cells), len(self.polynomials(points[:1]))))
        step = max(1, _VALUES_AT_ONCE // (len(points) * moments.shape[1]))
        for first in range(0, len(pieces.owners), step):
            batch = pieces[first : first + step]
            samples, reference, jacobian = self._sample(cells, batch, points)
            basis = self.polynomials(reference).reshape(-1, *samples.shape)
            integrals = np.einsum("kpq,pq->pk", basis, samples * jacobian * weights)
            owners, firsts = np.unique(batch.owners, return_index=True)
            moments[owners] += np.add.reduceat(integrals, firsts)
        return moments

    def _sample(
        self, cells: np.ndarray, pieces: _Pieces, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """V at the same `points` of the unit cube scaled into each piece, as [piece, point].

        Also those points on the reference cell, in one list, and the Jacobian of `_onto_cell`.
        """
        in_cube = pieces.corners[:, None] + pieces.width * points
        reference, jacobian = self._onto_cell(in_cube.reshape(-1, self._dimension))
        shape = (len(pieces.owners), len(points))
        positions = self._mesh.positions_in(cells[pieces.owners], reference.reshape(*shape, -1))
        samples = self._evaluate(positions.reshape(-1, self._dimension))
        return samples.reshape(shape), reference, jacobian.reshape(shape)
