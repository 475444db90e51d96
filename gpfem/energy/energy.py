"""The energy on one space: its value, its derivatives, and solvers for them."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from ufl import Form
from ufl.core.expr import Expr

from gpfem.energy.manifold import Manifold, Point
from gpfem.energy.nonlinear import LocalTerms, Term
from gpfem.errors import SolverError
from gpfem.forms import observables, operators
from gpfem.forms.operators import Bilinear
from gpfem.forms.setting import Setting
from gpfem.forms.terms import LOCAL_TERMS
from gpfem.linalg.linear_solver import LinearSolver
from gpfem.linalg.mumps import Definite
from gpfem.linalg.vectors import Map
from gpfem.problem.spec import Equation
from gpfem.spaces.potential import SampledPotential
from gpfem.spaces.space import Operator, Space, Workload


class Energy:
    """Binds an equation to a space, and lasts until that is destroyed.

    A shift is a number, or one for each component, and stands for that multiple of M.
    """

    def __init__(
        self, equation: Equation, space: Space, potential: SampledPotential | None = None
    ) -> None:
        """`potential` stands in for a V that can no longer be evaluated."""
        self.equation, self.space = equation, space
        self.factors = max(LOCAL_TERMS[key].factors for key in equation.couplings)
        self.potential = potential or space.sample(equation, self.factors)
        self.setting = Setting(
            space.x,
            space.sampled(self.potential, self.factors),
            space.constant(equation.omega),
            {key: space.constant(value) for key, value in equation.couplings.items()},
            space.measure(2),
            space.measure(self.factors),
        )
        self.u, self.shifts = space.symbol(), space.constant(np.zeros(space.components))
        """What stands for the state and the shift in forms."""
        mass, self._a0 = (self._fixed_operator(form) for form in (operators.mass, operators.a0))
        self.manifold = Manifold(space, mass, equation.fractions, range(space.components))
        self.a0: Map = self._a0.apply
        self.terms: list[Term] = [LocalTerms(space, self.setting)]

    def _fixed_operator(self, form: Bilinear) -> Operator:
        return self.space.operator(form(self.setting, self.u, self.space.trial, self.space.test))()

    def point(self, u: np.ndarray) -> Point:
        """Normalise a vector and evaluate it from scratch."""
        u, mass = self.manifold.normalise(u, self.manifold.mass(u))
        return self.point_from(u, mass, self.a0(u), age=0)

    def point_from(self, u: np.ndarray, mass: np.ndarray, linear: np.ndarray, age: int) -> Point:
        """Evaluate a state on the manifold whose linear parts are known."""
        manifold, value, gradient = self.manifold, self.space.dot(linear, u) / 2, linear
        for term in self.terms:
            more, slope = term.evaluate(u)
            value, gradient = value + float(more), gradient + slope
        multipliers = manifold.multipliers(u, gradient)
        if not np.isfinite(eigenvalue := float(multipliers @ manifold.masses)):
            raise SolverError("the energy is not finite: V, β or the domain's size overflows")
        residual = gradient - manifold.scaled(multipliers, mass)
        return Point(
            u=u,
            mass=mass,
            linear=linear,
            energy=value,
            multipliers=multipliers[manifold.sphere_of],
            eigenvalue=eigenvalue,
            depth=eigenvalue - self.potential.floor,
            residual=residual,
            residual_norm=manifold.dual_norm(residual),
            age=age,
        )

    def round_off(self, point: Point) -> float:
        """The size of the residual that rounding u alone leaves."""
        return np.finfo(float).eps * self.manifold.dual_norm(self._a0.diagonal() * point.u)

    def linearized(self, u: np.ndarray, shift: ArrayLike, uses: int) -> Map:
        """A_|u| and a shift, by the cheapest route for so many uses."""
        return self._plus_a0([term.mean_field(u, uses) for term in self.terms], shift)

    def hessian(self, u: np.ndarray, shift: ArrayLike, uses: int = 1) -> Map:
        """The same for E″(u)."""
        return self._plus_a0([term.hessian(u, uses) for term in self.terms], shift)

    def _plus_a0(self, parts: list[Map], shift: ArrayLike) -> Map:
        manifold, each = self.manifold, np.empty(len(self.manifold.masses))
        each[manifold.sphere_of] = shift
        if each.any():
            parts.append(lambda v: manifold.scaled(each, manifold.mass(v)))
        return lambda v: sum((part(v) for part in parts), self.a0(v))

    def shifted(self, form: Bilinear) -> Form:
        """The form in the symbols `u` and `shifts`."""
        space = self.space
        return operators.shifted(form, self.setting, self.u, self.shifts, space.trial, space.test)

    def operator(self, form: Bilinear, u: np.ndarray, shift: ArrayLike) -> Map:
        """A symmetric form at u, made ready to be applied many times."""
        return self.space.operator(self.shifted(form), self.u, self.shifts)(u, shift).apply

    def solver(self, form: Bilinear, prefix: str, use: Workload) -> LinearSolver:
        """Its `update` takes u and a shift."""
        inputs = self.u, self.shifts
        make = partial(self.space.preconditioner, self.shifted(form), inputs, use)
        return LinearSolver(self.space, prefix, make)

    def integrals(self, forms: Callable[[Setting, Expr], Sequence[Form]], u: np.ndarray) -> Any:
        """The values at u of forms without an argument."""
        return np.array(self.space.assembler(forms(self.setting, self.u), self.u)(u))

    @cached_property
    def turning(self) -> Callable[[np.ndarray, ArrayLike], list[np.ndarray]]:
        """From u and an axis, (∂u/∂θ, ·)."""
        axis = self.space.constant([0, 0])
        form = observables.turning(self.setting, axis, self.u, self.space.test)
        return self.space.assembler([form], self.u, axis)


def update_below_spectrum(solver: LinearSolver, point: Point, margin: float) -> float:
    """Update with the shift margin − λ, raising the margin while the form is indefinite."""
    while solver.update(point.u, margin - point.multipliers) is Definite.NO:
        # A margin of one depth already lifts every form above the bottom of the trap.
        if margin > 8 * point.depth:
            raise SolverError(f"the factorisation of {solver.prefix} failed")
        margin *= 4
    return margin
