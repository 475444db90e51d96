"""Subspaces that are L²-orthogonal to a few functions, such as the tangent space of the sphere."""

from dataclasses import dataclass

import numpy as np

from gpfem.fem.functional import Point
from gpfem.fem.shell import Map
from gpfem.fem.space import Space, times_i


@dataclass(frozen=True)
class Complement:
    """The complement of the rows of `normals`, which are orthonormal. `forms` is M times each."""

    space: Space
    normals: np.ndarray
    forms: np.ndarray

    @property
    def dimension(self) -> int:
        return self.space.unknowns - len(self.normals)

    def project(self, v: np.ndarray) -> np.ndarray:
        return v - self.space.dots(self.forms, v) @ self.normals

    def restrict(self, form: np.ndarray) -> np.ndarray:
        """The transpose of `project`: the part of a linear form that the subspace sees."""
        return form - self.space.dots(self.normals, form) @ self.forms

    def without(self, normal: np.ndarray, form: np.ndarray) -> "Complement":
        return Complement(
            self.space, np.vstack([self.normals, normal]), np.vstack([self.forms, form])
        )

    def compress(self, operator: Map, on_normals: float) -> Map:
        """The operator on the subspace, and `on_normals` times M across it."""

        def compressed(v: np.ndarray) -> np.ndarray:
            across = self.space.dots(self.forms, v)
            image = self.restrict(operator(v - across @ self.normals))
            return image + on_normals * across @ self.forms

        return compressed

    def invert(self, inverse: Map) -> Map:
        """From an operator's inverse, the exact inverse of its compression to the subspace.

        Projecting the inverse would not do: the normals need not be eigenfunctions.
        """
        if not len(self.forms):
            return inverse
        responses = np.array([inverse(form) for form in self.forms])
        schur = np.array([self.space.dots(self.forms, response) for response in responses]).T

        def constrained(form: np.ndarray) -> np.ndarray:
            free = inverse(form)
            return free - np.linalg.solve(schur, self.space.dots(self.forms, free)) @ responses

        return constrained


def whole_space(space: Space) -> Complement:
    return Complement(space, np.zeros((0, space.size)), np.zeros((0, space.size)))


def tangent_space(space: Space, point: Point) -> Complement:
    """T_u."""
    return Complement(space, point.u[None], point.mass[None])


def horizontal_space(space: Space, point: Point) -> Complement:
    """T_u ∩ T_iu: the tangent directions that do not merely shift the phase."""
    return tangent_space(space, point).without(times_i(point.u), times_i(point.mass))
