"""Subspaces that are L²-orthogonal to a few functions, such as the tangent space of a sphere."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gpfem.linalg.precision import BothPrecisions
from gpfem.linalg.vectors import Map, Vectors


@dataclass(frozen=True)
class Subspace:
    """The vectors that are L²-orthogonal to the rows of `normals`, which are L²-orthonormal.

    `forms` holds the mass matrix M times each normal.
    """

    vectors: Vectors
    normals: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    forms: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def dimension(self) -> int:
        return self.vectors.unknowns - len(self.normals)

    @cached_property
    def _normals(self) -> BothPrecisions:
        return BothPrecisions(self.normals)

    @cached_property
    def _forms(self) -> BothPrecisions:
        return BothPrecisions(self.forms)

    def project(self, v: np.ndarray) -> np.ndarray:
        """The L²-orthogonal projection of a vector onto the subspace."""
        return _minus_combination(
            v, self.vectors.dots(self._forms.like(v), v), self._normals.like(v)
        )

    def restrict(self, form: np.ndarray) -> np.ndarray:
        """The linear form that equals this one on the subspace, and vanishes on the normals."""
        along = self.vectors.dots(self._normals.like(form), form)
        return _minus_combination(form, along, self._forms.like(form))

    def without(self, normals: Sequence[np.ndarray], forms: Sequence[np.ndarray]) -> "Subspace":
        """The smaller subspace with these normals too. `forms` is M times each of them."""
        return Subspace(
            self.vectors, np.array([*self.normals, *normals]), np.array([*self.forms, *forms])
        )

    def compress(self, operator: Map, on_normals: float) -> Map:
        """The operator that equals this one on the subspace, and `on_normals` × M on the normals.

        With P the projection onto the subspace, it is PᵀAP + on_normals × M(1 − P).
        """

        def compressed(v: np.ndarray) -> np.ndarray:
            normals, forms = self._normals.like(v), self._forms.like(v)
            across = self.vectors.dots(forms, v)
            image = operator(_minus_combination(v, across, normals))
            outside = self.vectors.dots(normals, image)
            return _minus_combination(image, outside - on_normals * across, forms)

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
            multipliers = np.linalg.solve(schur, self.vectors.dots(self.forms, free))
            return _minus_combination(free, multipliers, responses)

        return constrained


def _minus_combination(v: np.ndarray, factors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """v − Σₖ factors[k] × rows[k]; v itself if there are no rows."""
    return v - factors.astype(rows.dtype) @ rows if len(rows) else v
