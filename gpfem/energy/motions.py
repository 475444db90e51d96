"""The motions that may be symmetries: shifts, turns, mixings of the components, and gauge changes.

A motion is a generator G. By the amount a, it takes u to exp(aG)u, and to first order changes it by

    Gu = ξ·∇u + Ku + iχu,    ξ(x) = shift + spin × x,

with an anti-Hermitian matrix K, and for each component a polynomial χ of degree 2. A rotating cloud
that is shifted needs such a χ, and so does a turn in any gauge but the symmetric one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

# Gauss points for the phase that a point gathers on its way. They leave 1e-12 in half a turn.
_LONG_RULE = leggauss(10)
# Up to this amount two points leave less.
_SHORT = 1e-3
_SHORT_RULE = leggauss(2)


class Jet(NamedTuple):
    """A function's values and first derivatives at some points."""

    amplitudes: np.ndarray
    """As [component, point]."""
    momenta: np.ndarray
    """−i∇u, as [component, point, axis]."""


@dataclass(frozen=True, eq=False)
class Motion:
    """Points and vectors have three coordinates here, whatever the dimension."""

    shift: np.ndarray
    spin: np.ndarray
    mixing: np.ndarray
    """K."""
    slopes: np.ndarray
    """∇χ at the origin, as [component, axis]."""
    bends: np.ndarray
    """The second derivatives of χ, as [component, axis, axis]."""

    @staticmethod
    def at_rest(components: int) -> "Motion":
        """The motion that changes nothing."""
        mixing = np.zeros((components, components), dtype=complex)
        gauge = np.zeros((components, 3)), np.zeros((components, 3, 3))
        return Motion(np.zeros(3), np.zeros(3), mixing, *gauge)

    @property
    def is_spatial(self) -> bool:
        return bool(self.shift.any() or self.spin.any())

    @property
    def is_shift(self) -> bool:
        return self.is_spatial and not self.spin.any()

    @property
    def changes_gauge(self) -> bool:
        return bool(self.slopes.any() or self.bends.any())

    def plus(self, factors: np.ndarray, others: Sequence["Motion"]) -> "Motion":
        """This motion, and these multiples of the others."""
        parts = {}
        for part in fields(self):
            summands = (f * getattr(m, part.name) for f, m in zip(factors, others, strict=True))
            parts[part.name] = sum(summands, getattr(self, part.name))
        return Motion(**parts)

    def moved(self, points: np.ndarray, amount: float) -> np.ndarray:
        """Where the flow of ξ takes the points."""
        rotation, offset = self._rigid_map(amount)
        return (in_3d(points) @ rotation.T + offset)[:, : points.shape[1]]

    def local_rate(self, points: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Ku + iχu, from u as [component, point]."""
        return self.mixing @ amplitudes + 1j * self._gauge(in_3d(points))[0] * amplitudes

    def carried(self, points: np.ndarray, jet: Jet, amount: float) -> Jet:
        """The jet of exp(aG)u at the points, from that of u where they are `moved` to."""
        momenta = in_3d(jet.momenta) @ self._rigid_map(amount)[0]
        amplitudes = jet.amplitudes
        if self.changes_gauge:
            phases, gradients = self._gathered_phase(in_3d(points), amount)
            momenta = np.exp(1j * phases)[..., None] * (momenta + gradients * amplitudes[..., None])
            amplitudes = np.exp(1j * phases) * amplitudes
        unitary = exponential(amount * self.mixing)
        momenta = np.tensordot(unitary, momenta[..., : points.shape[1]], 1)
        return Jet(unitary @ amplitudes, momenta)

    def _rigid_map(self, amount: float) -> tuple[np.ndarray, np.ndarray]:
        """R and d of the flow x ↦ Rx + d."""
        if not self.spin.any():
            return np.eye(3), amount * self.shift
        turn = amount * np.cross(np.eye(3), self.spin)
        return exponential(turn).real, amount * _mean_exponential(turn).real @ self.shift

    def _gauge(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """χ as [component, point], and its gradient as [component, point, axis]."""
        bent = points @ self.bends
        return np.vecdot(self.slopes[:, None] + bent / 2, points), self.slopes[:, None] + bent

    def _gathered_phase(self, points: np.ndarray, amount: float) -> tuple[np.ndarray, np.ndarray]:
        """The integral of χ along each point's path, and its gradient by the starting point."""
        if not self.is_spatial:
            values, slopes = self._gauge(points)
            return amount * values, amount * slopes
        phases = np.zeros((len(self.slopes), len(points)))
        gradients = np.zeros((*phases.shape, 3))
        nodes, weights = _SHORT_RULE if abs(amount) <= _SHORT else _LONG_RULE
        for node, weight in zip(amount * (nodes + 1) / 2, amount * weights / 2, strict=True):
            rotation, offset = self._rigid_map(node)
            values, slopes = self._gauge(points @ rotation.T + offset)
            phases += weight * values
            gradients += weight * slopes @ rotation
        return phases, gradients


def in_3d(vectors: np.ndarray) -> np.ndarray:
    """With zeros for the coordinates that the last axis lacks."""
    padded = np.zeros((*vectors.shape[:-1], 3), vectors.dtype)
    padded[..., : vectors.shape[-1]] = vectors
    return padded


def exponential(generators: np.ndarray) -> np.ndarray:
    """exp(K) for an anti-Hermitian K, or for each of a stack.

    Importing SciPy's `expm` would add a sixth of a second to every solve.
    """
    angles, vectors = np.linalg.eigh(-1j * generators)
    return vectors * np.exp(1j * angles)[..., None, :] @ vectors.conj().mT


def _mean_exponential(generator: np.ndarray) -> np.ndarray:
    """The mean of exp(tK) over t from 0 to 1."""
    angles, vectors = np.linalg.eigh(-1j * generator)
    means = np.exp(0.5j * angles) * np.sinc(angles / (2 * np.pi))
    return vectors * means @ vectors.conj().T
