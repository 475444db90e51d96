"""Real time in a plane, in the bao convention, by the classical Runge–Kutta method."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from fourier import FourierGrid


@dataclass(frozen=True)
class Motion:
    """∂u/∂t = −(i + damping)(H − μ)u − loss(n) u/2, in the trap (ax² + by²)/2."""

    trap: tuple[float, float]
    beta: Callable[[float], float]
    omega: Callable[[float], float] = lambda t: 0.0
    damping: float = 0.0
    loss: Callable[[np.ndarray], np.ndarray | float] = lambda n: 0.0


def moments_in_time(
    grid: FourierGrid, u: np.ndarray, motion: Motion, times: Sequence[int], step: float
) -> Iterator[tuple[int, dict[str, float]]]:
    """At each time, the norm, and ⟨x²⟩, ⟨y²⟩ and ⟨L₃⟩ for one atom."""
    (x, y), (kx, ky) = grid.x, grid.k
    potential = (motion.trap[0] * x**2 + motion.trap[1] * y**2) / 2

    def turned(u: np.ndarray) -> np.ndarray:
        return x * grid.multiply(ky, u) - y * grid.multiply(kx, u)

    def slope(u: np.ndarray, t: float) -> np.ndarray:
        n = abs(u) ** 2
        hu = grid.multiply(grid.kinetic, u) + (potential + motion.beta(t) * n) * u
        hu -= motion.omega(t) * turned(u)
        mu = grid.dot(u, hu) / grid.dot(u, u)
        return -(1j + motion.damping) * (hu - mu * u) - motion.loss(n) * u / 2

    u, done = u.astype(complex), 0
    for time in times:
        for t in step * np.arange(done, done := round(time / step)):
            first = slope(u, t)
            second = slope(u + step / 2 * first, t + step / 2)
            third = slope(u + step / 2 * second, t + step / 2)
            fourth = slope(u + step * third, t + step)
            u = u + step / 6 * (first + 2 * (second + third) + fourth)
        norm = grid.dot(u, u)
        images = {"x2": x**2 * u, "y2": y**2 * u, "l3": turned(u)}
        yield time, {"norm": norm} | {key: grid.dot(u, v) / norm for key, v in images.items()}
