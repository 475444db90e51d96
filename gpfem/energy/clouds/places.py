"""Where in a region a small cloud has the least energy, and whether it would collapse there."""

import numpy as np

from gpfem.energy.clouds.cloud import Gaussian, Mask
from gpfem.energy.clouds.gaussian import Gaussians
from gpfem.energy.clouds.thomas_fermi import midlines, midpoints
from gpfem.energy.collapse import Shrinking, shrinking_at
from gpfem.energy.traits import attracts
from gpfem.errors import Collapses
from gpfem.problem.equation import Equation

# So many places are tried beside those where a coefficient is extreme. More would slow the start.
_PLACES = 400
# A mean over a cloud counts where so many of its rms radii lie within the box.
_CLOUD_RADII = 2
# Of the means' range, more than sampling makes the equal wells of a lattice differ.
_CLEARLY_LOWER = 0.01


def attraction_varies(equation: Equation) -> bool:
    """Whether the interaction attracts, and either it or the mass depends on position."""
    mass_varies = any(product.momenta == 2 and product.factor for product in equation.products)
    return (equation.interaction_varies or mass_varies) and attracts(equation)


def require_lower_bound(equation: Equation, points: np.ndarray) -> None:
    """Raise `Collapses` if E falls without bound for a cloud that shrinks at one of the points.

    A metastable cloud counts as an answer only where two-body attraction in 3D is the cause.
    """
    if shrinking_at(equation, points) is Shrinking.FALLS:
        raise Collapses(
            "model: the energy has no lower bound, since attraction outgrows the kinetic energy "
            "as the cloud shrinks"
        )


def best_place(equation: Equation, points: np.ndarray) -> np.ndarray:
    """The point where a small cloud has the least energy; of several, the most central."""
    if attraction_varies(equation):
        lowest_trap = points[Gaussians(equation).potential(points).argmin()]
        points = np.vstack([lowest_trap, places(equation, points)])
    energies = np.nan_to_num(heights(equation, points), nan=np.inf)
    best = points[np.isclose(energies, energies.min(), rtol=1e-12, atol=1e-12)]
    return best[np.linalg.norm(best - best.mean(axis=0), axis=1).argmin()]


def better_place(equation: Equation, cloud: Gaussian, bounds: np.ndarray) -> np.ndarray | None:
    """A point of a box where the potential is clearly lower on average over a cloud of that shape.

    A wide well may bind better than a narrow one that is deeper.
    """
    if np.any((cloud.centre < bounds[:, 0]) | (cloud.centre > bounds[:, 1])):
        return None
    points, lines = midpoints(bounds), midlines(bounds)
    means = Gaussians(equation).potential(points).reshape(list(map(len, lines)))
    radii = np.sqrt(cloud.covariance.diagonal())
    for axis, (line, radius) in enumerate(zip(lines, radii, strict=True)):
        weights = np.exp(-((np.subtract.outer(line, line) / radius) ** 2) / 2)
        weights /= weights.sum(axis=1, keepdims=True)
        means = np.moveaxis(np.tensordot(weights, means, (1, axis)), 0, axis)
    means = means.ravel()
    is_here = np.all(
        abs(points - cloud.centre) <= radii + np.diff(bounds)[:, 0] / len(line), axis=1
    )
    room = np.minimum(points - bounds[:, 0], bounds[:, 1] - points)
    fits = np.all(room > _CLOUD_RADII * radii, axis=1)
    is_better = fits & (means < means[is_here].min() - _CLEARLY_LOWER * np.ptp(means))
    return points[is_better][means[is_better].argmin()] if is_better.any() else None


def heights(equation: Equation, points: np.ndarray) -> np.ndarray:
    """What a small cloud's energy at each point depends on."""
    gaussians = Gaussians(equation)
    if attraction_varies(equation):
        return gaussians.lowest_energies(points)
    return gaussians.potential(points)


def places(equation: Equation, points: np.ndarray) -> np.ndarray:
    """Some of the points, with those among them at which a coefficient is extreme."""
    if not len(points):
        return points
    some = np.random.default_rng(0).choice(points, min(len(points), _PLACES), replace=False)
    return np.vstack([equation.telling_among(points), some])


def points_in(bounds: np.ndarray, inside: Mask | None) -> np.ndarray:
    """The middle of a box and a grid in it, as far as they lie in the domain."""
    points = np.vstack([bounds.mean(axis=1), midpoints(bounds)])
    is_inside = np.ones(len(points), dtype=bool) if inside is None else inside(points)
    return points[is_inside] if is_inside.any() else points[:1]
