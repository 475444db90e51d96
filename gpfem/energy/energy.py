"""The energy on one space: its value and its derivatives."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from ufl import Form
from ufl.core.expr import Expr

from gpfem.energy.kernel import KernelTerm
from gpfem.energy.manifold import Manifold, Point
from gpfem.energy.nonlinear import LocalTerms, NonlinearPart
from gpfem.errors import SolverError
from gpfem.forms import operators
from gpfem.forms.operators import Bilinear
from gpfem.forms.setting import Setting
from gpfem.linalg.mpi import smallest
from gpfem.linalg.precision import ABOVE_NOISE, SINGLE_OVER_DOUBLE, is_single
from gpfem.linalg.vectors import Map
from gpfem.problem.equation import Equation
from gpfem.problem.formulas.formula import coordinate
from gpfem.problem.single_particle import SingleParticle
from gpfem.problem.terms.local import degree_in_u
from gpfem.spaces.fields import SampledField
from gpfem.spaces.space import Operator, Space

# The quadrature is exact up to n⁴. Beyond that its error is small, and the estimate covers it.
_MOST_FACTORS = 8
# A depth within this factor of 1 keeps squares of densities and forces in single precision's range.
_WIDEST_SCALE = 1e7
# So many depths outweigh any attraction between components, and any gap.
_FAR_BELOW = 100


class Energy:
    """Binds an equation to a space, and lasts until that is destroyed.

    A shift is a number, or one for each component, and stands for that multiple of M.
    """

    def __init__(
        self, equation: Equation, space: Space, potentials: Sequence[SampledField] = ()
    ) -> None:
        """`potentials` stand in for traps that can no longer be evaluated, one a component."""
        self.equation, self.space = equation, space
        degree = max(degree_in_u(term.local) for term in equation.terms if term.local)
        self.factors = int(min(np.ceil(degree), _MOST_FACTORS))
        """The fine quadrature is exact for products of so many functions."""
        stored = dict(zip(equation.traps, potentials, strict=False))
        self.fields = {
            name: stored.get(name) or space.sample(field, self.factors)
            for name, field in equation.fields.items()
        }
        """At the points of that quadrature."""
        self.setting = Setting(
            equation.terms,
            space.x,
            {name: space.sampled(field, self.factors) for name, field in self.fields.items()},
            cache(space.constant),
            space.measure(2),
            space.measure(self.factors),
        )
        self.u = space.symbol()
        """Stands for the state in forms."""
        self.shifts = space.constant(np.zeros(space.components))
        """Stands for the shift in forms."""
        self.manifold = Manifold(space, self._fixed_operator(operators.mass), equation.constraints)
        self._a0 = self._fixed_operator(operators.a0)
        self.a0: Map = self._a0.apply
        self.floors = self._floors()
        """For each component, a lower bound of a₀ over M."""
        self.floor = float(equation.fractions @ self.floors)
        """A lower bound of a₀(u, u) on the manifold."""
        self.kernels = [KernelTerm(space, kernel, self.factors) for kernel in equation.kernels]
        self.nonlinear: list[NonlinearPart] = [LocalTerms(space, self.setting), *self.kernels]

    @property
    def potentials(self) -> list[SampledField]:
        """The trap V of each component."""
        return [self.fields[name] for name in self.equation.traps]

    def single_particles(self) -> Iterator[SingleParticle]:
        """The quadratic terms at the fine quadrature's points, a batch of cells at a time."""

        def factor(batch: slice, points: Callable[[], np.ndarray], name: str) -> np.ndarray:
            if name not in self.fields:
                return coordinate(name, points())
            # Beside a jump a projected field overshoots, as the field itself does not.
            return np.maximum(self.fields[name].values[batch], self.fields[name].lowest)

        for batch, points in self.space.sampled_points(self.factors):
            shape = self.potentials[0].values[batch].shape
            factors = partial(factor, batch, cache(points))
            yield SingleParticle(self.equation.products, self.space.components, factors, shape)

    def _floors(self) -> np.ndarray:
        lowest = np.full(self.space.components, np.inf)
        for batch in self.single_particles():
            lowest = np.minimum(lowest, batch.confining.min(axis=(1, 2), initial=np.inf))
        floors = smallest(self.space.comm, lowest[:, None], axis=1)
        return self.equation.constraints.highest_below(floors) - self.longest_wave

    @cached_property
    def longest_wave(self) -> float:
        """Σ 1/period². With no wall a uniform gas costs nothing, so this sets a scale of energy."""
        mesh = self.space.mesh
        periods = np.ptp(mesh.bounds, axis=1)[list(mesh.periodic)]
        return float((1 / periods**2).sum())

    def _fixed_operator(self, form: Bilinear) -> Operator:
        return self.space.operator(form(self.setting, self.u, self.space.trial, self.space.test))()

    def point(self, u: np.ndarray) -> Point:
        """Put a vector on the manifold, and evaluate it from scratch."""
        u, mass = self.manifold.normalise(u, self.manifold.mass(u))
        return self.point_from(u, mass, self.a0(u), age=0)

    def in_full(self, point: Point) -> Point:
        """The point itself, or if it is in single precision, its state evaluated in double."""
        return self.point(point.u.astype(float)) if is_single(point.u) else point

    def point_from(self, u: np.ndarray, mass: np.ndarray, linear: np.ndarray, age: int) -> Point:
        """Evaluate a state on the manifold, for which Mu and a₀u are known."""
        manifold, quadratic = self.manifold, self.space.dot(linear, u)
        value, gradient = quadratic / 2, linear
        for part in self.nonlinear:
            more, slope = part.evaluate(u)
            value, gradient = value + float(more), gradient + slope
        norms, along_u = manifold.norms(u, mass), manifold.dots(gradient, u)
        if not np.isfinite(value + (eigenvalue := float(along_u.sum()))):
            raise NotFinite(
                "the energy is not finite: a term has no value at this density, or V, β or the "
                "domain's size overflows"
            )
        multipliers = manifold.fitted(norms, along_u)
        residual = gradient - manifold.scaled(multipliers, mass)
        depth = quadratic - self.floor + abs(eigenvalue - quadratic)
        if manifold.constraints.is_at_apex(norms):
            # The empty components are stationary with any λ. A low one keeps all methods out of
            # them, and it is for the verdict to tell whether filling them would gain.
            multipliers = np.where(norms > 0, multipliers, self.floors - _FAR_BELOW * depth)
        return Point(
            u=u,
            mass=mass,
            linear=linear,
            norms=norms,
            energy=value,
            multipliers=multipliers,
            eigenvalue=eigenvalue,
            depth=depth,
            residual=residual,
            residual_norm=manifold.dual_norm(residual),
            age=age,
        )

    def round_off(self, point: Point) -> float:
        """The size of the residual that rounding u alone leaves."""
        return np.finfo(float).eps * self.manifold.dual_norm(self._a0_diagonal * point.u)

    def single_will_do(self, point: Point, needed: float) -> bool:
        """Whether single precision shows residuals and curvatures there as small as `needed`."""
        if not self.space.takes_single or not 1 / _WIDEST_SCALE < point.depth < _WIDEST_SCALE:
            return False
        return ABOVE_NOISE * SINGLE_OVER_DOUBLE * self.round_off(point) < needed

    @cached_property
    def _a0_diagonal(self) -> np.ndarray:
        return self._a0.diagonal()

    def linearized(self, u: np.ndarray, shift: ArrayLike, uses: int) -> Map:
        """A_|u| and a shift, by the cheapest route for so many uses."""
        return self._plus_a0([part.mean_field(u, uses) for part in self.nonlinear], shift)

    def hessian(self, u: np.ndarray, shift: ArrayLike, uses: int = 1) -> Map:
        """E″(u) and a shift, by the cheapest route for so many uses."""
        return self._plus_a0([part.hessian(u, uses) for part in self.nonlinear], shift)

    def _plus_a0(self, parts: list[Map], shift: ArrayLike) -> Map:
        manifold, shifts = self.manifold, np.broadcast_to(shift, self.space.components)
        if shifts.any():
            parts.append(lambda v: manifold.scaled(shifts, manifold.mass(v)))
        return lambda v: sum((part(v) for part in parts), self.a0(v))

    def shifted(self, form: Bilinear) -> Form:
        """The form and a shift, in the symbols `u` and `shifts`."""
        space = self.space
        return operators.shifted(form, self.setting, self.u, self.shifts, space.trial, space.test)

    def integrals(self, forms: Callable[[Setting, Expr], Sequence[Form]], u: np.ndarray) -> Any:
        """The values at u of forms without an argument. An empty form has the value 0."""
        written = forms(self.setting, self.u)
        kept = [k for k, form in enumerate(written) if not form.empty()]
        values = np.zeros(len(written))
        values[kept] = self.space.assembler([written[k] for k in kept], self.u)(u)
        return values


class NotFinite(SolverError):
    """The energy has no value at a state."""
