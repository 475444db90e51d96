"""Subspaces that are L²-orthogonal to a few functions, such as the tangent space of a sphere."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gpfem.linalg.vectors import Map, Vectors


@dataclass(frozen=True)
class Subspace:
    """The complement of the `normals`, which are orthonormal. `forms` is M times each."""

    vectors: Vectors
    normals: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    forms: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def dimension(self) -> int:
        return self.vectors.unknowns - len(self.normals)

    def project(self, v: np.ndarray) -> np.ndarray:
        return _less(v, self.vectors.dots(self.forms, v), self.normals)

    def restrict(self, form: np.ndarray) -> np.ndarray:
        """The transpose of `project`: the part of a linear form that the subspace sees."""
        return _less(form, self.vectors.dots(self.normals, form), self.forms)

    def without(self, normals: Sequence[np.ndarray], forms: Sequence[np.ndarray]) -> "Subspace":
        return Subspace(
            self.vectors, np.array([*self.normals, *normals]), np.array([*self.forms, *forms])
        )

    def compress(self, operator: Map, on_normals: float) -> Map:
        """The operator on the subspace, and `on_normals` times M across it."""

        def compressed(v: np.ndarray) -> np.ndarray:
            across = self.vectors.dots(self.forms, v)
            image = operator(_less(v, across, self.normals))
            outside = self.vectors.dots(self.normals, image)
            return _less(image, outside - on_normals * across, self.forms)

        return compressed

    def invert(self, inverse: Map) -> Map:
        """From an operator's inverse, the exact inverse of its compression to the subspace.

        Projecting the inverse would not do: the normals need not be eigenfunctions.
        """
        if not len(self.forms):
            return inverse
        responses = np.array([inverse(form) for form in self.forms])
        schur = np.array([self.vectors.dots(self.forms, response) for response in responses]).T

        def constrained(form: np.ndarray) -> np.ndarray:
            free = inverse(form)
            return _less(
                free, np.linalg.solve(schur, self.vectors.dots(self.forms, free)), responses
            )

        return constrained


def _less(v: np.ndarray, factors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return v - factors @ rows if len(rows) else v
