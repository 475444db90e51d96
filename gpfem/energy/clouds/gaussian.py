"""The cloud that attraction holds together, from the Gaussian of least energy."""

from collections.abc import Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from gpfem.energy.clouds.cloud import Cloud, Gaussian
from gpfem.forms.terms import LOCAL_TERMS
from gpfem.problem.attraction import may_collapse
from gpfem.problem.spec import Equation

_RADII = np.geomspace(1e-3, 1e4, 75)
# In rms radii, where the tail begins; and the wavenumber that resolves the cloud.
_BODY, _WAVENUMBER = 1.5, 4.0
_ACTION, _SAMPLES = 20.0, 1000


def bound_cloud(
    equation: Equation, centre: np.ndarray, bounds: np.ndarray, kinetic: float = 1.0
) -> Cloud | None:
    """None if no Gaussian about that centre is a local minimum. `kinetic` scales that term."""
    dimension, fractions = len(centre), equation.fractions
    inverse_mass = fractions @ [1 / component.mass for component in equation.components]

    def potential(axis: int, offsets: np.ndarray) -> np.ndarray:
        points = np.clip(centre + offsets.reshape(-1, 1) * np.eye(dimension)[axis], *bounds.T)
        return (fractions @ [v.evaluate(points) for v in equation.potentials]).reshape(
            offsets.shape
        )

    # Each axis has its own part of 2E, as if V were a sum over the axes.
    radii = [_RADII[np.ptp(ends) / 2 > _RADII] for ends in bounds]
    (nodes, weights), bottom = hermegauss(8), potential(0, np.zeros(1)).item()
    linear = [
        kinetic * inverse_mass / (4 * r**2)
        + potential(k, np.outer(r, nodes)) @ weights / weights.sum()
        - bottom
        for k, r in enumerate(radii)
    ]
    if min(map(len, radii)) < 3:
        return None
    grids = np.meshgrid(*radii, indexing="ij")
    interaction, mean_field = _interaction(equation, grids)
    energies = reduce(np.add.outer, linear) / 2 + interaction
    is_minimum = _local_minima(energies) & (
        energies > (0 if may_collapse(equation, dimension) else -np.inf)
    )
    if not is_minimum.any():
        return None
    best = np.unravel_index(np.where(is_minimum, energies, np.inf).argmin(), energies.shape)
    sigmas, quadratic = np.array([r[best] for r in grids]), 2 * (energies - interaction)[best]
    level = bottom + quadratic + mean_field[best]
    depth = float(quadratic + abs(mean_field[best]))
    spread_out = float(bottom + sum(map(np.min, linear)))
    binding = max(spread_out - level, 0.05 * depth)

    covariance, axes, actions = _covariance(equation, sigmas), [], []
    for k, radius in enumerate(np.sqrt(covariance.diagonal())):
        reach = _BODY * radius + _ACTION * np.sqrt(inverse_mass / binding)
        offsets, step = np.linspace(-reach, reach, 2 * _SAMPLES + 1, retstep=True)
        decay = np.sqrt(np.maximum(potential(k, offsets) - level, binding) / inverse_mass)
        decay *= abs(offsets) > _BODY * radius
        crossed = (np.cumsum(decay) - decay / 2) * step
        axes.append(centre[k] + offsets)
        actions.append(abs(crossed - crossed[_SAMPLES]))
    wavenumbers = _WAVENUMBER * np.sqrt(np.linalg.inv(covariance).diagonal())
    x, y = np.append(2 * sigmas, 0)[:2]
    shape = complex(*centre[:2]), (complex(x), 1j * y), axes, actions
    return Cloud(
        float(level),
        depth,
        wavenumbers.max(),
        wavenumbers,
        *shape,
        Gaussian(centre, covariance),
        spread_out / 2,
    )


def _interaction(equation: Equation, sigmas: Sequence[np.ndarray]) -> tuple[Any, Any]:
    """Its energy, and its part of λ."""
    dimension = len(sigmas)
    volume = (2 * np.pi) ** (dimension / 2) * np.prod(sigmas, axis=0)
    peaks, terms = [fraction / volume for fraction in equation.fractions], []
    for key, coupling in equation.couplings.items():
        power = LOCAL_TERMS[key].factors / 2
        terms.append(
            (power, LOCAL_TERMS[key].density(coupling, peaks) * volume / power ** (dimension / 2))
        )
    if equation.dipoles:
        from scipy.special import elliprd

        along, *across = np.roll(sigmas, -_nearest_axis(equation), axis=0)
        anisotropy = np.prod(sigmas, axis=0) * elliprd(across[0] ** 2, across[1] ** 2, along**2) - 1
        terms.append((2, equation.dipoles.strength * anisotropy / (4 * 2**1.5 * volume)))
    return sum(energy for _, energy in terms), sum(2 * power * energy for power, energy in terms)


def _nearest_axis(equation: Equation) -> int:
    assert equation.dipoles is not None
    return int(np.abs(equation.dipoles.axis).argmax())


def _covariance(equation: Equation, sigmas: np.ndarray) -> np.ndarray:
    """Dipoles were taken to lie along the nearest axis, so turn the cloud to their own."""
    if equation.dipoles is None or np.count_nonzero(equation.dipoles.axis) == 1:
        return np.diag(sigmas**2)
    along, *across = np.roll(sigmas, -_nearest_axis(equation))
    projector = np.outer(equation.dipoles.axis, equation.dipoles.axis)
    return along**2 * projector + np.prod(across) * (np.eye(3) - projector)


def _local_minima(values: np.ndarray) -> np.ndarray:
    """Those with no lower neighbour, diagonal ones included, and not at an end. Shapes may tie."""
    padded, lowest = np.pad(values, 1, constant_values=-np.inf), np.ones(values.shape, dtype=bool)
    for corner in set(product(range(3), repeat=values.ndim)) - {(1,) * values.ndim}:
        lowest &= (
            values
            <= padded[tuple(slice(k, k + n) for k, n in zip(corner, values.shape, strict=True))]
        )
    return lowest
