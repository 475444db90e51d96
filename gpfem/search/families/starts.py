"""Starting states. Each is a function of position and the seed alone, whatever the ranks."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gpfem.energy.clouds.cloud import Cloud
from gpfem.errors import InputError
from gpfem.problem.field import PointFunction
from gpfem.search.families import vortex_patterns
from gpfem.search.families.vortex_counts import Trial

# The variant of the start named "lattice": centred on a site, whatever the count.
_PLAIN = -1
_RANDOM_WAVES = 24
# The slope of a straight line, and how far a bent one's ends lie aside, in radii of the cloud.
_TILT, _BEND = 0.03, 0.5
_MOST_VORTICES = 5000


@dataclass(frozen=True)
class Starts:
    """For one component."""

    component: Component
    cloud: Cloud
    seed: int

    @property
    def omega(self) -> float:
        """mΩ, which sets the density of vortices."""
        return self.component.mass * self.component.omega

    @property
    def area(self) -> float:
        """For each vortex, over π. A finite lattice is a little wider than a solid body asks."""
        return 2 / abs(self.omega) * (1 + 1.5 * self._logarithm / max(self.solid_body_count, 6))

    @property
    def solid_body_count(self) -> float:
        """How many vortices would turn the whole cloud like a solid body."""
        first, second = self.cloud.semi_axes
        return min(abs(self.omega * first * second) / 2, _MOST_VORTICES)

    @property
    def expected_count(self) -> float:
        """Fewer than that: near the rim a vortex costs more than it gains.

        For a Thomas–Fermi cloud, balancing the two takes √N down by the root of the logarithm in
        a vortex's energy.
        """
        return max(0.0, np.sqrt(self.solid_body_count) - np.sqrt(self._logarithm)) ** 2

    @property
    def _logarithm(self) -> float:
        return 0.85 * np.log(max(self.cloud.depth / (abs(self.component.omega) or np.inf), np.e))

    def named(self, name: str) -> PointFunction:
        if name in ("vortex", "lattice") and len(self.cloud.axes) == 1:
            raise InputError(f"solver.initial: a {name} needs two or three dimensions")
        if name == "vortex":
            return lambda x: (x[:, 0] + 1j * x[:, 1]) * _gaussian(x)
        if name == "gaussian":
            return _gaussian
        if name == "random":
            return self.random(0)
        if name == "auto" and self.cloud.bound and self.expected_count < 1:
            return self.cloud.bound
        if name == "thomas-fermi" or self.omega == 0:
            return self.envelope
        return self.lattice(Trial(vortex_patterns.closed_shell(self.expected_count), _PLAIN))

    def lattice(self, trial: Trial) -> PointFunction:
        """The cloud with a regular pattern of vortices."""
        count, variant = trial
        rng = np.random.default_rng([self.seed, count, variant + 1])
        first, second = self.cloud.semi_axes
        aspect = abs(first / second)
        if variant == _PLAIN:
            pattern = vortex_patterns.triangular(count, aspect, 0, rng)
        else:
            pattern = vortex_patterns.pattern(count, aspect, variant, rng)
        return self.with_vortices(
            np.sqrt(self.area) * pattern * first / abs(first),
            rng,
            bent=variant > 0 and variant % 2 == 1,
        )

    def with_vortices(
        self, sites: np.ndarray, rng: np.random.Generator, bent: bool | None = None
    ) -> PointFunction:
        """The cloud with a vortex at each x + iy from its centre. In 3D the lines may be `bent`."""
        cloud, omega = self.cloud, self.omega
        # Straight lines would keep a mirror symmetry in z that the minimum may not have.
        tilts = _TILT * np.exp(2j * np.pi * rng.random(len(sites)))
        # A bent line leaves through the side of the cloud, away from its axis.
        reach = _BEND * abs(cloud.semi_axes[0]) * (rng.random() < 0.5 if bent is None else bent)
        bends = reach * np.exp(1j * np.angle(sites + tilts))
        low, high = cloud.box(0.0)[-1]

        def state(x: np.ndarray) -> np.ndarray:
            z = x[:, 0] + 1j * x[:, 1] - cloud.centre
            height = x[:, 2] - (low + high) / 2 if x.shape[1] == 3 else 0.0
            curve = np.minimum((2 * height / (high - low)) ** 2, 2)
            # A cloud off the axis is carried round it.
            values = np.exp(0.5j * omega * (np.conj(cloud.centre) * z).imag)
            for site, tilt, bend in zip(sites, tilts, bends, strict=True):
                offset = z - (site + tilt * height + bend * curve)
                offset /= np.sqrt(
                    offset.real**2 + offset.imag**2 + 1.5 / (self.component.mass * cloud.depth)
                )
                values *= offset if omega > 0 else offset.conj()
            return self.envelope(x) * values

        return state

    def random(self, number: int) -> PointFunction:
        """The cloud times a sum of random waves."""
        return partial(self._random, number)

    def envelope(self, x: np.ndarray) -> np.ndarray:
        """The Thomas–Fermi cloud, with a soft rim that reaches every well."""
        if self.cloud.bound and not self.cloud.is_trapped:
            return self.cloud.bound(x)
        filling = np.minimum((self.cloud.level - self.component.confining(x)) / self.cloud.depth, 1)
        return np.sqrt(np.logaddexp(0, np.maximum(20 * filling, -200)))

    def _random(self, number: int, x: np.ndarray) -> np.ndarray:
        rng = np.random.default_rng([self.seed, number])
        waves = rng.normal(0, self.cloud.wavenumber / 4, (_RANDOM_WAVES, x.shape[1]))
        values = np.zeros(len(x), dtype=complex)
        for wave, phase in zip(waves, 2 * np.pi * rng.random(_RANDOM_WAVES), strict=True):
            values += np.exp(1j * (x @ wave + phase))
        return self.envelope(x) * values


def _gaussian(x: np.ndarray) -> np.ndarray:
    return np.exp(-np.vecdot(x, x) / 2)
