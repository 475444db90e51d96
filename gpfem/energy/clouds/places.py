"""Where in a region a small cloud has the least energy, and whether it would collapse there."""

import numpy as np

from gpfem.energy.clouds.cloud import Mask
from gpfem.energy.clouds.gaussian import Gaussians
from gpfem.energy.clouds.thomas_fermi import midpoints
from gpfem.energy.collapse import Shrinking, shrinking_at
from gpfem.energy.traits import attracts
from gpfem.errors import Collapses
from gpfem.problem.equation import Equation

# So many places are tried beside those where a coefficient is extreme. More would slow the start.
_PLACES = 400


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
            "as the cloud shrinks, or a term has a pole at some density"
        )


def best_place(equation: Equation, points: np.ndarray) -> np.ndarray:
    """The point where a small cloud has the least energy; of several, the most central."""
    if attraction_varies(equation):
        lowest_trap = points[Gaussians(equation).potential(points).argmin()]
        points = np.vstack([lowest_trap, places(equation, points)])
    energies = np.nan_to_num(heights(equation, points), nan=np.inf)
    best = points[np.isclose(energies, energies.min(), rtol=1e-12, atol=1e-12)]
    return best[np.linalg.norm(best - best.mean(axis=0), axis=1).argmin()]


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
