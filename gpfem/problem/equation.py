"""An energy and its constraints, in the one convention that the numerics use.

For the paper's problem the terms add up to

    E(u) = ½ ∫ |∇u|² + V|u|² − Ω ū L₃u + β/2 |u|⁴,    ∫ |u|² = 1.

What the numerics need to know of an equation is worked out from its terms, never from their names.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, wraps
from weakref import WeakKeyDictionary

import numpy as np

from gpfem.problem.constraints import Constraints
from gpfem.problem.field import Field
from gpfem.problem.formulas.formula import Amplitude, coordinate
from gpfem.problem.single_particle import SingleParticle
from gpfem.problem.terms.term import AXES, Kernel, Product, Term, local_density

TO_HENNING = {"henning": 1.0, "bao": 2.0}
"""By convention, the factor on V, Ω and each coupling."""

# So many probes stand for a place in general, beside those where some field is extreme.
_TYPICAL_PROBES = 40
# At these densities the lowest power of n leads, all count, and the highest leads.
_TELLING_DENSITIES = (1e-8, 0.1, 1e30)
# The step of the central differences that give curl A. They err by its square.
_STEP = 1e-3
# Over the slopes of A, a curl that is no more than that error.
_NO_CURL = 1e-6


@dataclass(frozen=True, eq=False)
class Equation:
    convention: str
    """The one that outputs go back to."""
    terms: tuple[Term, ...]
    fields: Mapping[str, Field]
    """By the names that the terms use."""
    traps: tuple[str, ...]
    """For each component, the name of the field that `potential` gave it."""
    constraints: Constraints
    probes: np.ndarray
    """Points that cover the domain, or all space if that is not known."""
    motions: Sequence[Sequence[float]] | None = None
    """The symmetries of a V that can no longer be evaluated, as stored with it."""
    spin: int | None = None
    """F, if the components are those of a spinor."""
    magnetization: float | None = None
    """∫ F_z, if that was fixed. In real time the constraints lack it where a term changes it."""

    @property
    def to_user(self) -> float:
        """Turns V, β, Ω, an eigenvalue or a residual back into the user's convention."""
        return 1 / TO_HENNING[self.convention]

    @property
    def components(self) -> int:
        return len(self.traps)

    @property
    def dimension(self) -> int:
        return self.probes.shape[1]

    @property
    def fractions(self) -> np.ndarray:
        return self.constraints.fractions

    @property
    def potentials(self) -> list[Field]:
        """V for each component. The terms may add to it."""
        return [self.fields[name] for name in self.traps]

    @cached_property
    def products(self) -> list[Product]:
        return [product for term in self.terms for product in term.products]

    @property
    def kernels(self) -> list[Kernel]:
        """With the strengths that they have now."""
        return [term.kernel for term in self.terms if term.kernel]

    @property
    def smooth(self) -> bool:
        return all(field.smooth for field in self.fields.values())

    @property
    def changes(self) -> bool:
        """Whether it depends on time."""
        fields_change = any(field.later for field in self.fields.values())
        return fields_change or any(kernel.changes for kernel in self.kernels)

    @property
    def has_users_terms(self) -> bool:
        return not all(term.is_built_in for term in self.terms)

    @property
    def has_gauge_field(self) -> bool:
        """Whether a term is linear in the momentum, so that a ground state may carry currents."""
        return any(product.momenta == 1 for product in self.products)

    @property
    def has_coupling(self) -> bool:
        """Whether a quadratic term moves atoms between components."""
        return any(product.couples for product in self.products)

    @property
    def couples_momenta(self) -> bool:
        """Whether atoms gain momentum as they change component, as in a Raman coupling."""
        if not self.has_coupling:
            return False
        if any(product.couples and product.momenta for product in self.products):
            return True
        own = self.kinetic_part(self.telling_points).vector_potential
        return bool(np.any(own != own[0]))

    @property
    def interaction_varies(self) -> bool:
        """Whether a local density depends on position."""
        names = {name for term in self.terms if term.local for name in term.local.names}
        return not all(self.fields[name].is_uniform for name in names)

    @property
    def depends_on_phases(self) -> bool:
        """Whether a local density depends on the phases between components."""
        return any(term.local and term.local.amplitudes for term in self.terms)

    @cached_property
    def couples_groups(self) -> bool:
        """Whether one does so between components that the constraints scale differently."""
        group = self.constraints.groups.argmax(axis=0)
        return any(group[p.left.component] != group[p.right.component] for p in self.products)

    @cached_property
    def rotates(self) -> bool:
        """Whether some component's vector potential has a curl, and so makes vortices."""
        if not self.has_gauge_field:
            return False
        points, steps = self.telling_points, _STEP * np.eye(self.dimension)
        slopes = np.array(
            [
                self.kinetic_part(points + h).vector_potential
                - self.kinetic_part(points - h).vector_potential
                for h in steps
            ]
        )
        curl = slopes - slopes.swapaxes(0, 2)
        return bool(np.any(np.abs(curl) > _NO_CURL * np.nanmax(np.abs(slopes))))

    @cached_property
    def masses(self) -> np.ndarray:
        """Each component's. If it varies, the typical one along the axis where it is lightest."""
        inverses = np.median(self.kinetic_part(self.telling_points).inverse_masses, axis=2).max(1)
        # Where the kinetic energy is not positive there is no ground state, as `confining` shows.
        return 1 / np.where(inverses > 0, inverses, 1)

    def at(self, time: float) -> "Equation":
        """The equation as it is after that time, and as it goes on from there."""
        if not self.changes:
            return self
        fields = {name: field.at(time) for name, field in self.fields.items()}
        terms = tuple(
            replace(term, kernel=term.kernel.at(time)) if term.kernel else term
            for term in self.terms
        )
        return replace(self, fields=fields, terms=terms)

    def with_fields(self, fields: Mapping[str, Field]) -> "Equation":
        """With these in place of the fields of the same names."""
        return replace(self, fields={**self.fields, **fields})

    def with_couplings(self, share: float) -> "Equation":
        """With that share of every interaction: of all that is not quadratic in u."""
        return replace(self, terms=tuple(term.with_coupling(share) for term in self.terms))

    def without_traps(self) -> "Equation":
        """With V = 0."""
        flat = Field(lambda points: np.zeros(len(points)), smooth=True)
        return self.with_fields(dict.fromkeys(self.traps, flat))

    def factor(self, name: str, points: np.ndarray) -> np.ndarray:
        """The values of a coordinate or a field. Raises InputError where there is none."""
        return coordinate(name, points) if name in AXES else self.fields[name].evaluate(points)

    def probed(self, name: str, points: np.ndarray) -> np.ndarray:
        """The same for a term's coefficient, at points where it may have no finite value."""
        if name in AXES or (unchecked := self.fields[name].unchecked) is None:
            return self.factor(name, points)
        return unchecked(points)

    def single_particle(self, points: np.ndarray, checked: bool = True) -> SingleParticle:
        """The quadratic terms at these points. Unless `checked`, a coefficient may be nan there."""
        factor = cache(lambda name: (self.factor if checked else self.probed)(name, points))
        return SingleParticle(self.products, self.components, factor, (len(points),))

    def kinetic_part(self, points: np.ndarray) -> SingleParticle:
        """Only the terms with a momentum, for which V need not have a value."""
        products = [product for product in self.products if product.momenta]
        factor = cache(lambda name: self.probed(name, points))
        return SingleParticle(products, self.components, factor, (len(points),))

    @cached_property
    def telling_points(self) -> np.ndarray:
        """A few probes that show the whole range of the terms' coefficients."""
        return self.telling_among(self.probes)

    def telling_among(self, points: np.ndarray) -> np.ndarray:
        """Some typical ones, and those at which a coefficient or the interaction is extreme."""
        values = self._coefficients(self.fields.keys() - set(self.traps), points)
        is_defined = np.isfinite(values).all(axis=0)
        if not len(values) or not is_defined.any():
            return points[:1]
        points, values = points[is_defined], values[:, is_defined]
        if self.interaction_varies:
            # A sum of coefficients may be least where none of them is.
            values = np.vstack([values, np.nan_to_num(self._interactions(points))])
        typical = np.linspace(0, len(points) - 1, _TYPICAL_PROBES).astype(int)
        return points[np.unique([*typical, *values.argmin(axis=1), *values.argmax(axis=1)])]

    def _interactions(self, points: np.ndarray) -> np.ndarray:
        """The local densities' sum for a few gases, as [gas, point]."""
        compositions = np.c_[np.eye(self.components), self.fractions]
        amplitudes = np.sqrt(np.kron(compositions, _TELLING_DENSITIES))[..., None]
        factor = cache(lambda name: self.probed(name, points))

        def values(variable: Amplitude | str) -> np.ndarray:
            return factor(variable) if isinstance(variable, str) else amplitudes[variable.component]

        with np.errstate(all="ignore"):
            return np.asarray(sum(local_density(t.local, values) for t in self.terms if t.local))

    def _coefficients(self, names: Iterable[str], points: np.ndarray) -> np.ndarray:
        return np.reshape([self.probed(name, points) for name in names], (-1, len(points)))


def per_equation[Result](function: Callable[[Equation], Result]) -> Callable[[Equation], Result]:
    """A decorator that keeps a function's result for as long as the equation lives."""
    results = WeakKeyDictionary[Equation, Result]()

    @wraps(function)
    def remembering(equation: Equation) -> Result:
        if equation not in results:
            results[equation] = function(equation)
        return results[equation]

    return remembering
