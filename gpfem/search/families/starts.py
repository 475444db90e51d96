"""Starting states. Each is a function of position and the seed alone, whatever the ranks."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.polynomial.legendre import leggauss

from gpfem.energy.clouds.cloud import Cloud
from gpfem.errors import InputError
from gpfem.problem.equation import Equation
from gpfem.problem.field import PointFunction
from gpfem.search.families import vortex_patterns
from gpfem.search.families.vortex_counts import Trial

# The variant of the start named "lattice": centred on a site, whatever the count.
_PLAIN = -1
# So many waves make a speckle with no symmetry. Each costs one exponential at every node.
_RANDOM_WAVES = 24
# The slope of a straight vortex line: enough to break the mirror symmetry in z.
_TILT = 0.03
# How far a bent line's ends lie aside, in radii of the cloud: enough for it to leave by the side.
_BEND = 0.5
# More vortices than this could not be resolved within any machine's memory.
_MOST_VORTICES = 5000
# The squared radius of a vortex core, in healing lengths: r/√(r² + 1.5) is close to the true core.
_CORE = 1.5
# The envelope's rim is spread over potentials that differ by the cloud's depth over this.
_STEEPNESS = 20
# The exponent at which the envelope's tail ends, so that no far well starts from exactly 0.
_LEAST_EXPONENT = -200
# The corners of the polygon round which the flux is taken.
_CORNERS = 32
# That polygon's size over the cloud's. Inside the rim a formula is more likely to have a value.
_POLYGON_SIZE = 0.9
# The magnetic field is rounded to so many decimals, so that one with no net flux is exactly 0.
_FIELD_DECIMALS = 12
# A tuned factor on the logarithm in a vortex's energy. With a larger one, fewer are expected.
_LOGARITHM_FACTOR = 0.85
# Each of N vortices takes more area than in a solid body: by this share, times the logarithm / N.
_WIDENING = 1.5
# A smaller N counts as this there, or the widening would grow without bound.
_FEWEST_FOR_WIDENING = 6
# The Gauss points for ∫ A·dx along a line, if A is not affine. Each evaluates A at every node.
_LINE_GAUSS_POINTS = 6
# The random waves' spread over the cloud's wavenumber: small, so that a mesh resolves them.
_RANDOM_WAVENUMBER = 1 / 4


@dataclass(frozen=True)
class Starts:
    """The starts of one component."""

    equation: Equation
    component: int
    cloud: Cloud
    seed: int

    @property
    def mass(self) -> float:
        return float(self.equation.masses[self.component])

    @cached_property
    def magnetic_field(self) -> float:
        """The mean of curl A along z over the cloud, which sets the density of vortices.

        For a rotating trap it is mΩ.
        """
        if not self.equation.rotates:
            return 0.0
        first, second = self.cloud.semi_axes
        turns = np.exp(2j * np.pi * np.arange(_CORNERS + 1) / _CORNERS)
        corners = _POLYGON_SIZE * (first * turns.real + second * turns.imag)
        middles = (corners[1:] + corners[:-1]) / 2
        sides = np.diff(corners)
        points = np.tile(self._centre, (_CORNERS, 1))
        points[:, :2] += np.c_[middles.real, middles.imag]
        along_x, along_y = self._vector_potential(points)[:2]
        circulation = along_x @ sides.real + along_y @ sides.imag
        # By Stokes's theorem the mean curl is the circulation over the area.
        twice_the_area = (middles.conj() @ sides).imag
        return round(float(2 * circulation / twice_the_area), _FIELD_DECIMALS)

    @property
    def area(self) -> float:
        """The area of each vortex, over π. A finite lattice is a little wider than a solid body."""
        widening = _WIDENING * self._logarithm / max(self.solid_body_count, _FEWEST_FOR_WIDENING)
        return 2 / abs(self.magnetic_field) * (1 + widening)

    @property
    def solid_body_count(self) -> float:
        """How many vortices would turn the whole cloud like a solid body."""
        first, second = self.cloud.semi_axes
        return min(abs(self.magnetic_field * first * second) / 2, _MOST_VORTICES)

    @property
    def expected_count(self) -> float:
        """How many vortices to expect: fewer, since near the rim one costs more than it gains.

        For a Thomas–Fermi cloud, balancing the two takes √N down by the root of the logarithm in
        a vortex's energy.
        """
        return max(0.0, np.sqrt(self.solid_body_count) - np.sqrt(self._logarithm)) ** 2

    @property
    def _logarithm(self) -> float:
        """The logarithm in a vortex's energy, of its cell's area over its core's."""
        if self.magnetic_field == 0:
            return _LOGARITHM_FACTOR
        cell_over_core = self.mass * self.cloud.depth / abs(self.magnetic_field)
        return _LOGARITHM_FACTOR * np.log(max(cell_over_core, np.e))

    def named(self, name: str) -> PointFunction:
        """The start that a word of `solver.initial` stands for."""
        if name in ("vortex", "lattice") and self.equation.dimension == 1:
            raise InputError(f"solver.initial: a {name} needs two or three dimensions")
        if name == "vortex":
            return lambda x: (x[:, 0] + 1j * x[:, 1]) * _gaussian(x)
        if name == "gaussian":
            return _gaussian
        if name == "random":
            return self.random(0)
        if name == "auto":
            bound = self.cloud.bound
            if bound and self.expected_count < 1:
                return lambda x: bound(x) * self.carrier(x)
        if name == "thomas-fermi":
            return self.envelope
        if self.magnetic_field == 0:
            return self.flowing
        return self.lattice(Trial(vortex_patterns.closed_shell(self.expected_count), _PLAIN))

    def lattice(self, trial: Trial) -> PointFunction:
        """The cloud with a regular pattern of vortices. In 3D the odd variants are bent."""
        count, variant = trial
        rng = np.random.default_rng([self.seed, count, variant + 1])
        first, second = self.cloud.semi_axes
        aspect = abs(first / second)
        if variant == _PLAIN:
            pattern = vortex_patterns.triangular(count, aspect, 0, rng)
        else:
            pattern = vortex_patterns.pattern(count, aspect, variant, rng)
        sites = np.sqrt(self.area) * pattern * first / abs(first)
        return self.with_vortices(sites, rng, bent=variant > 0 and variant % 2 == 1)

    def with_vortices(
        self, sites: np.ndarray, rng: np.random.Generator, bent: bool | None = None
    ) -> PointFunction:
        """The cloud with a vortex at each x + iy from its centre.

        In 3D the lines may be `bent`; None leaves that to chance.
        """
        cloud = self.cloud
        tilts = _TILT * np.exp(2j * np.pi * rng.random(len(sites)))
        if bent is None:
            bent = rng.random() < 0.5
        # A bent line leaves through the side of the cloud, away from its axis.
        reach = _BEND * abs(cloud.semi_axes[0]) if bent else 0.0
        bends = reach * np.exp(1j * np.angle(sites + tilts))
        low, high = cloud.box(0.0)[-1]
        squared_core = _CORE / (self.mass * cloud.depth)

        def state(x: np.ndarray) -> np.ndarray:
            z = x[:, 0] + 1j * x[:, 1] - cloud.centre
            height = x[:, 2] - (low + high) / 2 if x.shape[1] == 3 else 0.0
            # A parabola that is 1 at the cloud's ends, and levels off a little beyond them.
            curve = np.minimum((2 * height / (high - low)) ** 2, 2)
            values = self.flowing(x).astype(complex)
            for site, tilt, bend in zip(sites, tilts, bends, strict=True):
                offset = z - (site + tilt * height + bend * curve)
                # A complex division would take several times as long.
                offset *= 1 / np.sqrt(offset.real**2 + offset.imag**2 + squared_core)
                values *= offset if self.magnetic_field > 0 else offset.conj()
            return values

        return state

    def random(self, number: int) -> PointFunction:
        """The cloud times a sum of random waves."""
        return partial(self._random, number)

    def envelope(self, x: np.ndarray) -> np.ndarray:
        """The Thomas–Fermi cloud, with a soft rim that reaches every well."""
        cloud = self.cloud
        if cloud.bound and not cloud.is_trapped:
            return cloud.bound(x)
        confining = self.equation.single_particle(x).confining[self.component]
        filling = np.minimum((cloud.level - confining) / cloud.depth, 1)
        return np.sqrt(np.logaddexp(0, np.maximum(_STEEPNESS * filling, _LEAST_EXPONENT)))

    def flowing(self, x: np.ndarray) -> np.ndarray:
        """The envelope with the phase of `carrier`."""
        return self.envelope(x) * self.carrier(x)

    def carrier(self, x: np.ndarray) -> np.ndarray:
        """exp(i ∫ A·dx) along the straight line from the cloud's centre.

        That leaves of A only its curl, in the gauge that is symmetric about the centre. So it
        carries a rotating cloud round the axis, and makes every gauge give the same starts.
        """
        if not self.equation.has_gauge_field:
            return np.ones(len(x))
        is_affine = not any(p.field for p in self.equation.products if p.momenta)
        nodes, weights = leggauss(1 if is_affine else _LINE_GAUSS_POINTS)
        offsets = x - self._centre
        phases = np.zeros(len(x))
        for node, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
            along = self._vector_potential(self._centre + node * offsets)
            phases += weight * np.vecdot(along.T, offsets)
        return np.exp(1j * phases)

    @cached_property
    def _centre(self) -> np.ndarray:
        centre = self.cloud.box(0.0).mean(axis=1)
        centre[:2] = [self.cloud.centre.real, self.cloud.centre.imag][: len(centre)]
        return centre

    def _vector_potential(self, points: np.ndarray) -> np.ndarray:
        """The vector potential A, as [axis, point]; 0 where its formula has no value."""
        values = self.equation.kinetic_part(points).vector_potential[self.component]
        return np.nan_to_num(values, posinf=0, neginf=0)

    def _random(self, number: int, x: np.ndarray) -> np.ndarray:
        """The values at x of the cloud times a sum of random waves, which `number` seeds."""
        rng = np.random.default_rng([self.seed, number])
        spread = _RANDOM_WAVENUMBER * self.cloud.wavenumber
        waves = rng.normal(0, spread, (_RANDOM_WAVES, x.shape[1]))
        values = np.zeros(len(x), dtype=complex)
        for wave, phase in zip(waves, 2 * np.pi * rng.random(_RANDOM_WAVES), strict=True):
            values += np.exp(1j * (x @ wave + phase))
        return self.flowing(x) * values


def _gaussian(x: np.ndarray) -> np.ndarray:
    return np.exp(-np.vecdot(x, x) / 2)
