"""The eigenvalues and modes of any of the four operators, in one form. Collective."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gpfem.analysis import bogoliubov, spectra
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.symmetries import flat_directions
from gpfem.spaces.state import State


@dataclass(frozen=True)
class Wave:
    """One function of a mode: the whole of it, or a Bogoliubov mode's U or V."""

    state: State
    """As the user gets it."""
    levels: np.ndarray
    """For each component, the energy at which it decays into the trap, as λ is for u."""
    weight: float
    """The eigenvalue changes by this times any change of a₀(wave, wave)."""


@dataclass(frozen=True)
class Eigenmode:
    """An eigenvalue in the user's convention, with its function or functions."""

    value: complex
    """Its imaginary part is a Bogoliubov mode's growth rate."""
    waves: Mapping[str, Wave]
    sensitivity: float
    """The most that the value changes for each unit by which the operator does."""
    solver_error: float = 0.0
    """What the eigensolver has left in the value, unless that is round-off."""

    @property
    def levels(self) -> np.ndarray:
        """For each component, the highest of the waves' levels."""
        return np.max([wave.levels for wave in self.waves.values()], axis=0)


@dataclass(frozen=True)
class Eigenmodes:
    """The modes that were asked for, in the order in which they count, and perhaps a few more."""

    modes: list[Eigenmode]
    warnings: Sequence[str] = ()
    symmetries: int = 0
    """How many symmetries have their modes left out."""


def find_eigenmodes(
    energy: Energy,
    point: Point,
    operator: str,
    count: int,
    tolerance: float,
    guesses: Sequence[Eigenmode] = (),
) -> Eigenmodes:
    """At least `count` modes, with values to the `tolerance` or better.

    `guesses` are the same modes on another space.
    """
    point = energy.manifold.with_multiplier(point)
    if operator == "bogoliubov":
        return _bogoliubov(energy, point, count, tolerance, guesses)
    if operator == "weighted":
        return _weighted(energy, point, count)
    find = spectra.hessian if operator == "hessian" else spectra.linearized
    pairs, to_user = find(energy, point, count), energy.equation.to_user
    modes = []
    for value, vector in zip(pairs.values, pairs.vectors, strict=True):
        levels = np.full_like(point.multipliers, value)
        wave = Wave(energy.space.state(vector / _norm(energy, vector)), levels, to_user)
        modes.append(Eigenmode(to_user * value, {"mode": wave}, wave.weight))
    return Eigenmodes(modes)


def _bogoliubov(
    energy: Energy, point: Point, count: int, tolerance: float, guesses: Sequence[Eigenmode]
) -> Eigenmodes:
    space, to_user = energy.space, energy.equation.to_user
    starts = [
        (space.receive(guess.waves["u"].state), space.receive(guess.waves["v"].state))
        for guess in guesses
    ]
    modes = []
    for mode in bogoliubov.excitations(energy, point, count, tolerance / to_user, starts):
        # Adding 0 turns a frequency of −0 into 0.
        frequency, growth = -mode.exponent.imag + 0.0, mode.exponent.real + 0.0
        waves = {
            "u": Wave(space.state(mode.u), point.multipliers + frequency, to_user),
            "v": Wave(space.state(mode.v), point.multipliers - frequency, to_user),
        }
        value = to_user * complex(frequency, growth)
        sensitivity = to_user * (_norm(energy, mode.u) ** 2 + _norm(energy, mode.v) ** 2)
        modes.append(Eigenmode(value, waves, sensitivity, to_user * mode.error))
    return Eigenmodes(modes, symmetries=len(flat_directions(energy, point).lifted))


def _weighted(energy: Energy, point: Point, count: int) -> Eigenmodes:
    pairs, shift = spectra.weighted(energy, point, count)
    modes = []
    for value, vector in zip(pairs.values, pairs.vectors, strict=True):
        # Outside the cloud the problem is (A_|u| + shift) v = (λ + shift) v / μ.
        levels = (point.multipliers + shift) / value - shift if value else point.multipliers
        # The vector has the norm 1 in the metric.
        norm = _norm(energy, vector)
        wave = Wave(energy.space.state(vector / norm), levels, abs(value) * norm**2)
        modes.append(Eigenmode(value, {"mode": wave}, wave.weight))
    if not shift:
        return Eigenmodes(modes)
    warning = (
        f"A_|u| need not be definite here, so {energy.equation.to_user * shift:.3g} is added to V "
        "in the metric, and the paper's bounds on μ do not apply as stated"
    )
    return Eigenmodes(modes, [warning])


def _norm(energy: Energy, vector: np.ndarray) -> float:
    return float(np.sqrt(energy.space.dot(energy.manifold.mass(vector), vector)))
