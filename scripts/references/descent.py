"""Minimise E(u) = (a₀u, u)/2 + β/4 ∫ |u|⁴ on the unit sphere of any Galerkin space."""

from typing import Protocol

import numpy as np
from numpy.polynomial import Polynomial
from scipy.optimize import brentq


class Space(Protocol):
    beta: float
    weights: np.ndarray

    def at_points(self, u: np.ndarray) -> np.ndarray:
        """The values at the quadrature points."""

    def load(self, values: np.ndarray) -> np.ndarray:
        """The integrals of the values against each basis function."""

    def mass(self, u: np.ndarray) -> np.ndarray: ...

    def a0(self, u: np.ndarray) -> np.ndarray: ...

    def precondition(self, residual: np.ndarray, eigenvalue: float) -> np.ndarray: ...


def dot(v: np.ndarray, w: np.ndarray) -> float:
    return float(np.vdot(v, w).real)


class State:
    """A normalised vector, with its energy, eigenvalue and residual."""

    def __init__(self, space: Space, u: np.ndarray) -> None:
        self.space = space
        self.u = u / np.sqrt(dot(u, space.mass(u)))
        self.values = space.at_points(self.u)
        self.density = (self.values * self.values.conj()).real
        self.mass_u, self.a0_u = space.mass(self.u), space.a0(self.u)
        cubic = space.beta * space.load(self.density * self.values)
        self.eigenvalue = dot(self.u, self.a0_u + cubic)
        self.energy = dot(self.u, self.a0_u / 2 + cubic / 4)
        self.residual = self.a0_u + cubic - self.eigenvalue * self.mass_u


def optimal_step(state: State, direction: np.ndarray) -> float:
    """A minimum of E((u + τd)/‖u + τd‖), from the slope, which round-off spoils less than E."""
    space, values = state.space, state.space.at_points(direction)

    def along(of_u: np.ndarray, of_direction: np.ndarray) -> Polynomial:
        return Polynomial(
            [dot(state.u, of_u), 2 * dot(direction, of_u), dot(direction, of_direction)]
        )

    mass = along(state.mass_u, space.mass(direction))
    quadratic = along(state.a0_u, space.a0(direction)) / 2
    density = state.density, 2 * (state.values * values.conj()).real, (values * values.conj()).real
    moments = np.zeros(5)
    for power, term in enumerate(density):
        weighted = space.weights * term
        moments[power : power + 3] += [dot(weighted, other) for other in density]
    numerator = quadratic * mass + space.beta / 4 * Polynomial(moments)
    slope = numerator.deriv() * mass - 2 * numerator * mass.deriv()
    # Next to a minimum, the difference above leaves only round-off in the constant term.
    slope.coef[0] = dot(direction, state.residual)
    end = 0.1
    while slope(end) < 0:
        end *= 2
    return brentq(slope, 0, end)


def minimise(space: Space, start: np.ndarray, tolerance: float) -> State:
    """Preconditioned Polak–Ribière conjugate gradients, to the nearest stationary state."""
    state, direction = State(space, start), np.zeros_like(start)
    last_residual, last_norm2 = state.residual, np.inf
    for _ in range(5000):
        gradient = space.precondition(state.residual, state.eigenvalue)
        norm2 = dot(gradient, state.residual)
        if norm2 < tolerance**2:
            return state
        momentum = max(0.0, dot(gradient, state.residual - last_residual) / last_norm2)
        direction = momentum * direction - gradient
        direction -= dot(direction, state.mass_u) * state.u
        last_residual, last_norm2 = state.residual, norm2
        state = State(space, state.u + optimal_step(state, direction) * direction)
    raise RuntimeError(f"the residual is still {np.sqrt(norm2):.1e}")
