"""The products of an energy as the Hamiltonian of one atom, in the henning convention:

    H(x, p) = Σ p_a C_ab(x) p_b,    for a, b among 1, x, y and z, with p_1 = 1.

Each C_ab is a matrix on the components. For the paper's energy H = |p − A|² + W, with the vector
potential A = Ω(−y, x)/2 and the confining potential W = V − |A|².
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpfem.problem.formulas.formula import Amplitude
from gpfem.problem.terms.term import Product

type _Entries = dict[tuple[Amplitude, Amplitude], Any]
"""Those of C that are not 0. Each is a number, or an array over the points."""

# By dimension, the momenta along each axis among which the lowest band's minimum is sought.
_MOMENTA = {1: 81, 2: 21, 3: 9}
# All of those are tried at the deepest so many points, and at as many that are spread evenly. The
# other points try only the ones that were best there.
_SCOUTS = 24


class SingleParticle:
    """At some points. Results are arrays whose last axes are those of the points."""

    def __init__(
        self,
        products: Sequence[Product],
        components: int,
        factor: Callable[[str], np.ndarray],
        shape: tuple[int, ...],
    ) -> None:
        """`factor` gives a field's or a coordinate's values at the points, which have `shape`."""
        self._products, self._factor = products, factor
        self._components, self._shape = components, shape
        self._entries: _Entries = {}
        for product in products:
            # Real entries stay real, which halves the work.
            weight = product.weight if product.weight.imag else product.weight.real
            entry = weight if product.factor is None else weight * factor(product.factor)
            # The energy is half of the form, and a real part is half a sum with the conjugate.
            for pair, value in (
                ((product.left, product.right), entry),
                ((product.right, product.left), np.conj(entry)),
            ):
                self._entries[pair] = self._entries.get(pair, 0) + value
        sides = (left for left, _ in self._entries if left.axis is not None)
        self._momenta = list(dict.fromkeys(sides))
        self._dimension = 1 + max((side.axis or 0 for side in self._momenta), default=0)

    @cached_property
    def potential(self) -> np.ndarray:
        """The least potential that each component can feel: V, less any couplings to others."""
        return self._lower_bounds(self._entries)

    @cached_property
    def confining(self) -> np.ndarray:
        """W for each component: a lower bound of H over all p, or −inf where there is none.

        Eliminating the momenta completes the square in each.
        """
        entries, is_definite = dict(self._entries), np.True_
        for momentum in self._momenta:
            pivot = np.real(entries.pop((momentum, momentum), 0.0))
            is_definite = is_definite & (pivot > 0)
            pivot = np.where(pivot > 0, pivot, 1.0)
            row = {b: entry for (a, b), entry in entries.items() if a == momentum}
            entries = {pair: entry for pair, entry in entries.items() if momentum not in pair}
            for a, left in row.items():
                for b, right in row.items():
                    entries[a, b] = entries.get((a, b), 0) - np.conj(left) * right / pivot
        bounds = self._lower_bounds(entries)
        return bounds if is_definite.all() else np.where(is_definite, bounds, -np.inf)

    @cached_property
    def inverse_masses(self) -> np.ndarray:
        """The factor of each p², as [component, axis]."""
        return self._by_axis(lambda own, momentum: self._entries.get((momentum, momentum), 0))

    @cached_property
    def vector_potential(self) -> np.ndarray:
        """A, as [component, axis]: the momentum at which a component alone has the least energy."""
        linear = self._by_axis(lambda own, momentum: self._entries.get((own, momentum), 0))
        masses = np.divide(1, self.inverse_masses, 0 * linear, where=self.inverse_masses > 0)
        return -linear * masses

    def matrix(self, momentum: np.ndarray) -> np.ndarray:
        """H as [point, component, component], for momenta that broadcast to [point, axis]."""

        def part(side: Amplitude) -> Any:
            return 1 if side.axis is None else momentum[..., side.axis]

        shape = np.broadcast_shapes(self._shape, momentum.shape[:-1])
        matrix = np.zeros((*shape, self._components, self._components), dtype=complex)
        for (a, b), entry in self._entries.items():
            matrix[..., a.component, b.component] += part(a) * entry * part(b)
        return matrix

    def likely_momenta(self) -> np.ndarray:
        """A grid that covers the minima of the lowest band, as [momentum, point, axis]."""
        middle = self.vector_potential.mean(axis=0)
        sums = np.zeros_like(self.vector_potential)
        # No band has its minimum further out than the sizes of the terms linear in p add up to.
        for (a, b), entry in self._entries.items():
            if a.axis is None and b.axis is not None:
                inverse_mass = self.inverse_masses[b.component, b.axis]
                shift = middle[b.axis] if a.component == b.component else 0
                sums[a.component, b.axis] += np.abs(entry / inverse_mass + shift)
        reach = sums.max(axis=0)
        if not reach.any():
            return np.moveaxis(middle, 0, -1)[None]
        line = np.linspace(-1, 1, _MOMENTA[self._dimension])
        steps = np.stack(np.meshgrid(*[line] * self._dimension), -1).reshape(-1, self._dimension)
        steps = steps.reshape(len(steps), *[1] * len(self._shape), self._dimension)
        return np.moveaxis(middle, 0, -1) + steps * np.moveaxis(reach, 0, -1)

    def band_bottom(self, levels: np.ndarray) -> np.ndarray:
        """The least eigenvalue of H − diag(levels) over p, at a list of points.

        Unlike `confining`, it is attained. Only the momenta that are best at some scouts are tried,
        among them the deepest points. So at the others it may be too high.
        """
        momenta, [count] = self.likely_momenta(), self._shape
        deepest = np.argsort((self.confining - levels[:, None]).min(axis=0))[:_SCOUTS]
        scouts = np.r_[deepest, np.linspace(0, count - 1, min(count, _SCOUTS)).astype(int)]
        best = self._at(scouts)._lowest_band(momenta[:, scouts], levels).argmin(axis=0)
        return self._lowest_band(momenta[np.unique(best)], levels).min(axis=0, initial=np.inf)

    def _lowest_band(self, momenta: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(self.matrix(momenta) - np.diag(levels))[..., 0]

    def _at(self, chosen: np.ndarray) -> "SingleParticle":
        """The same at some of a list of points."""
        return SingleParticle(
            self._products, self._components, lambda name: self._factor(name)[chosen], chosen.shape
        )

    def _lower_bounds(self, entries: _Entries) -> np.ndarray:
        """Gershgorin's, for each row of the matrix that has no momentum."""
        bounds = np.zeros((self._components, *self._shape))
        for (a, b), entry in entries.items():
            if a.axis is None and b.axis is None:
                bounds[a.component] += np.real(entry) if a == b else -np.abs(entry)
        return bounds

    def _by_axis(self, entry_of: Callable[[Amplitude, Amplitude], Any]) -> np.ndarray:
        """The real parts of the entries for an amplitude and a momentum, as [component, axis]."""
        values = np.zeros((self._components, self._dimension, *self._shape))
        for j, axis in np.ndindex(values.shape[:2]):
            values[j, axis] = np.real(entry_of(Amplitude(j), Amplitude(j, axis)))
        return values
