"""The cloud that attraction holds together, from the Gaussian of least energy."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from math import gamma

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss

from gpfem.energy.clouds.cloud import Cloud, Gaussian
from gpfem.energy.collapse import collapsed_below
from gpfem.energy.traits import most_attractive
from gpfem.energy.uniform_gas import mean_field_along
from gpfem.problem.equation import Equation

# The rms radii that are tried along each axis. They lie a quarter apart, which a first mesh bears.
_RADII = np.geomspace(1e-3, 1e4, 75)
# In rms radii, where the exponential tail takes over from the Gaussian.
_BODY = 1.5
# Over the rms radius, the wavenumber at which a Gaussian's spectrum has fallen by exp(−16).
_WAVENUMBER = 4.0
# The tail is followed to this action, where the density is below round-off.
_ACTION = 20.0
# In so many samples a side, which is several for each cell of any first mesh.
_SAMPLES = 1000
# A cloud that is barely bound is given the tail of one bound by this part of its depth.
_LEAST_BINDING = 0.05
# The radius of a guess, in the equation's own unit of length. Its box can still be widened.
_GUESSED_RADIUS = 2.0
# The energy is integrated out to where the density is exp(−5²) of the peak's.
_REACH = 5.0
# So many Gauss points resolve even the narrow peak of n⁴ within that reach.
_RADIAL_POINTS = 24


@dataclass(frozen=True)
class Gaussians:
    """Trial states in which all components have one Gaussian shape."""

    equation: Equation
    kinetic: float = 1.0
    """A factor on the kinetic energy."""

    @cached_property
    def fractions(self) -> np.ndarray:
        """The fixed ones, or else those that attract most."""
        if self.equation.constraints.fix_all:
            return self.equation.fractions
        return np.abs(most_attractive(self.equation).amplitudes) ** 2

    def inverse_mass(self, point: np.ndarray) -> float:
        """The mean of 1/m over the atoms and the axes, at a point."""
        inverses = self.equation.kinetic_part(point[None]).inverse_masses
        return float(self.fractions @ inverses.mean(axis=(1, 2)))

    def potential(self, points: np.ndarray) -> np.ndarray:
        """The mean confining potential W, which no change of gauge alters."""
        return self.fractions @ self.equation.single_particle(points).confining

    def lowest_energies(self, points: np.ndarray) -> np.ndarray:
        """At each point, the energy of the best round Gaussian, with the coefficients there."""
        dimension = self.equation.dimension
        kinetic = dimension / (8 * _RADII**2)
        volumes = (2 * np.pi * _RADII**2) ** (dimension / 2)
        energies = [
            np.fmin.reduce(self.inverse_mass(point) * kinetic + self._local(volumes, point)[0])
            for point in points
        ]
        return self.potential(points) / 2 + energies

    def bound_cloud(self, centre: np.ndarray, bounds: np.ndarray) -> Cloud | None:
        """The cloud of the lowest Gaussian about that centre that is a local minimum, if any is."""
        radii = [_RADII[np.ptp(ends) / 2 > _RADII] for ends in bounds]
        if min(map(len, radii)) < 3:
            return None
        by_axis = [self._quadratic(centre, bounds, axis, some) for axis, some in enumerate(radii)]
        quadratic = reduce(np.add.outer, by_axis)
        interaction, mean_field = self._interaction(radii, centre)
        energies = np.nan_to_num(quadratic / 2 + interaction, nan=np.inf)
        # One at an end of the range is no minimum, nor is one in a narrow valley to collapse.
        is_minimum = energies == _least_nearby(energies)
        is_minimum &= np.isfinite(energies)
        is_minimum &= energies > collapsed_below(self.equation)
        if not is_minimum.any():
            return None
        best = np.unravel_index(np.where(is_minimum, energies, np.inf).argmin(), energies.shape)

        bottom = self._bottom(centre)
        level = float(bottom + quadratic[best] + mean_field[best])
        depth = float(quadratic[best] + abs(mean_field[best]))
        spread_out = float(bottom + sum(map(np.min, by_axis)))
        cloud = self._cloud(
            centre,
            bounds,
            np.array([some[k] for some, k in zip(radii, best, strict=True)]),
            level,
            depth,
            binding=max(spread_out - level, _LEAST_BINDING * depth),
        )
        # A logarithmic attraction makes even the thinnest gas costly.
        thinnest = max(float(interaction.flat[quadratic.argmin()]), 0)
        return replace(cloud, escape=spread_out / 2 + thinnest)

    def guessed_cloud(self, centre: np.ndarray, bounds: np.ndarray) -> Cloud:
        """A round cloud to begin with, where no Gaussian tells whether anything binds."""
        beside = np.vstack([centre, centre + np.eye(len(centre))])
        own = self.equation.kinetic_part(beside).vector_potential
        # The lowest Landau level is about as wide as A takes to change by the inverse of that.
        steepest = np.abs(own - own[..., :1]).max()
        radius = min(_GUESSED_RADIUS, (2 * steepest) ** -0.5) if steepest else _GUESSED_RADIUS
        depth = self.inverse_mass(centre) / radius**2
        sigmas = np.full(len(centre), radius)
        return self._cloud(centre, bounds, sigmas, self._bottom(centre) - depth, depth, depth)

    def _cloud(
        self,
        centre: np.ndarray,
        bounds: np.ndarray,
        sigmas: np.ndarray,
        level: float,
        depth: float,
        binding: float,
    ) -> Cloud:
        """The cloud of a Gaussian of these rms radii, whose tail decays as if bound by so much."""
        bottom = self._bottom(centre)
        covariance = np.diag(sigmas**2)
        for kernel in self.equation.kernels:
            covariance = kernel.covariance(sigmas)
        tails = [
            self._tail(centre, bounds, axis, radius, level - bottom, binding)
            for axis, radius in enumerate(np.sqrt(covariance.diagonal()))
        ]
        wavenumbers = _WAVENUMBER * np.sqrt(np.linalg.inv(covariance).diagonal())
        wavenumbers += self._momenta(centre)
        width, height = np.append(2 * sigmas, 0)[:2]
        return Cloud(
            level=level,
            depth=depth,
            wavenumber=wavenumbers.max(),
            wavenumbers=wavenumbers,
            centre=complex(*centre[:2]),
            semi_axes=(complex(width), 1j * height),
            axes=[coordinates for coordinates, _ in tails],
            actions=[actions for _, actions in tails],
            bound=Gaussian(centre, covariance),
            escape=np.nan,
        )

    def _bottom(self, centre: np.ndarray) -> float:
        """The least energy of one atom at the centre, in the henning convention."""
        equation = self.equation
        if equation.has_coupling and not equation.rotates:
            one = equation.single_particle(centre[None])
            return one.band_bottom(np.zeros(equation.components)).item()
        return self.potential(centre[None]).item()

    def _momenta(self, centre: np.ndarray) -> np.ndarray:
        """Along each axis, the greatest wavenumber that a gauge field may give the phase."""
        return np.abs(self.equation.kinetic_part(centre[None]).likely_momenta()).max(axis=(0, 1))

    def _rise(
        self, centre: np.ndarray, bounds: np.ndarray, axis: int, offsets: np.ndarray
    ) -> np.ndarray:
        """How far the potential at these offsets along an axis lies above that at the centre."""
        points = np.clip(centre + offsets.reshape(-1, 1) * np.eye(len(centre))[axis], *bounds.T)
        rise = self.potential(points) - self.potential(centre[None])
        if self.equation.rotates:
            # With no vortex, a phase can follow the vector potential at the centre only.
            here, there = (self.equation.kinetic_part(x) for x in (centre[None], points))
            mismatch = there.inverse_masses * (there.vector_potential - here.vector_potential) ** 2
            rise += self.fractions @ mismatch.sum(axis=1)
        return rise.reshape(offsets.shape)

    def _quadratic(
        self, centre: np.ndarray, bounds: np.ndarray, axis: int, radii: np.ndarray
    ) -> np.ndarray:
        """One axis's part of a₀(u, u) for each radius, as if V were a sum over the axes."""
        nodes, weights = hermegauss(8)
        trap = self._rise(centre, bounds, axis, np.outer(radii, nodes)) @ weights / weights.sum()
        return self.kinetic * self.inverse_mass(centre) / (4 * radii**2) + trap

    def _interaction(self, radii: list[np.ndarray], centre: np.ndarray) -> tuple[np.ndarray, ...]:
        """The energy of the terms that are not quadratic, and their part of λ.

        Each axis has the first so many of `_RADII`, and the arrays are for all their combinations.
        """
        # The radii rise in equal ratios, so a volume depends on the sum of their places alone.
        places = reduce(np.add.outer, [np.arange(len(some)) for some in radii])
        least = (np.sqrt(2 * np.pi) * _RADII[0]) ** len(radii)
        volumes = least * (_RADII[1] / _RADII[0]) ** np.arange(places.max() + 1)
        energy, mean_field = (part[places] for part in self._local(volumes, centre))
        for kernel in self.equation.kernels:
            grids = list(np.meshgrid(*radii, indexing="ij"))
            of_kernel = kernel.for_gaussian(grids) / (2 ** (len(radii) / 2) * volumes[places])
            energy, mean_field = energy + of_kernel / 4, mean_field + of_kernel
        return energy, mean_field

    def _local(self, volumes: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The energy of the local terms and their part of λ, for peak densities of 1/volume.

        Where the density is exp(−s) of the peak's, the atoms have the weight s^(d/2 − 1) exp(−s).
        Integrating by parts gives the energy from the mean field too, with one more factor s.
        """
        half, (nodes, weights) = self.equation.dimension / 2, leggauss(_RADIAL_POINTS)
        roots = _REACH * (nodes + 1) / 2
        s = roots**2
        atoms = _REACH * weights * roots * s ** (half - 1) * np.exp(-s) / gamma(half)
        densities = np.outer(1 / volumes, np.exp(-s))
        phases = np.angle(most_attractive(self.equation).amplitudes)
        fields = mean_field_along(self.equation, self.fractions, densities, point, phases)
        with np.errstate(invalid="ignore"):
            return fields @ (atoms * s / half) / 2, fields @ atoms

    def _tail(
        self,
        centre: np.ndarray,
        bounds: np.ndarray,
        axis: int,
        radius: float,
        level: float,
        binding: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Coordinates along an axis, and the action there. `level` counts from the centre's V."""
        reach = _BODY * radius + _ACTION * np.sqrt(self.inverse_mass(centre) / binding)
        offsets, step = np.linspace(-reach, reach, 2 * _SAMPLES + 1, retstep=True)
        barrier = np.maximum(self._rise(centre, bounds, axis, offsets) - level, binding)
        decay = np.where(
            abs(offsets) > _BODY * radius, np.sqrt(barrier / self.inverse_mass(centre)), 0
        )
        crossed = (np.cumsum(decay) - decay / 2) * step
        return centre[axis] + offsets, abs(crossed - crossed[_SAMPLES])


def _least_nearby(values: np.ndarray) -> np.ndarray:
    """The least of each entry and all that touch it; −∞ at the array's sides.

    Importing SciPy's `minimum_filter` would add a quarter of a second.
    """
    least = np.pad(values, 1, constant_values=-np.inf)
    for _ in range(values.ndim):
        least = np.moveaxis(np.minimum(np.minimum(least[:-2], least[1:-1]), least[2:]), 0, -1)
    return least
