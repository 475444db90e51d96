"""Likely positions of vortices, as complex numbers in units where each has the area π.

A pattern fills an ellipse, whose `aspect` is its width in x over that in y.
"""

import numpy as np

from gpfem.analysis.vortices.census import Vortices

SPACING = np.sqrt(2 * np.pi / np.sqrt(3))
"""The distance of neighbours in a triangular lattice, whose cell has the area √3/2 × its square."""

# A triangular lattice can be centred on a site, on a face or on an edge.
_CENTRES = (0, 0.5 + 0.5j / np.sqrt(3), 0.5)
# In spacings, the noise on a lattice: enough to break its symmetries, which could hold a saddle.
_SHAKE = 0.02
# In larger patterns the plain lattice wins over shells.
_MOST_RELAXED = 40
# The best shells are the best of so many tries, four for each centring.
_TRIES = 12
# In spacings, the most noise on a try, so that the tries end in different shells.
_TRY_SHAKE = 0.3
# Point vortices settle by the heavy-ball method, which keeps this part of the velocity in a step.
_MOMENTUM = 0.9
# The velocity that a unit force adds. Stronger forces are cut to 1, lest close pairs fly apart.
_TIME_STEP = 0.5
# After so many steps, the friction has left 0.9^(steps/2) of an oscillation: about 3e-5.
_SETTLING_STEPS = 200
# In spacings, how far the distances in two like patterns may differ. A larger limit merges distinct
# minima, and a smaller one carries copies of one.
_ALIKE = 0.08
# Radii are compared to so many decimals, so that round-off does not split a circle of sites.
_RADIUS_DECIMALS = 6


def pattern(count: int, aspect: float, variant: int, rng: np.random.Generator) -> np.ndarray:
    """The positions in one variant of a pattern of so many vortices.

    Variant 0 is the best shells, and 1 to 3 are the three symmetric lattices. Of the later ones,
    every fourth is other shells, and the rest are lattices about any point. Where shells are of no
    use, all variants are lattices.
    """
    centring = variant
    if 1 < count <= _MOST_RELAXED:
        if variant % (1 + len(_CENTRES)) == 0:
            return _shells(count, aspect, _TRIES if variant == 0 else 1, rng)
        centring -= 1
    return triangular(count, aspect, centring, rng)


def triangular(count: int, aspect: float, centring: int, rng: np.random.Generator) -> np.ndarray:
    """The sites of a turned and slightly shaken lattice that lie nearest the ellipse's centre.

    `centring` counts through the three symmetric ways to centre the lattice. Beyond them the centre
    is random, since the lowest pattern may have no symmetry.
    """
    centre = _CENTRES[centring] if centring < len(_CENTRES) else complex(*rng.random(2))
    # The circle around the ellipse holds so many.
    in_circle = count * max(aspect, 1 / aspect)
    sites = _unit_lattice(in_circle) - centre
    turned = sites * np.exp(2j * np.pi * rng.random())
    sites = SPACING * (turned + _SHAKE * _complex_noise(len(sites), rng))
    squared_radii = sites.real**2 / aspect + sites.imag**2 * aspect
    return sites[np.argsort(squared_radii)[:count]]


def closed_shell(count: float) -> int:
    """The nearest count that fills whole circles of a lattice centred on a site, or 0."""
    radii = np.abs(_unit_lattice(2 * count)).round(_RADIUS_DECIMALS)
    _, on_each_circle = np.unique(radii, return_counts=True)
    closed = np.cumsum([0, *on_each_circle])
    return int(closed[np.argmin(np.abs(closed - count))])


def _shells(count: int, aspect: float, tries: int, rng: np.random.Generator) -> np.ndarray:
    """The best of some lattices after they settle as point vortices, which bends them into shells.

    Point vortices repel like charges in the plane, and the rotation is their neutralising
    background. That costs a thousandth of a descent of the full energy.
    """
    centrings = rng.permutation(_TRIES)[:tries] % len(_CENTRES)
    z = np.array([triangular(count, aspect, int(centring), rng) for centring in centrings])
    z += _TRY_SHAKE * rng.random((tries, 1)) * SPACING * _complex_noise(z.shape, rng)
    velocity = np.zeros_like(z)
    for _ in range(_SETTLING_STEPS):
        force = _point_vortex_forces(z, aspect)
        velocity = _MOMENTUM * velocity + _TIME_STEP * force / np.maximum(1, np.abs(force))
        z += velocity
    return z[np.argmin(_point_vortex_energies(z, aspect))]


def _point_vortex_forces(z: np.ndarray, aspect: float) -> np.ndarray:
    """The force on each point vortex, for positions z as [try, vortex]."""
    stiff_x, stiff_y = _background_stiffness(aspect)
    repulsion = (1 / _separations(z, from_itself=np.inf)).sum(axis=2).conj()
    return repulsion - (stiff_x * z.real + 1j * stiff_y * z.imag)


def _point_vortex_energies(z: np.ndarray, aspect: float) -> np.ndarray:
    """Twice the energy of each try, for positions z as [try, vortex]."""
    stiff_x, stiff_y = _background_stiffness(aspect)
    in_background = (stiff_x * z.real**2 + stiff_y * z.imag**2).sum(axis=1)
    return in_background - np.log(np.abs(_separations(z, from_itself=1))).sum(axis=(1, 2))


def _background_stiffness(aspect: float) -> tuple[float, float]:
    """The restoring force over x, and over y, inside an evenly charged ellipse."""
    return 2 / (1 + aspect), 2 * aspect / (1 + aspect)


def _separations(z: np.ndarray, from_itself: float) -> np.ndarray:
    """z_j − z_k as [try, j, k], with the value `from_itself` where j = k."""
    is_itself = np.eye(z.shape[1], dtype=bool)
    return np.where(is_itself, from_itself, z[:, :, None] - z[:, None, :])


def fingerprint(vortices: Vortices, centre: complex, omega: float) -> np.ndarray:
    """Numbers that turning or mirroring a pattern leaves alone.

    They are its winding, the vortices' sorted distances from the `centre`, and their sorted
    distances from each other. The rotation `omega` sets the unit of length.
    """
    dimension = vortices.positions.shape[1]
    middle = [centre.real, centre.imag, 0][:dimension]
    points = np.vstack([middle, vortices.positions])
    distances = np.linalg.norm(points[:, None] - points, axis=2) * np.sqrt(abs(omega) / 2)
    from_centre = np.sort(distances[0])
    from_each_other = np.sort(distances[1:, 1:].ravel())
    return np.concatenate([[vortices.winding], from_centre, from_each_other])


def alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two fingerprints are those of one pattern."""
    return first.shape == second.shape and np.abs(first - second).max() < _ALIKE * SPACING


def _unit_lattice(count: float) -> np.ndarray:
    """A patch of the triangular lattice of spacing 1, with at least the `count` sites nearest 0."""
    reach = int(np.sqrt(count)) + 2
    rows, columns = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    return columns + rows * np.exp(1j * np.pi / 3)


def _complex_noise(shape: int | tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
