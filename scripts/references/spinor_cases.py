"""The values for spinors, and how to recompute each."""

from collections.abc import Callable, Sequence
from functools import partial

import fourier
import numpy as np
from model import trap
from recipes import Values, even_counts, numbered
from spinor import Spinor, SpinorGrid


def lowest(
    refine: float, spinor: Spinor, half_widths: Sequence[float], points: Sequence[int], starts: int
) -> Values:
    """The lowest minimum from so many random starts, and the energy of any second one."""
    grid = SpinorGrid(spinor, half_widths, even_counts(refine, points))
    minima = [fourier.minimise(grid, start, 1e-8) for start in grid.random_starts(starts)]
    energies = np.array([grid.evaluate(u)[0] for u in minima])
    best = minima[energies.argmin()]
    return {
        "E": energies.min(),
        "rival": energies[energies > energies.min() + 1e-6].min(initial=np.inf),
        **numbered("fraction", grid.fractions(best).ravel()),
    }


def spin_mixing(refine: float, times: Sequence[int]) -> Values:
    """The middle fraction, after a polar ground state has been turned."""
    spinor = Spinor(trap(1), 1, 40, spin_exchange=4, quadratic_zeeman=0.2)
    grid = SpinorGrid(spinor, (10,), even_counts(refine, (128,)))
    polar = fourier.minimise(grid, np.outer([0j, 1, 0], np.exp(-(grid.x[0] ** 2) / 8)), 1e-10)
    states = grid.evolved(np.outer([0.5, np.sqrt(0.5), 0.5j], polar[1]), times)
    return {f"middle at {t}": grid.dot(u[1], u[1]) for t, u in zip(times, states, strict=True)}


def on_line(
    spinor: Spinor, half_width: float, points: int, starts: int = 3
) -> Callable[[float], Values]:
    grid = {"half_widths": (half_width,), "points": (points,)}
    return partial(lowest, spinor=spinor, starts=starts, **grid)


def in_plane(spinor: Spinor, starts: int) -> Callable[[float], Values]:
    return partial(lowest, spinor=spinor, half_widths=(8, 8), points=(64, 64), starts=starts)


def fractions(*values: str) -> dict[str, str]:
    return numbered("fraction", values)


ROUND = trap(1, 1)

CASES: dict[str, tuple[Callable[[float], Values], dict[str, str]]] = {
    "ferromagnetic": (
        on_line(Spinor(trap(1), 1, 885.4, -4.1, magnetization=0.4), 16, 256),
        {"E": "36.14738994"} | fractions("0.490000", "0.420000", "0.090000"),
    ),
    "antiferromagnetic": (
        on_line(Spinor(trap(1), 1, 240.8, 7.5, magnetization=0.5), 12, 192),
        {"E": "15.31250008"} | fractions("0.750000", "0.000000", "0.250000"),
    ),
    "spin-domains": (
        on_line(Spinor(trap(1), 1, 200, 30, quadratic_zeeman=2, magnetization=0.4), 12, 256, 8),
        {"E": "14.76149432"},
    ),
    "broken-axisymmetry": (
        in_plane(Spinor(trap(1, 1.44), 1, 100, -10, quadratic_zeeman=0.4), starts=2),
        {"E": "4.26952774"} | fractions("0.122036", "0.755928", "0.122036"),
    ),
    "coreless-vortex": (
        in_plane(Spinor(ROUND, 1, 100, -20, omega=0.4), starts=4),
        {"E": "3.52095824"},
    ),
    "rashba": (
        in_plane(Spinor(ROUND, 1, 20, 2, spin_orbit=(1, 1)), starts=4),
        {"E": "1.33941138"} | fractions("0.234083", "0.531833", "0.234083"),
    ),
    "quadrupole": (
        in_plane(Spinor(ROUND, 1, 50, -5, field=lambda x, y: (x / 2, -y / 2, 0.2)), starts=8),
        {"E": "2.13499724", "rival": "2.138341"},
    ),
    "spin-2-stripes": (
        on_line(Spinor(trap(1), 2, 242.966174, 12.061236, -13.028714, spin_orbit=(0.5,)), 12, 192),
        {"E": "14.72162398"},
    ),
    "spin-mixing": (
        partial(spin_mixing, times=(1, 3)),
        {"middle at 1": "0.742122", "middle at 3": "0.451938"},
    ),
}
