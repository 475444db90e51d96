"""The ellipse that a cloud's outline makes, as seen along z."""

import numpy as np

# The outline is fitted to this part of the points, so that a few stray ones do not set it.
_WITHIN = 0.9


def outline_ellipse(
    points: np.ndarray, steps: np.ndarray
) -> tuple[complex, tuple[complex, complex]]:
    """Its centre and semi-axes as x + iy, from the filled points of a grid with these steps."""
    if points.shape[1] == 1:
        return complex(points.mean()), (complex(np.ptp(points) / 2 + steps[0]), 0j)
    # The points of one column along z follow one another.
    plane = points[:, 0] + 1j * points[:, 1]
    plane = plane[np.diff(plane, prepend=np.inf) != 0]
    offsets = np.stack([plane.real, plane.imag]) - [[plane.real.mean()], [plane.imag.mean()]]
    # Each point stands for a cell, whose own variance is step²/12.
    of_cell = steps[:2] ** 2 / 12
    spread = offsets @ offsets.T / len(plane) + np.diag(of_cell)
    # Rounding keeps noise from choosing the axes of a circle.
    variances, directions = np.linalg.eigh((spread / spread.trace()).round(6) * spread.trace())
    variances = np.maximum(variances, of_cell.min())
    squared_radii = ((directions.T @ offsets) ** 2 / variances[:, None]).sum(axis=0)
    # For a filled ellipse this is 4; a ring's outline is closer than its spread suggests.
    squared_reach = np.clip(np.quantile(squared_radii, _WITHIN) / _WITHIN, 1, 4)
    first, second = ([1, 1j] @ directions) * np.sqrt(squared_reach * variances)
    return complex(plane.mean()), (complex(first), complex(second))
