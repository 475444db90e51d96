"""Time steps of order 4 on a grid, by the composition S₆ of Blanes and Moan (2002). Collective.

The equation is split into the terms in each momentum, those that only turn the phase at each node,
the couplings between components, and any remainder.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from itertools import groupby

import numpy as np

from gpfem.dynamics.grid.kinetic import AxisFlow, axis_of_flow
from gpfem.dynamics.grid.pointwise import CouplingFlow, DiagonalFlow
from gpfem.dynamics.grid.remainder import RemainderFlow
from gpfem.dynamics.grid.runge_kutta import STABLE_RADIANS
from gpfem.dynamics.grid.sampling import GridFields
from gpfem.dynamics.grid.wave import Grid, Wave, squared
from gpfem.dynamics.runs import InitialValueProblem
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import largest, total
from gpfem.problem.constraints import scaling
from gpfem.problem.equation import Equation
from gpfem.problem.periodic import kinked_at_seam
from gpfem.problem.terms.term import Product

type Flow = Callable[[Wave, float, float], Wave]
"""From a wave, the time at which the coefficients are taken, and a duration, the wave after it."""

# The first half of the symmetric composition: the shares of a step in which all parts are taken
# forwards and backwards in turn.
_HALF = (
    0.0792036964311957,
    0.1303114101821663,
    0.22286149586760773,
    -0.36671326904742574,
    0.32464818868970624,
    0.10968847787674973,
)
# The longest that the innermost part lasts at once, in steps.
_LONGEST_SHARE = _HALF[4] + _HALF[5]
# A wave that turns by mπ in a step is driven by the mean field, since the steps sample their beat
# at the same phases each time. It grows at about these parts of the mean field, for m = 1, 2, 3
# and beyond: the errors of the composition's quadrature for exp(2πimt).
_RESONANCES = (0.04, 0.2, 0.53, 0.94)
# Such a wave starts far below the tolerance, and may grow by e to this power.
_ALLOWED_GROWTH = 5.0
# The shortest waves stay this part below a resonance, which has a width.
_BELOW_RESONANCE = 0.97
# Waves that are short along several axes at once start from next to nothing, and may grow more. So
# the other axes' frequencies count only by this part.
_OF_CORNERS = 0.4
# On a grid of more nodes a batch of steps may take a second, so each part has a heartbeat.
_LARGE_GRID = 20_000


def remainder_of(equation: Equation) -> list[Product]:
    """The products with a momentum that have no exact flow."""
    return [p for p in equation.products if p.momenta and axis_of_flow(p, equation) is None]


class Splitting:
    """The parts of one equation, for waves on any grid."""

    def __init__(self, ivp: InitialValueProblem) -> None:
        equation, self._damping = ivp.equation, ivp.evolution.dissipation.damping
        self._rows = equation.constraints.rows
        # A trap may be ramped up from 0, and down to 0 again.
        times = [0, ivp.evolution.until / 2, ivp.evolution.until]
        kinked = kinked_at_seam(ivp.fields, ivp.problem, times)
        self.fields = fields = GridFields(ivp.fields, kinked)
        rate = equation.to_user * (1 - 1j * self._damping)
        self.axis_flows = [
            AxisFlow(
                k, [p for p in equation.products if axis_of_flow(p, equation) == k], equation, rate
            )
            for k in range(equation.dimension)
        ]
        at_nodes = [product for product in equation.products if not product.momenta]
        self.diagonal = DiagonalFlow(ivp, [p for p in at_nodes if not p.couples], fields)
        self._forces = [self.diagonal.force]
        self._to_user = equation.to_user

        kinetic = _commuting_sets(self.axis_flows)
        self._parts: list[Flow] = [self._keeping_norms(partial(_in_turn, some)) for some in kinetic]
        if any(flow.changes for flow in kinetic[0]):
            # Time moves with the first part, which must not depend on it.
            self._parts.insert(0, partial(_in_turn, []))
        self._parts.append(self.diagonal)
        if couplings := [product for product in at_nodes if product.couples]:
            coupling = CouplingFlow(ivp, couplings, fields, rate)
            self._parts.append(self._keeping_norms(coupling))
            self._forces.append(coupling.force)
        self._remainder = None
        if (products := remainder_of(equation)) or equation.depends_on_phases:
            self._remainder = RemainderFlow(ivp, products, fields)
            self._parts.append(self._remainder)
            self._forces.append(self._remainder.force)

    # Too long a step may overflow, and is then rejected.
    @np.errstate(all="ignore")
    def advance(self, wave: Wave, time: float, step: float, count: int) -> Wave:
        """The wave after `count` steps from that time."""
        heartbeat.beat("time step")
        is_large = wave.grid.size > _LARGE_GRID
        for number, share in _sequence(len(self._parts), count):
            wave = self._parts[number](wave, time, share * step)
            if number == 0:
                time += share * step
            if is_large:
                heartbeat.beat("time step")
        return wave

    @np.errstate(all="ignore")
    def force(self, wave: Wave, time: float) -> Wave:
        """The part of i∂u/∂t that is formed at the nodes, where its short waves are aliased."""
        return Wave(wave.grid, reduce(np.add, [force(wave, time) for force in self._forces]))

    def stiffnesses(self, grid: Grid, time: float) -> np.ndarray:
        """By axis, the frequency of a wave of the lightest component with the wavenumber 1."""
        own = [[flow.stiffness(grid, time)] for flow in self.axis_flows]
        return largest(grid.comm, own, axis=1)

    def drifts(self, grid: Grid, time: float) -> np.ndarray:
        """By axis, the largest velocity that a vector potential gives."""
        return largest(grid.comm, [[flow.drift(grid, time)] for flow in self.axis_flows], axis=1)

    def longest_stable_step(self, wave: Wave, time: float, duration: float) -> float:
        """The step up to which no short wave would grow much within that duration."""
        grid, longest = wave.grid, np.inf
        # A short wave crosses the whole box, and so feels the mean field's average over that.
        with np.errstate(all="ignore"):
            levels = np.abs(self.diagonal.mean_fields(grid, squared(wave.values), time))
        felt = self._to_user * total(grid.comm, levels.max(axis=0).sum()) / grid.size
        harmless = sum(strength * felt * duration < _ALLOWED_GROWTH for strength in _RESONANCES)
        if harmless < len(_RESONANCES):
            bandwidths = np.array([axis.bandwidth for axis in grid.axes])
            by_axis = self.stiffnesses(grid, time) * bandwidths**2
            highest = by_axis.max() + _OF_CORNERS * (by_axis.sum() - by_axis.max())
            longest = _BELOW_RESONANCE * (harmless + 1) * np.pi / highest
            # With any shorter step than this, the damping of a resonant wave outweighs its growth.
            longest = max(longest, self._damping * np.pi / felt)
        if self._remainder:
            highest = largest(grid.comm, self._remainder.highest_frequency(grid, time))
            if highest > 0:
                longest = min(longest, STABLE_RADIANS / (_LONGEST_SHARE * highest))
        return longest

    def _keeping_norms(self, flow: Flow) -> Flow:
        """A linear flow, with the part of μ(t) that keeps each fixed norm under damping."""
        if not self._damping:
            return flow

        def damped(wave: Wave, time: float, duration: float) -> Wave:
            ended = flow(wave, time, duration)
            ratios = scaling(self._rows, wave.masses(), ended.masses())
            # μ multiplies by exp((i + G) ∫ μ dt), and the ratio of the norms gives that integral.
            logarithms = np.log(ratios) / 2
            return ended.scaled(np.exp((1 + 1j / self._damping) * logarithms))

        return damped


def _commuting_sets(flows: Sequence[AxisFlow]) -> list[list[AxisFlow]]:
    """The flows in sets that can each be one part. Those that do not change in time come first."""
    sets: list[list[AxisFlow]] = []
    for flow in sorted(flows, key=lambda flow: flow.changes):
        for some in sets:
            if all(flow.k not in f.varies_along and f.k not in flow.varies_along for f in some):
                some.append(flow)
                break
        else:
            sets.append([flow])
    return sets


def _in_turn(flows: Sequence[AxisFlow], wave: Wave, time: float, duration: float) -> Wave:
    for flow in flows:
        wave = flow(wave, time, duration)
    return wave


@lru_cache(maxsize=256)
def _sequence(parts: int, count: int) -> list[tuple[int, float]]:
    """The numbers of the parts in `count` steps, with their shares of a step.

    Neighbours of one kind are joined.
    """
    order, flows = list(range(parts)), []
    for share in (_HALF + _HALF[::-1]) * count:
        flows += [(number, share) for number in order]
        order.reverse()
    runs = groupby(flows, lambda flow: flow[0])
    return [(number, sum(share for _, share in run)) for number, run in runs]
