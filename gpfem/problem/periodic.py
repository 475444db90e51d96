"""Which equations a periodic box can hold."""

import numpy as np

from gpfem.errors import InputError
from gpfem.problem.spec import Box, Equation, Potential

_PROBES = 200
# Relative to V's range, the mismatch that a period typed with six digits leaves.
_MISMATCH = 1e-4


def require_periodic(equation: Equation, box: Box) -> None:
    if equation.dipoles:
        raise InputError("domain.periodic: the dipolar term is not built for periodic images.")
    if equation.rotates and min(box.periodic) < 2:
        raise InputError(
            "domain.periodic: rotation about z needs walls along x and y, since L₃ is not periodic."
        )
    for axis in box.periodic:
        if not all(_repeats(potential, box, axis) for potential in equation.potentials):
            period = np.ptp(box.bounds[axis])
            raise InputError(
                f"domain.periodic: the potential does not repeat along {'xyz'[axis]} with the "
                f"box's period {period:.10g}."
            )


def _repeats(potential: Potential, box: Box, axis: int) -> bool:
    low, high = np.transpose(box.bounds)
    inner = np.random.default_rng(0).uniform(low, high, (_PROBES, len(low)))
    points = inner.copy()
    if potential.spline:
        # Samples need cover no more than the box, so only its ends can be compared.
        points[:, axis] = low[axis]
    images = points + (high - low) * np.eye(len(low))[axis]
    functions = (
        [potential.evaluate, *map(potential.later, (0.37, 2.9))]
        if potential.later
        else [potential.evaluate]
    )
    # A few probes may fall on the two sides of a jump.
    return all(
        np.quantile(abs(f(images) - f(points)), 0.99) <= _MISMATCH * np.ptp(f(inner))
        for f in functions
    )
