"""A spinor on a Fourier grid, in the bao convention. Its components run from m = F down to −F."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from fourier import FourierGrid
from model import Model
from problem import Field
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

# ⟨m + 1| f₊ |m⟩, from the highest m down.
RAISING = {1: np.sqrt([2, 2]), 2: np.sqrt([4, 6, 6, 4])}


@dataclass(frozen=True)
class Spinor:
    """`field` gives the b(x) of a term b·F, and with no `magnetization` that is free."""

    potential: Field
    spin: int
    beta: float
    spin_exchange: float = 0
    singlet: float = 0
    quadratic_zeeman: float = 0
    omega: float = 0
    spin_orbit: Sequence[float] = ()
    field: Callable[..., Sequence[np.ndarray | float]] = lambda *x: (0, 0, 0)
    magnetization: float | None = None


class SpinorGrid(FourierGrid):
    def __init__(self, spinor: Spinor, half_widths: Sequence[float], points: Sequence[int]) -> None:
        count = 2 * spinor.spin + 1
        beta = np.full((count, count), spinor.beta).tolist()
        scalar = Model([spinor.potential] * count, beta, spinor.omega, masses=[1] * count)
        super().__init__(scalar, half_widths, points)
        self.spinor = spinor
        self.m = np.arange(spinor.spin, -spinor.spin - 1, -1).reshape(-1, *[1] * len(points))
        up = np.diag(RAISING[spinor.spin], 1)
        self.matrices = np.array([(up + up.T) / 2, (up - up.T) / 2j, np.diag(self.m.ravel())])

    def fractions(self, u: np.ndarray) -> np.ndarray:
        return self.volume * (abs(u) ** 2).sum(self.axes, keepdims=True)

    def spin_density(self, u: np.ndarray) -> np.ndarray:
        return (u.conj() * np.tensordot(self.matrices, u, 1)).real.sum(axis=1)

    def normalise(self, u: np.ndarray) -> np.ndarray:
        """A fixed magnetisation is met by the factors exp(tm)."""
        if (wanted := self.spinor.magnetization) is not None:
            fractions = self.fractions(u)
            tilt = brentq(
                lambda t: np.sum((self.m - wanted) * fractions * np.exp(2 * t * self.m)),
                -20,
                20,
                xtol=1e-16,
            )
            u = u * np.exp(tilt * self.m)
        return u / np.sqrt(self.dot(u, u))

    def share(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The factor on each component of u that gives v's part across the constraints."""
        share = np.full(self.m.shape, self.dot(u, v))
        if (wanted := self.spinor.magnetization) is not None:
            excess = self.m - wanted
            share += excess * self.dot(excess * u, v) / self.dot(excess * u, excess * u)
        return share

    def action(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The linear and the cubic part of Hu."""
        spinor, turned = self.spinor, np.tensordot(self.matrices, u, 1)
        linear = self.linear_action(u) + spinor.quadratic_zeeman * self.m**2 * u
        linear += sum(b * each for b, each in zip(spinor.field(*self.x), turned, strict=True))
        for strength, k, each in zip(spinor.spin_orbit, self.k, turned, strict=False):
            linear += strength * self.multiply(k, each)
        cubic = self.pair_field(abs(u) ** 2) * u
        cubic += spinor.spin_exchange * (self.spin_density(u)[:, None] * turned).sum(axis=0)
        if spinor.singlet:
            reversed_u = (-1.0) ** self.m * u[::-1] / np.sqrt(5)
            cubic += spinor.singlet * (u * reversed_u).sum(axis=0) * reversed_u.conj()
        return linear, cubic

    def evaluate(self, u: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        linear, cubic = self.action(u)
        mu = self.share(u, linear + cubic)
        return self.dot(u, linear + cubic / 2), mu, linear + cubic - mu * u

    def random_starts(self, count: int) -> Iterator[np.ndarray]:
        """A Gaussian times a random polynomial of degree 1 for each component."""
        rng = np.random.default_rng(0)
        monomials = np.array(np.broadcast_arrays(1.0, *(x / 2 for x in self.x)))
        envelope = np.exp(-sum((3 * x / x.max()) ** 2 for x in self.x))
        for _ in range(count):
            factors = rng.normal(size=(len(self.m), len(monomials), 2)) @ [1, 1j]
            yield envelope * np.tensordot(factors, monomials, 1)

    def evolved(self, u: np.ndarray, times: Sequence[float]) -> np.ndarray:
        """The states at those times, by an adaptive Runge–Kutta method of order 8."""

        def slope(_: float, flat: np.ndarray) -> np.ndarray:
            return -1j * np.add(*self.action(flat.reshape(u.shape))).ravel()

        flow = solve_ivp(slope, (0, times[-1]), u.ravel(), "DOP853", times, rtol=1e-10, atol=1e-12)
        return flow.y.T.reshape(len(times), *u.shape)
