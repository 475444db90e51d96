"""Choosing the carriers with which a grid follows a cloud that travels or expands. Collective.

A carrier changes only how a state is written, so a poor choice costs nodes and no accuracy.
"""

from dataclasses import dataclass

import numpy as np

from gpfem.dynamics.grid.axis import Ends, fast_count
from gpfem.dynamics.grid.fitting import Profile
from gpfem.dynamics.grid.sampling import has_fixed_jump
from gpfem.dynamics.grid.wave import Wave
from gpfem.dynamics.runs import InitialValueProblem
from gpfem.linalg.mpi import total

# A grid that moves has to evaluate its fields anew in each part of each step. So it starts to only
# once the flow at the cloud's edge takes up this part of the spectrum.
_WORTH_MOVING = 0.1
# The cloud's edge lies about so many rms radii from its centre.
_EDGE = 2.0


@dataclass(frozen=True)
class Freedom:
    """What the equation lets the grid do along an axis that is open."""

    may_travel: bool
    may_stretch: bool

    @staticmethod
    def of(ivp: InitialValueProblem) -> "Freedom":
        equation = ivp.equation
        kinetic = [product for product in equation.products if product.momenta]
        is_plain = all(p.left == p.right and p.factor is None for p in kinetic)
        if not is_plain or ivp.evolution.dissipation.damping:
            return Freedom(False, False)
        inverse_masses = equation.kinetic_part(equation.probes[:1]).inverse_masses
        # A field that jumps is averaged round the nodes, which is too slow to do again and again.
        averages = any(map(has_fixed_jump, ivp.fields.values()))
        may_travel = not np.ptp(inverse_masses, axis=0).any() and not averages
        # A kernel would have to be made anew for each shape of the cells.
        return Freedom(may_travel, may_travel and not equation.kernels)


@dataclass(frozen=True)
class CarrierChange:
    """A new carrier along axis k, and the cells that it takes to hold the envelope with either."""

    k: int
    count: int
    centre: float
    momentum: float
    chirp: float

    def applied(self, wave: Wave) -> Wave:
        finer = wave.resampled(self.k, self.count)
        return finer.with_carrier(self.k, self.centre, self.momentum, self.chirp)


def following(
    wave: Wave, k: int, profile: Profile, tail: float, freedom: Freedom
) -> CarrierChange | None:
    """The carrier that takes up the cloud's mean flow along axis k, or None to keep the old one."""
    axis = wave.grid.axes[k]
    mass = profile.masses.sum()
    if not freedom.may_travel or axis.ends is not Ends.OPEN or not mass > tail:
        return None
    weights = profile.masses / mass
    centre = weights @ axis.nodes
    variance = weights @ (axis.nodes - centre) ** 2
    momentum, chirp = _mean_flow(wave, k, centre)
    if not freedom.may_stretch:
        chirp = 0.0
    reach = profile.reach(tail)
    if (
        not axis.moves
        and abs(momentum) + _EDGE * abs(chirp) * variance**0.5 < _WORTH_MOVING * reach
    ):
        return None
    low, high = profile.support(tail)
    shift = np.abs(momentum + chirp * (axis.nodes[[low, high - 1]] - centre)).max()
    count = max(fast_count(axis.count * (reach + shift) / axis.bandwidth), axis.count)
    momentum += float(axis.carried_wavenumber(centre))
    return CarrierChange(k, count, float(centre), momentum, chirp + axis.chirp)


def _mean_flow(wave: Wave, k: int, centre: float) -> tuple[float, float]:
    """The envelope's mean wavenumber along axis k, and its mean slope about the centre."""
    grid = wave.grid
    current = (wave.values.conj() * wave.envelope_momentum(k)).real.sum(axis=0)
    offsets = grid.coordinates[k] - centre
    sums = [current, current * offsets, wave.density, wave.density * offsets**2]
    flow, spreading, mass, spread = total(grid.comm, np.array([one.sum() for one in sums]))
    return float(flow / mass), float(spreading / spread)
