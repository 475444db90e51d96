"""A splitting of fourth order on a collocation grid. Each of its parts is solved exactly.

With A = mΩ(−y, x)/2 the equation is (−i∇ − A)²/m + W + mean field. Along one axis A is a gradient,
so that part is the free propagator between two phase factors: one small matrix, walls included.
The rest only turns the phase at each point, or for a Rabi coupling mixes the two components.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import groupby

import numpy as np
from scipy import fft

from gpfem.energy.dipolar import DipolarTerm
from gpfem.linalg.mpi import on_each
from gpfem.problem.equation import Equation
from gpfem.spaces.tensor.products import AxisMatrix, own_planes, whole_lines
from gpfem.spaces.tensor.sine_grid import SineGrid

type LocalFields = Callable[[np.ndarray], list[np.ndarray]]
"""From the components' complex values to each one's local mean field."""
type Propagator = Callable[[int, np.ndarray], np.ndarray]
"""Acts along that axis of an array."""

LONGEST_MATRIX = 300
"""Along a longer axis, two fast transforms cost less than one matrix."""

# The first half of the symmetric composition S₆ of Blanes and Moan (2002).
_HALF = (
    0.0792036964311957,
    0.1303114101821663,
    0.22286149586760773,
    -0.36671326904742574,
    0.32464818868970624,
    0.10968847787674973,
)
_PHASE, _RABI = "phase", "rabi"


class Splitting:
    """Works on complex arrays [component, x, y, z]."""

    def __init__(self, grid: SineGrid, equation: Equation, local_fields: LocalFields) -> None:
        self._grid, self._equation, self._local_fields = grid, equation, local_fields
        self._shape = grid.rule(1).shape
        self._dipolar = equation.dipoles and DipolarTerm(grid, equation.dipoles, 4)
        self._confining = on_each(
            grid.comm,
            lambda: [c.confining(grid.points).reshape(self._shape) for c in equation.components],
        )
        self.gauges: dict[int, np.ndarray] = {}
        """By axis, the phase factor that takes A away."""
        if equation.rotates:
            rates = [component.mass * component.omega for component in equation.components]
            factors = np.exp(0.5j * np.outer(rates, grid.points[:, :2].prod(axis=1))).reshape(
                -1, *self._shape
            )
            self.gauges = {0: factors, 1: factors.conj()}
        self._propagators = lru_cache(maxsize=64)(self._make_propagators)

    def advance(self, values: np.ndarray, time: float, step: float, count: int) -> np.ndarray:
        rate = self._equation.to_user
        for part, share in self._sequence(count):
            duration = share * step
            if part == _PHASE:
                values = values * _turn(-rate * duration * self._field(values, time))
            elif part == _RABI:
                angle = rate * duration * (self._equation.rabi or 0) / 2
                values = np.cos(angle) * values - 1j * np.sin(angle) * values[::-1]
            else:
                values = self._along(int(part), values, round(share, 14) * rate * step)
                time += duration * (part == 0)
        return values

    def _sequence(self, count: int) -> list[tuple[str | int, float]]:
        """The parts forwards and backwards in turn, with neighbours of one kind joined."""
        axes: list[str | int] = list(reversed(range(len(self._shape))))
        parts = [_PHASE, *[_RABI] * bool(self._equation.rabi), *axes]
        shares = (_HALF + _HALF[::-1]) * count
        flows = [(part, share) for k, share in enumerate(shares) for part in parts[:: (-1) ** k]]
        return [
            (part, sum(s for _, s in run)) for part, run in groupby(flows, lambda flow: flow[0])
        ]

    def _along(self, axis: int, values: np.ndarray, duration: float) -> np.ndarray:
        if axis in self.gauges:
            values = values * self.gauges[axis]
        pairs = zip(self._propagators(axis, duration), values, strict=True)
        moved = [self._applied(propagator, axis, one[None]) for propagator, one in pairs]
        values = np.concatenate(moved) if len(moved) > 1 else moved[0]
        return values * self.gauges[1 - axis] if axis in self.gauges else values

    def _applied(self, propagator: Propagator, axis: int, array: np.ndarray) -> np.ndarray:
        comm = self._grid.comm
        if axis or comm.size == 1:
            return propagator(axis + 1, array)
        lines = whole_lines(comm, array, len(self._grid.axes[0].nodes))
        return own_planes(comm, propagator(1, lines), array.shape[2:])

    def _make_propagators(self, axis: int, duration: float) -> list[Propagator]:
        along = self._grid.axes[axis]
        turns = [_turn(-duration * along.waves**2 / c.mass) for c in self._equation.components]
        if len(along.nodes) > LONGEST_MATRIX:
            return [partial(_by_transform, along.periodic, factors) for factors in turns]
        modes, spacing = self._grid.laplacian.modes[axis].dense, along.line[1] - along.line[0]
        return [AxisMatrix(modes * spacing * factors @ modes.T).along for factors in turns]

    def _field(self, values: np.ndarray, time: float) -> np.ndarray:
        grid, fields = self._grid, np.empty(values.shape)
        for j, (component, local) in enumerate(
            zip(self._equation.components, self._local_fields(values), strict=True)
        ):
            confining = self._confining[j]
            if later := component.potential.later:
                heights = on_each(grid.comm, partial(later(time), grid.points))
                confining = (heights - component.centrifugal(grid.points)).reshape(self._shape)
            np.add(confining, local, out=fields[j])
        if self._dipolar:
            weighted = self._dipolar.weighted_field(grid.from_values(values.reshape(1, -1)))
            fields += weighted / grid.laplacian.mass_diagonal
        return fields


def _by_transform(periodic: bool, factors: np.ndarray, axis: int, array: np.ndarray) -> np.ndarray:
    """Multiply each wave by its factor. Those of a periodic axis come as 0, 1, 1, 2, 2, …"""
    shape = -1, *[1] * (array.ndim - axis - 1)
    if periodic:
        factors = np.r_[factors[::2], factors[:0:-2]]
        return fft.ifft(factors.reshape(shape) * fft.fft(array, axis=axis), axis=axis)
    return fft.idst(factors.reshape(shape) * fft.dst(array, 1, axis=axis), 1, axis=axis)


def _turn(angles: np.ndarray) -> np.ndarray:
    """exp(i angles), in half the time."""
    factors = np.empty(angles.shape, dtype=complex)
    np.cos(angles, out=factors.real)
    np.sin(angles, out=factors.imag)
    return factors
