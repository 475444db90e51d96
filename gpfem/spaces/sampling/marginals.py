"""Where a state's momentum lies: its distribution along each axis. All collective."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from gpfem.linalg.mpi import total
from gpfem.spaces.carrier import Carrier
from gpfem.spaces.quadrature import Quadrature
from gpfem.spaces.sampling.on_cubes import OnCubes, is_on_cubes
from gpfem.spaces.sampling.spreading import Spread, multiples_within
from gpfem.spaces.state import State

# On a grid of cubes, the band grows until it misses no more than this part of the mass.
_MISSED_ON_CUBES = 1e-7
# The same on other meshes, where the cost grows with the band's volume.
_MISSED_ELSEWHERE = 1e-5
# The first band reaches so many standard deviations from the mean, which is enough for a Gaussian.
_FIRST_REACH = 5.5
# It reaches at least so many of the box's own wavenumbers, since a plane wave has no deviation.
_FEWEST_WAVES = 3
# A band that is too narrow grows by at least this factor, so that few rounds are needed.
_LEAST_GROWTH = 1.25
# It grows by at most this factor, since tails may fall far faster than a wall's.
_MOST_GROWTH = 2.5
# The growth that a wall's tail would need is taken so many times, lest it fall just short.
_SAFETY = 1.1
# The fringe of a band lies beyond this part of its reach.
_FRINGE = 0.7
# An axis whose fringe holds less than this part of the fullest fringe is not what misses the mass.
_FAINT_FRINGE = 0.1


@dataclass(frozen=True, eq=False)
class Marginal:
    """The parts of the mass at evenly spaced wavenumbers along one axis."""

    wavenumbers: np.ndarray
    shares: np.ndarray
    spacing: float

    @property
    def missed(self) -> float:
        """The part of the mass that lies beyond the wavenumbers."""
        return max(0.0, 1 - self.shares.sum())

    @property
    def ends(self) -> np.ndarray:
        return self.wavenumbers[[0, -1]]


# An export asks twice, and off a grid of cubes the search costs more than the transform itself.
_OF_ENVELOPES = WeakKeyDictionary[State, list[Marginal]]()


def mass_of(state: State) -> float:
    """∫|u|², of all components together."""
    masses = state.weighted_masses(_rule_for_squares(state), np.ones((len(state.mesh), 1)))
    return float(total(state.mesh.comm, masses.sum()))


def marginals(state: State, carrier: Carrier | None = None) -> list[Marginal]:
    """The distribution along each axis, finely enough to show every feature of it."""
    mass = mass_of(state)
    if state not in _OF_ENVELOPES:
        _OF_ENVELOPES[state] = _of_envelope(state, mass)
    found = list(_OF_ENVELOPES[state])
    if carrier is None:
        return found
    source = OnCubes(state, carrier)
    for axis, envelope in enumerate(found):
        local = np.sort(carrier.wavenumber_along(axis, state.mesh.bounds[axis]))
        # A chirp maps x to k, and so stretches the envelope's finest feature by its rate.
        stretched = abs(carrier.chirp[axis]) * np.pi / np.ptp(envelope.ends)
        spacing = max(envelope.spacing, stretched)
        found[axis] = _marginal(source, axis, local + envelope.ends, spacing, mass)
    return found


def _of_envelope(state: State, mass: float) -> list[Marginal]:
    """Parseval's identity tells what a band misses, however far off that lies."""
    mesh = state.mesh
    natural = 2 * np.pi / np.ptp(mesh.bounds, axis=1)
    # |û|² is the transform of a function twice as long as the box, so it needs half the spacing.
    spacings = [k if axis in mesh.periodic else k / 2 for axis, k in enumerate(natural)]
    means, deviations = _means_and_deviations(state, mass)
    reach = np.maximum(_FIRST_REACH * deviations, _FEWEST_WAVES * natural)
    cubes = OnCubes(state) if is_on_cubes(mesh) else None
    allowed = _MISSED_ON_CUBES if cubes else _MISSED_ELSEWHERE
    while True:
        band = np.stack([means - reach, means + reach], axis=1)
        source = cubes or Spread(state, band)
        found = [_marginal(source, axis, band[axis], dk, mass) for axis, dk in enumerate(spacings)]
        excess = np.array([one.missed for one in found]) / allowed
        is_narrow = excess > 1
        if not is_narrow.any():
            return found
        if not cubes:
            # Here each marginal also misses what lies beyond the band along the other axes.
            fringes = np.array(
                [
                    one.shares[np.abs(one.wavenumbers - mean) > _FRINGE * far].sum()
                    for one, mean, far in zip(found, means, reach, strict=True)
                ]
            )
            is_narrow = fringes >= _FAINT_FRINGE * fringes.max()
        # The kink at a wall leaves a mass beyond k that falls like 1/k³.
        growth = np.clip(_SAFETY * np.cbrt(excess), _LEAST_GROWTH, _MOST_GROWTH)
        reach = np.where(is_narrow, growth * reach, reach)


def _marginal(
    source: OnCubes | Spread, axis: int, interval: np.ndarray, spacing: float, mass: float
) -> Marginal:
    k = multiples_within(interval, spacing)
    axes = range(len(source.block.shape))
    maps = [source.transform(a, k) if a == axis else source.integral(a) for a in axes]
    return Marginal(k, source.block.density(maps).sum(axis=0) * spacing / mass, spacing)


def _means_and_deviations(state: State, mass: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation of the wavenumber along each axis."""
    rule = _rule_for_squares(state)
    moments = np.zeros((2, state.mesh.dimension))
    for batch in rule.batches:
        values = state.on_cells(rule.reference, batch)[..., None]
        slopes = state.gradient_on_cells(rule.reference, batch)
        integrands = np.array([(values.conj() * slopes).imag, np.abs(slopes) ** 2])
        moments += np.einsum("mjcpa,cp->ma", integrands, rule.weights(batch))
    means, squares = total(state.mesh.comm, moments) / mass
    return means, np.sqrt(np.maximum(squares - means**2, 0))


def _rule_for_squares(state: State) -> Quadrature:
    mesh = state.mesh
    return Quadrature(mesh, 2 * state.degree + (0 if mesh.affine else mesh.dimension * mesh.order))
