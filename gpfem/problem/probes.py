"""Points at which to examine a formula before there is a mesh."""

import numpy as np

from gpfem.problem.spec import Domain, Round
from gpfem.problem.tables.domain import extent

# In a plane, so many meet a feature as wide as a tenth of its distance from the origin.
_COUNT = 10_000
# Where the domain is not known, the distances from the origin reach from well within the oscillator
# length 1 to ten times the radius of a large cloud.
_NEAREST = 0.03
_FARTHEST = 300.0


def probes(domain: Domain, dimension: int) -> np.ndarray:
    """Random points of a built-in shape, or else of all space. They are the same in every run."""
    rng = np.random.default_rng(0)
    if (bounds := extent(domain)) is None:
        directions = rng.normal(size=(_COUNT, dimension))
        radii = rng.permutation(np.geomspace(_NEAREST, _FARTHEST, _COUNT))
        return directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
    low, high = np.transpose(bounds)
    points = rng.uniform(low, high, (_COUNT, dimension))
    if not isinstance(domain, Round):
        return points
    round_axes = 3 if domain.shape == "ball" else 2
    return points[np.linalg.norm(points[:, :round_axes], axis=1) < domain.radius]
