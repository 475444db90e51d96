"""Minimise a model's energy on a periodic Fourier grid. States are indexed [component, x, ...]."""

from collections.abc import Sequence

import numpy as np
from model import Model
from problem import Field
from scipy import fft
from scipy.special import spherical_jn


def wavenumbers(points: Sequence[int], steps: np.ndarray) -> tuple[np.ndarray, ...]:
    return np.ix_(*(2 * np.pi * fft.fftfreq(n, h) for n, h in zip(points, steps, strict=True)))


def dipolar_symbol(points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """For rfftn on the doubled grid. Cut off at the box's diagonal, the kernel sees no images."""
    reach = np.linalg.norm(points * steps)
    padded = [fft.next_fast_len(int(n)) for n in points + np.ceil(reach / steps)]
    kx, ky, kz = wavenumbers(padded, steps)
    kz = kz[..., : padded[2] // 2 + 1]
    k = np.sqrt(kx**2 + ky**2 + kz**2).clip(1e-12)
    cut_off = 1 - 3 * spherical_jn(1, k * reach) / (k * reach)
    kernel = fft.irfftn((3 * (kz / k) ** 2 - 1) * cut_off, padded)
    # Only distances within the box occur, so later transforms need just twice its points.
    return fft.rfftn(kernel[np.ix_(*(np.r_[:n, -n:0] for n in points))]).real


class FourierGrid:
    def __init__(self, model: Model, half_widths: Sequence[float], points: Sequence[int]) -> None:
        self.model, self.axes = model, tuple(range(1, len(points) + 1))
        steps = 2 * np.array(half_widths) / points
        self.volume = steps.prod()
        self.x = np.ix_(*(h * (np.arange(n) - n / 2) for n, h in zip(points, steps, strict=True)))
        self.k = wavenumbers(points, steps)
        self.kinetic = np.stack([sum(k**2 for k in self.k) / (2 * m) for m in model.masses])
        self.potential = self.sample(model.potentials)
        # A Rabi coupling exchanges atoms, which leaves one constraint on all components.
        self.norm_axes = (0, *self.axes) if model.rabi else self.axes
        self.norms = np.reshape(model.fractions, (-1,) + (1,) * len(points))
        self.dipolar = dipolar_symbol(np.array(points), steps) if model.dipolar else None

    def sample(self, fields: Sequence[Field]) -> np.ndarray:
        return np.stack([field(*self.x) for field in fields])

    def dot(self, v: np.ndarray, w: np.ndarray) -> float:
        return np.vdot(v, self.volume * w).real

    def share(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The coefficient of v along a normalised u, for each constraint."""
        return (self.volume * u.conj() * v).real.sum(self.norm_axes, keepdims=True) / self.norms

    def normalise(self, u: np.ndarray) -> np.ndarray:
        return u / np.sqrt(self.share(u, u))

    def multiply(self, symbol: np.ndarray, u: np.ndarray) -> np.ndarray:
        result = fft.ifftn(symbol * fft.fftn(u, axes=self.axes), axes=self.axes)
        return result if np.iscomplexobj(u) else result.real

    def kinetic_action(self, u: np.ndarray) -> np.ndarray:
        """(p − A)²u/2m for each component, where A is its vector potential, or 0."""
        if not self.model.vector_potentials:
            return self.multiply(self.kinetic, u)
        result = np.zeros_like(u)
        for axis, k in enumerate(self.k):
            a = self.sample([fields[axis] for fields in self.model.vector_potentials])
            once = self.multiply(k, u) - a * u
            result += self.multiply(k, once) - a * once
        return result / (2 * np.reshape(self.model.masses, (-1,) + (1,) * len(self.k)))

    def linear_action(self, u: np.ndarray) -> np.ndarray:
        """The part of Hu that does not depend on the density."""
        model = self.model
        linear = self.kinetic_action(u) + self.potential * u + model.rabi / 2 * u[::-1]
        if model.omega:
            (x, y, *_), (kx, ky, *_) = self.x, self.k
            linear = linear - model.omega * (x * self.multiply(ky, u) - y * self.multiply(kx, u))
        return linear

    def pair_field(self, density: np.ndarray) -> np.ndarray:
        """The mean field of the contact and dipolar interactions. It is linear in the density."""
        pair = np.tensordot(np.atleast_2d(self.model.beta), density, 1)
        if self.dipolar is not None:
            doubled = [2 * n for n in density.shape[1:]]
            field = fft.irfftn(self.dipolar * fft.rfftn(density[0], doubled), doubled)
            pair += self.model.dipolar * field[tuple(map(slice, density.shape[1:]))]
        return pair

    def precondition(self, residual: np.ndarray, mu: np.ndarray) -> np.ndarray:
        """A positive definite stand-in for the inverse of H, up to a factor."""
        shift = 1 + abs(mu)
        weight = 1 / np.sqrt(shift + self.potential - self.potential.min())
        return weight * self.multiply(1 / (shift + self.kinetic), weight * residual)

    def evaluate(self, u: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The energy, the chemical potentials and the residual."""
        model, density = self.model, abs(u) ** 2
        linear, pair = self.linear_action(u), self.pair_field(density)
        lhy = model.lhy * density * abs(u)
        hu = linear + (pair + lhy) * u
        energy = self.dot(u, linear + (pair / 2 + 0.4 * lhy) * u)
        for term in model.local_terms:
            energy_density, derivatives = term(density, *self.x)
            energy += np.sum(self.volume * energy_density)
            hu += derivatives * u
        mu = self.share(u, hu)
        return energy, mu, hu - mu * u


def minimise(grid: FourierGrid, u: np.ndarray, tolerance: float) -> np.ndarray:
    """Preconditioned CG. Its steps come from slopes, which round-off spares longer than E."""
    if grid.model.omega or grid.model.vector_potentials:
        u = u.astype(complex)
    u = grid.normalise(u)
    direction, old_residual, old_norm2 = 0 * u, 0 * u, np.inf
    for _ in range(5000):
        _, mu, residual = grid.evaluate(u)
        if grid.dot(residual, residual) < tolerance**2:
            return u
        z = grid.precondition(residual, mu)
        norm2 = grid.dot(residual, z)
        direction = max(0, (norm2 - grid.dot(old_residual, z)) / old_norm2) * direction - z
        direction -= grid.share(u, direction) * u
        old_residual, old_norm2 = residual, norm2
        unit = direction / np.sqrt(grid.dot(direction, direction))
        slope, probe = grid.dot(residual, unit), 1e-5
        ahead = grid.evaluate(grid.normalise(u + probe * unit))[2]
        curvature = (grid.dot(ahead, unit) - slope) / probe
        # Steps of at most 0.1 stay in the basin of a minimum that is only local.
        u = grid.normalise(u - slope / max(curvature, 10 * abs(slope)) * unit)
    raise RuntimeError("the Fourier minimiser did not converge")
