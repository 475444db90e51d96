"""Speed baseline: Strang split-step Fourier in real time, for a quench into a rotating trap.

In Bao's convention, i du/dt = (-laplace/2 + V - omega L3 + beta |u|^2) u with beta = 100.
The ground state of V = (x^2 + y^2)/2 at rest is put in V = (1.21 x^2 + 0.64 y^2)/2 with
omega = 0.5. The kinetic and rotation terms split into an x part and a y part, each diagonal
after a transform along its own axis. The code estimates no error: its defaults are tuned
for an L2 error of 1e-4 at t = 50.
"""

import argparse
import json
import math
import time
from collections.abc import Sequence

import numpy as np
from scipy import fft

BETA, OMEGA = 100.0, 0.5


class Grid:
    """A periodic grid, on which fields are indexed [x, y]."""

    def __init__(self, half_width: Sequence[float], points: Sequence[int]) -> None:
        axes = [(2 * half / n, n) for half, n in zip(half_width, points, strict=True)]
        self.area = math.prod(h for h, _ in axes)
        self.x, self.y = np.ix_(*(h * (np.arange(n) - n / 2) for h, n in axes))
        self.kx, self.ky = np.ix_(*(2 * np.pi * fft.fftfreq(n, h) for h, n in axes))

    def dot(self, v: np.ndarray, w: np.ndarray) -> float:
        return self.area * np.vdot(v, w).real


def along(axis: int, symbol: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Apply a Fourier multiplier along one axis. Overwrites u."""
    u = fft.fft(u, axis=axis, overwrite_x=True)
    u *= symbol
    return fft.ifft(u, axis=axis, overwrite_x=True)


def ground_state(grid: Grid) -> np.ndarray:
    """By preconditioned gradient steps, which unlike split imaginary time leave no bias."""
    trap, kinetic = (grid.x**2 + grid.y**2) / 2, (grid.kx**2 + grid.ky**2) / 2
    u = np.exp(-trap / 3)
    for _ in range(2000):
        u /= np.sqrt(grid.dot(u, u))
        local = trap + BETA * u**2
        hu = fft.ifft2(kinetic * fft.fft2(u)).real + local * u
        mu = grid.dot(u, hu)
        residual = hu - mu * u
        if grid.dot(residual, residual) < 1e-20:
            return u.astype(complex)
        weight = np.sqrt(mu / (mu + local))
        u -= weight * fft.ifft2(fft.fft2(weight * residual) / (mu + kinetic)).real
    raise RuntimeError("the ground state did not converge")


def evolve(grid: Grid, u: np.ndarray, step: float, steps: int) -> np.ndarray:
    """Each step is N/2, X/2, Y, X/2, N/2, where N holds the trap and the interaction."""
    x, y, kx, ky = grid.x, grid.y, grid.kx, grid.ky
    half_x = np.exp(-0.5j * step * (kx**2 / 2 + OMEGA * y * kx))
    whole_y = np.exp(-1j * step * (ky**2 / 2 - OMEGA * x * ky))
    trap = (1.21 * x**2 + 0.64 * y**2) / 2
    half_trap, whole_trap = np.exp(-0.5j * step * trap), np.exp(-1j * step * trap)
    u, phase = u.astype(complex), np.empty_like(half_trap)

    def pointwise(u: np.ndarray, duration: float, trap_phase: np.ndarray) -> None:
        angle = u.real**2
        angle += u.imag**2
        angle *= -duration * BETA
        np.cos(angle, out=phase.real)  # faster than a complex exponential
        np.sin(angle, out=phase.imag)
        u *= phase
        u *= trap_phase

    for n in range(steps):
        # N keeps |u|, so the half steps of neighbours merge exactly.
        pointwise(u, *((step, whole_trap) if n else (step / 2, half_trap)))
        u = along(0, half_x, along(1, whole_y, along(0, half_x, u)))
    pointwise(u, step / 2, half_trap)
    return u


def moments(grid: Grid, u: np.ndarray) -> dict[str, float]:
    l3_u = grid.x * along(1, grid.ky, u.copy()) - grid.y * along(0, grid.kx, u.copy())
    return {
        "x2": grid.dot(u, grid.x**2 * u),
        "y2": grid.dot(u, grid.y**2 * u),
        "l3": grid.dot(u, l3_u),
    }


def resample(
    psi: np.ndarray, x: np.ndarray, y: np.ndarray, new_x: np.ndarray, new_y: np.ndarray
) -> np.ndarray:
    """The Fourier series of psi[x, y] on the grid new_x × new_y, and zero outside its box."""

    def modes(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        h, offset = old[1] - old[0], (new - old[0])[:, None]
        inside = abs(offset / (len(old) * h) - 0.5) <= 0.5 + 1e-12
        return inside * np.exp(2j * np.pi * offset * fft.fftfreq(len(old), h))

    return modes(x, new_x) @ fft.fft2(psi, norm="forward") @ modes(y, new_y).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--until", type=float, default=50, metavar="T")
    parser.add_argument("--half-width", type=float, nargs=2, default=[6.8, 9.8], metavar=("X", "Y"))
    parser.add_argument("--points", type=int, nargs=2, default=[40, 60], metavar=("NX", "NY"))
    parser.add_argument("--step", type=float, default=0.0031, metavar="DT", help="at most")
    parser.add_argument("--save", metavar="FILE.npz", help="psi as [x, y], and the axes x and y")
    args = parser.parse_args()
    if not all(0 < v < math.inf for v in (args.until, args.step, *args.half_width, *args.points)):
        parser.error("the time, step, half-widths and points must be positive and finite")
    grid = Grid(args.half_width, args.points)
    steps = math.ceil(args.until / args.step * (1 - 1e-12))
    u = ground_state(grid)
    start = time.perf_counter()
    u = evolve(grid, u, args.until / steps, steps)
    seconds = time.perf_counter() - start
    if args.save:
        np.savez(args.save, psi=u, x=grid.x.ravel(), y=grid.y.ravel())
    print(json.dumps({"seconds": seconds, "steps": steps} | moments(grid, u)))


if __name__ == "__main__":
    main()
