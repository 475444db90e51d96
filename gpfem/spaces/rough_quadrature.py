"""Integrating a function with jumps or kinks against polynomials, by bisecting the cells."""

from dataclasses import dataclass

import basix
import numpy as np

from gpfem.meshing.elements import CUBE
from gpfem.meshing.mesh import Mesh
from gpfem.problem.field import PointFunction

# By dimension: how often a cell is bisected at most, and how many pieces one level may have.
_DEPTH = {1: 36, 2: 9, 3: 4}
_MOST_PIECES = 80_000
_MOST_SAMPLING_POINTS = 4_000_000
_PIECES_AT_ONCE = 2_000
# Halving a piece divides a smooth function's fourth differences by 16, a kink's by about 2.
_SMOOTH_DECAY = 1 / 7
_FOURTH_DIFFERENCE = np.array([1.0, -4, 6, -4, 1])


@dataclass(frozen=True)
class _Pieces:
    """Equal cubes in the unit cube, which is mapped onto their cells; `owners` rises."""

    owners: np.ndarray
    corners: np.ndarray
    width: float

    def __getitem__(self, chosen: np.ndarray | slice) -> "_Pieces":
        return _Pieces(self.owners[chosen], self.corners[chosen], self.width)

    def halved(self) -> "_Pieces":
        dimension = self.corners.shape[1]
        offsets = _lattice(np.array([0, self.width / 2]), dimension)
        corners = (self.corners[:, None] + offsets).reshape(-1, dimension)
        return _Pieces(np.repeat(self.owners, len(offsets)), corners, self.width / 2)


def _lattice(line: np.ndarray, dimension: int) -> np.ndarray:
    return np.stack(np.meshgrid(*[line] * dimension, indexing="ij"), -1).reshape(-1, dimension)


class Bisection:
    """Takes moments up to `degree` of the function `evaluate`, called V here."""

    def __init__(self, evaluate: PointFunction, mesh: Mesh, degree: int) -> None:
        self._evaluate, self._mesh, self._degree = evaluate, mesh, degree
        self._dimension = mesh.dimension

    def polynomials(self, reference: np.ndarray) -> np.ndarray:
        """An orthonormal basis on the reference cell, as [polynomial, point]."""
        cell, points = basix.CellType[self._mesh.cell], np.ascontiguousarray(reference)
        return basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, self._degree, points)

    def rough_cells(self, rows: np.ndarray) -> np.ndarray:
        """Which of the rows still hold a jump or kink after two bisections."""
        pieces = _Pieces(np.arange(len(rows)), np.zeros((len(rows), self._dimension)), 1.0)
        roughness = self._roughness(rows, pieces)
        rough = roughness > 0
        for _ in range(2):
            pieces, roughness, rough = self._descend(rows, pieces[rough], roughness[rough])
        return np.unique(pieces.owners[rough])

    def has_rough_curve(self, rows: np.ndarray) -> bool:
        """Whether V is rough along a curve or a surface, rather than nowhere or at a few points."""
        pieces = _Pieces(np.arange(len(rows)), np.zeros((len(rows), self._dimension)), 1.0)
        roughness = self._roughness(rows, pieces)
        for _ in range(7):
            pieces, roughness, rough = self._descend(rows, pieces, roughness)
            roughest = np.flatnonzero(rough)[np.argsort(-roughness[rough])[:_PIECES_AT_ONCE]]
            pieces, roughness = pieces[roughest], roughness[roughest]
        return len(roughness) > 100

    def moments(self, rows: np.ndarray, rough_in_all: int) -> tuple[np.ndarray, np.ndarray]:
        """∫ V × each polynomial over the reference cell, and the last change of the mean of V.

        The effort is shared evenly among the rough cells of the whole mesh, not of these rows, so
        that the result does not depend on how the mesh is divided.
        """
        pieces = _Pieces(np.arange(len(rows)), np.zeros((len(rows), self._dimension)), 1.0)
        roughness, moments, change = self._roughness(rows, pieces), np.zeros(()), np.zeros(())
        share = _MOST_PIECES / rough_in_all / 2**self._dimension
        for level in range(1, _DEPTH[self._dimension] + 1):
            pieces, roughness, rough = self._descend(rows, pieces, roughness)
            spent = np.bincount(pieces.owners[rough], minlength=len(rows)) > share
            last = rough & (spent[pieces.owners] | (level == _DEPTH[self._dimension]))
            finer = self._integrate(rows, pieces[last].halved(), level + 1)
            change = change + finer[:, 0] - self._integrate(rows, pieces[last], level)[:, 0]
            moments = moments + finer + self._integrate(rows, pieces[~rough], level)
            pieces, roughness = pieces[rough & ~last], roughness[rough & ~last]
        return moments, change * self.polynomials(np.zeros((1, self._dimension)))[0, 0]

    def moments_of_samples(
        self, rows: np.ndarray, cells_in_all: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Like `moments` for a V with small kinks everywhere, by cutting every cell alike."""
        across = (_MOST_SAMPLING_POINTS / cells_in_all) ** (1 / self._dimension)
        count = self._degree // 2 + 2
        parts = max(2, int(across / count))
        coarse, fine = (self._composite(rows, n, count) for n in (parts // 2, parts))
        constant = self.polynomials(np.zeros((1, self._dimension)))[0, 0]
        # At a kink, halving the pieces leaves a third of the change as error.
        return fine, constant * (fine - coarse)[:, 0] / 3

    def _composite(self, rows: np.ndarray, parts: int, count: int) -> np.ndarray:
        gauss, weights = np.polynomial.legendre.leggauss(count)
        line = (np.arange(parts)[:, None] + (gauss + 1) / 2).ravel() / parts
        reference, stretch = self._collapsed(_lattice(line, self._dimension))
        stretch *= _lattice(np.tile(weights / 2 / parts, parts), self._dimension).prod(axis=1)
        moments = np.zeros(())
        for chunk in np.array_split(np.arange(len(stretch)), 1 + len(stretch) // 2_000):
            positions = self._mesh.positions(reference[chunk], rows)
            values = self._evaluate(positions.reshape(-1, self._dimension)).reshape(len(rows), -1)
            moments = moments + (values * stretch[chunk]) @ self.polynomials(reference[chunk]).T
        return moments

    def _collapsed(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points of the unit cube on the reference cell, and the Jacobian of that map."""
        stretch, room = np.ones((2, len(points)))
        if self._mesh.cell == CUBE[self._dimension]:
            return points, stretch
        reference = np.empty_like(points)
        for axis in range(self._dimension):
            stretch = stretch * room
            reference[:, axis] = points[:, axis] * room
            room = room - reference[:, axis]
        return reference, stretch

    def _descend(
        self, rows: np.ndarray, pieces: _Pieces, roughness: np.ndarray
    ) -> tuple[_Pieces, np.ndarray, np.ndarray]:
        halves = pieces.halved()
        finer = self._roughness(rows, halves)
        return halves, finer, finer > _SMOOTH_DECAY * np.repeat(roughness, 2**self._dimension)

    def _roughness(self, rows: np.ndarray, pieces: _Pieces) -> np.ndarray:
        """The largest fourth difference of V in each piece; zero if that is only round-off."""
        # Stay off the sides, so that a jump along a side of the cell does not count.
        stencil = _lattice(np.linspace(1e-7, 1 - 1e-7, 5), self._dimension)
        roughness = np.zeros(len(pieces.owners))
        for first in range(0, len(roughness), _PIECES_AT_ONCE):
            batch = slice(first, first + _PIECES_AT_ONCE)
            samples = self._sample(rows, pieces[batch], stencil)[0]
            cubes = samples.reshape(-1, *[5] * self._dimension)
            differences = [
                np.abs(np.moveaxis(cubes, axis + 1, -1) @ _FOURTH_DIFFERENCE).reshape(
                    len(cubes), -1
                )
                for axis in range(self._dimension)
            ]
            largest = np.hstack(differences).max(axis=1)
            roughness[batch] = np.where(largest > 1e-9 * np.abs(samples).max(axis=1), largest, 0)
        return roughness

    def _integrate(self, rows: np.ndarray, pieces: _Pieces, level: int) -> np.ndarray:
        # On a small piece the polynomials are nearly linear, and few points do.
        count = max(2, self._degree // 2 + 3 - level, 3 * (level < 5))
        line, line_weights = np.polynomial.legendre.leggauss(count)
        points = _lattice((line + 1) / 2, self._dimension)
        weights = _lattice(line_weights / 2 * pieces.width, self._dimension).prod(axis=1)
        moments = np.zeros((len(rows), len(self.polynomials(points[:1]))))
        step = max(1, 2_000_000 // (len(points) * moments.shape[1]))
        for first in range(0, len(pieces.owners), step):
            batch = pieces[first : first + step]
            samples, reference, stretch = self._sample(rows, batch, points)
            basis = self.polynomials(reference).reshape(-1, *samples.shape)
            integrals = np.einsum("kpq,pq->pk", basis, samples * stretch * weights)
            owners, firsts = np.unique(batch.owners, return_index=True)
            moments[owners] += np.add.reduceat(integrals, firsts)
        return moments

    def _sample(
        self, rows: np.ndarray, pieces: _Pieces, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """V as [piece, point], the points on the reference cell, and the Jacobian to there."""
        in_cube = pieces.corners[:, None] + pieces.width * points
        reference, stretch = self._collapsed(in_cube.reshape(-1, self._dimension))
        shape = (len(pieces.owners), len(points))
        positions = self._mesh.positions_in(rows[pieces.owners], reference.reshape(*shape, -1))
        samples = self._evaluate(positions.reshape(-1, self._dimension))
        return samples.reshape(shape), reference, stretch.reshape(shape)
