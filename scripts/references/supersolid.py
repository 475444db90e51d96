"""Time the Fourier code on the dysprosium supersolid, as an expert would run it. Prints JSON.

Four starts settle on a coarse grid, and the best of them on a fine one. The box and the grids are
tuned to this case. There is no estimate of the error, and no check of the minimum.
"""

import json
import time

import numpy as np
from fourier import FourierGrid, minimise
from model import Model, trap
from scipy.signal import resample

# 40,000 atoms of 164 u with a = 95 a0 and a_dd = 132 a0, in a trap of 30, 90 and 110 Hz.
MODEL = Model([trap(1, 9, (11 / 3) ** 2)], 1763.005014, lhy=1809.834298, dipolar=2449.649072)
HALF_WIDTHS = (9, 3.3, 4)
COARSE = (80, 24, 20)
FINE = (128, 40, 32)
# As for the search in 2D. A tenfold residual takes 0.6 of the time, and leaves 5e-6 of the energy.
RESIDUAL = 1e-3
DROPLET_SPACING = 3.0


def droplets(grid: FourierGrid, count: int) -> np.ndarray:
    x, y, z = grid.x
    sites = DROPLET_SPACING * (np.arange(count) - (count - 1) / 2)
    row = sum(np.exp(-((x - site) ** 2) / 2) for site in sites)
    return (row * np.exp(-(y**2) - z**2 / 4))[None]


def main() -> None:
    started = time.perf_counter()
    coarse = FourierGrid(MODEL, HALF_WIDTHS, COARSE)
    minima = [minimise(coarse, droplets(coarse, count), RESIDUAL) for count in (1, 2, 3, 4)]
    energies = [coarse.evaluate(u)[0] for u in minima]
    u = minima[np.argmin(energies)]
    for axis, points in enumerate(FINE, start=1):
        u = resample(u, points, axis=axis)
    fine = FourierGrid(MODEL, HALF_WIDTHS, FINE)
    energy = fine.evaluate(minimise(fine, u, RESIDUAL))[0]
    seconds = time.perf_counter() - started
    print(json.dumps({"energy": energy, "seconds": seconds, "energies": energies}))


if __name__ == "__main__":
    main()
