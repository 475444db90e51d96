"""The centre, the radii and the momenta of a cloud, from samples of it. Collective."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpfem.dynamics.samples import Samples
from gpfem.problem.formulas.formula import Amplitude
from gpfem.problem.spec import Box, Problem
from gpfem.problem.terms.term import AXES, Values

# Along a periodic axis a gas has a place of its own if its density's first wave has this part of
# its mass. Less may be the state's error alone, and the gas is taken about the middle of the box.
_LOCALISED = 1e-3

EMPTY = 1e-14
"""A component with less than this part of the atoms holds only what a solve has left there."""


@dataclass(frozen=True)
class Shape:
    """That of one component, or of all together. An empty one has zeros."""

    centre: list[float]
    rms_radii: list[float]


@dataclass(frozen=True)
class Moments:
    masses: np.ndarray
    """∫ |uⱼ|² for each component."""
    momentum: np.ndarray
    """∫ ū p u, summed over the components."""
    angular_momentum: float
    """The same for L₃."""
    whole: Shape
    components: list[Shape]


def moments_of(problem: Problem, samples: Samples) -> Moments:
    count, axes = problem.equation.components, AXES[: problem.dimension]

    def densities(values: Values) -> list[Any]:
        own = [_density(j, values) for j in range(count)]
        of_place = [n * values(x) ** power for x in axes for power in (1, 2) for n in own]
        currents = [
            sum(
                (np.conj(values(Amplitude(j))) * values(Amplitude(j, k))).real for j in range(count)
            )
            for k in range(len(axes))
        ]
        turning = values("x") * currents[1] - values("y") * currents[0] if len(axes) > 1 else 0.0
        return [*own, *of_place, *currents, turning]

    integrals = samples.integrals(densities)
    masses, of_place, momentum, [turning] = np.split(
        integrals, np.cumsum([count, 2 * count * len(axes), len(axes)])
    )
    # As [axis, centre or radius, cloud], where the whole cloud follows its components.
    shapes = np.zeros((len(axes), 2, count + 1))
    for k, (firsts, seconds) in enumerate(of_place.reshape(len(axes), 2, count)):
        if k in problem.periodic:
            assert isinstance(problem.domain, Box)
            low, high = problem.domain.bounds[k]
            waves = [
                samples.fourier_moments(partial(_density, j), AXES[k], high - low)
                for j in range(count)
            ]
            shapes[k] = np.transpose(
                [_on_ring(one, low, high) for one in [*waves, np.sum(waves, axis=0)]]
            )
        else:
            sums = [np.append(each, each.sum()) for each in (masses, firsts, seconds)]
            shapes[k] = _on_line(*sums)
    shapes[..., :count] *= masses > EMPTY * masses.sum()
    *components, whole = (Shape(*shapes[..., j].T.tolist()) for j in range(count + 1))
    return Moments(masses, momentum, float(turning), whole, components)


def _density(component: int, values: Values) -> np.ndarray:
    return np.abs(values(Amplitude(component))) ** 2


def _on_line(masses: np.ndarray, firsts: np.ndarray, seconds: np.ndarray) -> list[np.ndarray]:
    """The centres and the rms radii, from ∫ n, ∫ xn and ∫ x²n."""
    centres, squares = np.array([firsts, seconds]) / np.where(masses > 0, masses, 1)
    return [centres, np.sqrt(np.maximum(squares - centres**2, 0))]


def _on_ring(waves: np.ndarray, low: float, high: float) -> tuple[float, float]:
    """The centre and the rms radius along a periodic axis, from the density's Fourier moments.

    They are the usual ones in a period that has the cloud in its middle, wherever the seam is.
    """
    mass, period = waves[0].real, high - low
    if not mass > 0:
        return 0.0, 0.0
    middle = (low + high) / 2
    if len(waves) > 1 and abs(waves[1]) > _LOCALISED * mass:
        middle = -np.angle(waves[1]) * period / (2 * np.pi)
    modes = np.arange(1, len(waves))
    wavenumbers = 2 * np.pi / period * modes
    # The series of x and of x² in one period round the middle.
    about = (-1.0) ** modes * waves[1:] * np.exp(1j * wavenumbers * middle) / mass
    offset = 2 * (about.imag / wavenumbers).sum()
    square = period**2 / 12 + 4 * (about.real / wavenumbers**2).sum()
    centre = low + (middle + offset - low) % period
    return float(centre), float(np.sqrt(max(square - offset**2, 0)))
