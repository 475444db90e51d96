"""A state at the points of a quadrature rule, from which both schemes take their integrals."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from gpfem.linalg.mpi import total
from gpfem.problem.terms.term import Term, Values, local_density

# The relative step of a central difference by the amplitude. Its error, the square of this, about
# matches its round-off.
_STEP = 1e-5
# A density's Fourier moments stop at this mode, and fade out like exp(−36 (m/this)⁸). That blurs
# it over 1% of the period and keeps its lower moments in x, which a sharp cut would not.
_MOST_MODES = 256


@dataclass(frozen=True)
class Batch:
    """Some of this rank's points. All their arrays broadcast with each other."""

    weights: np.ndarray | float
    values: Values
    """Amplitudes and momenta, all with a common phase left out; coordinates; and fields."""


@dataclass(frozen=True)
class Samples:
    """The methods are collective."""

    comm: MPI.Comm
    batches: Callable[[], Iterable[Batch]]
    kernel_energy: Callable[[], float]
    """That of the terms that are not local."""
    nodes: Sequence[int]
    """By axis, about how many the state has."""

    def integrals(self, densities: Callable[[Values], Sequence[Any]]) -> np.ndarray:
        """The integral of each density. A rank may have no points, so their number is shared."""
        sums: Any = 0.0
        for batch in self.batches():
            sums = sums + np.array([np.sum(batch.weights * d) for d in densities(batch.values)])
        return np.sum(np.broadcast_arrays(*self.comm.allgather(sums)), axis=0)

    def energy(self, terms: Sequence[Term]) -> "EnergyParts":
        """The energy of an equation's terms."""

        def densities(values: Values) -> list[Any]:
            products = [product for term in terms for product in term.products]
            kinetic = sum(p.density(values) for p in products if p.momenta == 2)
            others = sum(p.density(values) for p in products if p.momenta < 2)
            lower, local, upper = (_local(terms, values, 1 + k * _STEP) for k in (-1, 0, 1))
            return [kinetic, others, local, (upper - lower) / (4 * _STEP)]

        kinetic, others, local, mean_field = self.integrals(densities)
        kernel = self.kernel_energy()
        return EnergyParts(kinetic, others, local + kernel, mean_field + 2 * kernel)

    def fourier_moments(self, density: Callable[[Values], Any], name: str, period: float) -> Any:
        """∫ density × exp(−2πimx/period) for m = 0, 1, …, as far as the points resolve them."""
        modes = np.arange(self.nodes["xyz".index(name)] // 2)[:_MOST_MODES]
        sums = np.zeros(len(modes), dtype=complex)
        for batch in self.batches():
            masses = batch.weights * density(batch.values)
            x, masses = _marginal(batch.values(name), masses)
            sums += np.vander(np.exp(-2j * np.pi / period * x), len(modes), True).T @ masses
        return total(self.comm, sums) * np.exp(-36 * (modes / _MOST_MODES) ** 8)


@dataclass(frozen=True)
class EnergyParts:
    """In the henning convention, as an `Equation` has them."""

    kinetic: float
    """Of the products of two momenta."""
    potential: float
    """Of the other products."""
    interaction: float
    """Of the local densities F and the kernels."""
    mean_field: float
    """∫ n ∂F/∂n, and the same for the kernels."""

    @property
    def total(self) -> float:
        return self.kinetic + self.potential + self.interaction

    @property
    def eigenvalue(self) -> float:
        """⟨E′(u), u⟩."""
        return 2 * (self.kinetic + self.potential + self.mean_field)


def _local(terms: Sequence[Term], values: Values, scale: float) -> Any:
    """The sum of the local densities, with the amplitudes times `scale`."""

    def scaled(variable: Any) -> Any:
        return values(variable) if isinstance(variable, str) else scale * values(variable)

    return sum(local_density(term.local, scaled) for term in terms if term.local)


def _marginal(x: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of a coordinate, and the sum of the masses at each."""
    distinct, places = np.unique(x, return_inverse=True)
    places = np.broadcast_to(places.reshape(x.shape), masses.shape)
    return distinct, np.bincount(places.ravel(), masses.ravel(), len(distinct))
