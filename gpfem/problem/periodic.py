"""Which equations a periodic box can hold."""

from collections.abc import Iterable
from itertools import product

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.spec import Box, Equation, PointFunction

_PROBES = 200
# Relative to V's range, the mismatch that a period typed with six digits leaves.
_MISMATCH = 1e-4
# V must join up smoothly across the ends, as an obstacle in the middle does, over this part.
_LAYER = 0.02


def require_periodic(equation: Equation, box: Box, times: Iterable[float] = (0,)) -> None:
    if equation.dipoles:
        raise InputError("domain.periodic: the dipolar term is not built for periodic images.")
    if equation.rotates and min(box.periodic) < 2:
        raise InputError(
            "domain.periodic: rotation about z needs walls along x and y, since L₃ is not periodic."
        )
    for axis, component, time in product(box.periodic, equation.components, times):
        potential = component.at(time).potential
        # Samples need cover no more than the box, so only its ends can be compared.
        if not _repeats(potential.evaluate, box, axis, 0 if potential.spline else _LAYER):
            period = np.ptp(box.bounds[axis])
            raise InputError(
                f"domain.periodic: the potential does not repeat along {'xyz'[axis]} with the "
                f"box's period {period:.10g}."
            )


def _repeats(function: PointFunction, box: Box, axis: int, layer: float) -> bool:
    """Whether it goes on beyond the upper end as it begins at the lower, for part of the period."""
    low, high = np.transpose(box.bounds)
    inner = np.random.default_rng(0).uniform(low, high, (_PROBES, len(low)))
    points = inner.copy()
    points[:, axis] = low[axis] + layer * (inner[:, axis] - low[axis])
    images = points + (high - low) * np.eye(len(low))[axis]
    # A few probes may fall on the two sides of a jump.
    mismatch = np.quantile(abs(function(images) - function(points)), 0.99)
    return bool(mismatch <= _MISMATCH * np.ptp(function(inner)))
