"""Excited stationary states and Bogoliubov spectra, in the form of cases.py."""

from collections.abc import Callable
from functools import partial

import numpy as np
from cases import DIPOLAR_METASTABLE
from model import Model, cloud, trap
from problem import gaussian, vortex
from recipes import Values, modes_of_minimum, numbered, stationary
from scipy import constants, integrate


def dysprosium() -> Model:
    """40,000 atoms of 164 u at 30, 90 and 110 Hz, in the oscillator units of 30 Hz."""
    atoms, dipolar_ratio = 40_000, 132 / 95
    length = np.sqrt(constants.hbar / (164 * constants.atomic_mass * 2 * np.pi * 30))
    scattering_length = 95 * constants.value("Bohr radius") / length
    # Re Q₅: directions in which the interaction attracts add only to the imaginary part.
    q5, _ = integrate.quad(lambda cos: max(0, 1 + dipolar_ratio * (3 * cos**2 - 1)) ** 2.5, 0, 1)
    beta = 4 * np.pi * atoms * scattering_length
    return Model(
        [trap(1, (90 / 30) ** 2, (110 / 30) ** 2)],
        beta,
        dipolar=dipolar_ratio * beta,
        lhy=128 * np.sqrt(np.pi) / 3 * atoms**1.5 * scattering_length**2.5 * q5,
    )


def five_droplets(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    return cloud(5, 1, 2.5)(x, y, z) * (1 + np.cos(3 * x) / 2)


on_line = partial(stationary, model=Model([trap(1)], 31.371), half_widths=(10,), points=(256,))

# An index has a decimal, since a value may differ by a unit of its last digit.
CASES: dict[str, tuple[Callable[[float], Values], dict[str, str]]] = {
    "one-node": (
        partial(on_line, eigenfunction=lambda x: x * gaussian(x), modes=3),
        {"E": "4.74370130", "index": "2.0"}
        | numbered("mode", ["-0.743194", "1.000000", "1.796862"]),
    ),
    "two-nodes": (
        partial(on_line, eigenfunction=lambda x: (2 * x**2 - 1) * gaussian(x), modes=4),
        {"E": "5.55716220", "index": "4.0"}
        | numbered("mode", ["-0.769636", "1.000000", "1.848995", "-1.948672"]),
    ),
    "central-vortex": (
        partial(
            stationary,
            model=Model([trap(1, 1)], 100),
            half_widths=(7, 7),
            points=(96, 96),
            eigenfunction=vortex,
            modes=4,
        ),
        {"E": "4.36892171", "index": "2.0"}
        | numbered("mode", ["-0.341956", "1.000000", "1.000000", "1.157566"]),
    ),
    # Ten modes lie nearer to 0 than the one that grows.
    "double-vortex": (
        partial(
            stationary,
            model=Model([trap(1, 1)], 10),
            half_widths=(7, 7),
            points=(56, 56),
            eigenfunction=lambda x, y: (x + 1j * y) * vortex(x, y),
            modes=12,
        ),
        {"E": "3.28087973", "index": "6.0", "growing mode": "2.005966", "growth": "0.113813"},
    ),
    "nodal-line": (
        partial(
            stationary,
            model=Model([trap(1, 1.44)], 50),
            half_widths=(7, 6),
            points=(96, 60),
            eigenfunction=lambda x, y: x * gaussian(x, np.sqrt(1.2) * y),
            modes=2,
        ),
        {"E": "3.98294000", "index": "4.0", "growth": "0.556866"},
    ),
    "at-rest-modes": (
        partial(
            modes_of_minimum,
            model=Model([trap(1, 1)], 100),
            half_widths=(7, 7),
            points=(64, 64),
            start=cloud(3, 3),
            modes=7,
        ),
        {"E": "3.9459441947"}
        | numbered("mode", ["1.000000", "1.000000", "1.464315", "1.464315"])
        | numbered("mode", ["1.899635", "1.899635", "2.000000"], first=5),
    ),
    "dipolar-modes": (
        partial(
            modes_of_minimum,
            model=DIPOLAR_METASTABLE,
            half_widths=(10, 6, 5),
            points=(48, 40, 32),
            start=cloud(3, 2, 2),
            modes=6,
        ),
        numbered("mode", ["0.5000", "0.6456", "0.7509", "0.8517", "1.0000", "1.0223"]),
    ),
    # Four droplets lie only 4e-4 higher. On a coarser grid they can lie lower, and five are
    # then a saddle, where the eigensolver fails.
    "supersolid": (
        partial(
            modes_of_minimum,
            model=dysprosium(),
            half_widths=(10, 3, 4.5),
            points=(144, 32, 48),
            start=five_droplets,
            modes=6,
            frequency_unit=30,
            tolerance=1e-2,
        ),
        {"E": "22.917596"}
        | numbered("mode", ["2.59", "30.00", "33.72", "43.79", "44.83", "48.89"]),
    ),
}
