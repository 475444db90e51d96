"""Likely positions of vortices, as complex numbers in units where each has the area π."""

import numpy as np

_SPACING = np.sqrt(2 * np.pi / np.sqrt(3))
# A triangular lattice can be centred on a site, on an edge or on a face.
_CENTRES = (0, 0.5, 0.5 + 0.5j / np.sqrt(3))
_RELAXED_TRIES = 12
_MOST_RELAXED = 150


def triangular(count: int, aspect: float, rng: np.random.Generator) -> np.ndarray:
    """The sites of a slightly shaken lattice nearest the centre of an ellipse with x:y = aspect."""
    reach = int(np.sqrt(count * max(aspect, 1 / aspect))) + 2
    rows, columns = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    sites = columns + rows * np.exp(1j * np.pi / 3) - rng.choice(_CENTRES)
    sites = _SPACING * (sites * np.exp(2j * np.pi * rng.random()) + 0.05 * _noise(len(sites), rng))
    return sites[np.argsort(sites.real**2 / aspect + sites.imag**2 * aspect)[:count]]


def relaxed(count: int, aspect: float, rng: np.random.Generator) -> np.ndarray:
    """The best of some lattices after they settle as point vortices, which bends them into shells.

    Point vortices repel like charges in the plane, and the rotation is their neutralising
    background. That costs a thousandth of a descent of the full energy.
    """
    if not 1 < count <= _MOST_RELAXED:
        return triangular(count, aspect, rng)
    z = np.array([triangular(count, aspect, rng) for _ in range(_RELAXED_TRIES)])
    z += 0.3 * rng.random((len(z), 1)) * _SPACING * _noise(z.shape, rng)
    stiff_x, stiff_y, self_pairs = 2 / (1 + aspect), 2 * aspect / (1 + aspect), np.eye(count, dtype=bool)
    velocity = np.zeros_like(z)
    for _ in range(200):
        gaps = np.where(self_pairs, np.inf, z[:, :, None] - z[:, None, :])
        force = (1 / gaps).sum(axis=2).conj() - (stiff_x * z.real + 1j * stiff_y * z.imag)
        velocity = 0.9 * velocity + 0.5 * force / np.maximum(1, np.abs(force))
        z += velocity
    distances = np.where(self_pairs, 1, np.abs(z[:, :, None] - z[:, None, :]))
    energies = (stiff_x * z.real**2 + stiff_y * z.imag**2).sum(1) - np.log(distances).sum((1, 2))
    return z[np.argmin(energies)]


def _noise(shape: int | tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
