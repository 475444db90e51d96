"""Likely positions of vortices, as complex numbers in units where each has the area π."""

import numpy as np

from gpfem.analysis.vortices.census import Vortices

SPACING = np.sqrt(2 * np.pi / np.sqrt(3))
# A triangular lattice can be centred on a site, on a face or on an edge.
_CENTRES = (0, 0.5 + 0.5j / np.sqrt(3), 0.5)
# In larger patterns the plain lattice wins over shells.
_MOST_RELAXED = 40


def pattern(count: int, aspect: float, variant: int, rng: np.random.Generator) -> np.ndarray:
    """First the best shells, then the three lattices, then other shells and lattices in turn."""
    if not 1 < count <= _MOST_RELAXED:
        return triangular(count, aspect, variant, rng)
    if variant % 4 == 0:
        return _relaxed(count, aspect, 1 if variant else 12, rng)
    return triangular(count, aspect, variant % 4 - 1, rng)


def triangular(count: int, aspect: float, centring: int, rng: np.random.Generator) -> np.ndarray:
    """The sites of a slightly shaken lattice nearest the centre of an ellipse with x:y = aspect."""
    sites = _lattice(count * max(aspect, 1 / aspect)) - _CENTRES[centring % 3]
    sites = SPACING * (sites * np.exp(2j * np.pi * rng.random()) + 0.02 * _noise(len(sites), rng))
    return sites[np.argsort(sites.real**2 / aspect + sites.imag**2 * aspect)[:count]]


def closed_shell(count: float) -> int:
    """The nearest count that fills whole circles of a lattice centred on a site, or 0."""
    closed = np.cumsum([0, *np.unique(np.abs(_lattice(2 * count)).round(6), return_counts=True)[1]])
    return int(closed[np.argmin(np.abs(closed - count))])


def _relaxed(count: int, aspect: float, tries: int, rng: np.random.Generator) -> np.ndarray:
    """The best of some lattices after they settle as point vortices, which bends them into shells.

    Point vortices repel like charges in the plane, and the rotation is their neutralising
    background. That costs a thousandth of a descent of the full energy.
    """
    z = np.array([triangular(count, aspect, int(k), rng) for k in rng.permutation(12)[:tries]])
    z += 0.3 * rng.random((len(z), 1)) * SPACING * _noise(z.shape, rng)
    stiff_x, stiff_y, self_pairs = (
        2 / (1 + aspect),
        2 * aspect / (1 + aspect),
        np.eye(count, dtype=bool),
    )
    velocity = np.zeros_like(z)
    for _ in range(200):
        gaps = np.where(self_pairs, np.inf, z[:, :, None] - z[:, None, :])
        force = (1 / gaps).sum(axis=2).conj() - (stiff_x * z.real + 1j * stiff_y * z.imag)
        velocity = 0.9 * velocity + 0.5 * force / np.maximum(1, np.abs(force))
        z += velocity
    distances = np.where(self_pairs, 1, np.abs(z[:, :, None] - z[:, None, :]))
    energies = (stiff_x * z.real**2 + stiff_y * z.imag**2).sum(1) - np.log(distances).sum((1, 2))
    return z[np.argmin(energies)]


def fingerprint(vortices: Vortices, centre: complex, omega: float) -> np.ndarray:
    """Numbers that turning or mirroring a pattern leaves alone: its winding and its distances."""
    middle = [centre.real, centre.imag, 0][: vortices.positions.shape[1]]
    points = np.vstack([middle, vortices.positions])
    distances = np.linalg.norm(points[:, None] - points, axis=2) * np.sqrt(abs(omega) / 2)
    return np.r_[vortices.winding, np.sort(distances[0]), np.sort(distances[1:, 1:].ravel())]


def alike(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.abs(first - second).max() < 0.08 * SPACING


def _lattice(count: float) -> np.ndarray:
    reach = int(np.sqrt(count)) + 2
    rows, columns = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    return columns + rows * np.exp(1j * np.pi / 3)


def _noise(shape: int | tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
