"""The energy on one space: its value, its derivatives, and solvers for them."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from ufl import Form
from ufl.core.expr import Expr

from gpfem.energy.dipolar import DipolarTerm
from gpfem.energy.manifold import Manifold, Point
from gpfem.energy.nonlinear import LocalTerms, Term
from gpfem.errors import SolverError
from gpfem.forms import observables, operators
from gpfem.forms.operators import Bilinear
from gpfem.forms.setting import Setting
from gpfem.forms.terms import LOCAL_TERMS
from gpfem.linalg.linear_solver import LinearSolver
from gpfem.linalg.mpi import largest
from gpfem.linalg.mumps import Definite
from gpfem.linalg.vectors import Map
from gpfem.problem.attraction import may_collapse
from gpfem.problem.spec import Equation
from gpfem.spaces.potential import SampledPotential
from gpfem.spaces.space import Operator, Space, Workload

# A density's peak exceeds its largest nodal value by less than this factor.
_BETWEEN_NODES = 1.5
# Over the squared period, a uniform gas turns unstable long before its energy falls by this.
_UNIFORM_ATTRACTION = 20
# So many fourfold raises take the least margin in use, 1e-5 depths, beyond 1000 depths. A few of
# those lift every form above the bottom of the trap and of any attraction.
_MOST_RAISES = 14


class Energy:
    """Binds an equation to a space, and lasts until that is destroyed.

    A shift is a number, or one for each component, and stands for that multiple of M.
    """

    def __init__(
        self, equation: Equation, space: Space, potentials: Sequence[SampledPotential] = ()
    ) -> None:
        """`potentials` stand in for those that can no longer be evaluated."""
        self.equation, self.space, components = equation, space, equation.components
        self.factors = max(LOCAL_TERMS[key].factors for key in equation.couplings)
        self.potentials = potentials or self._sampled()
        distinct = {id(potential): potential for potential in self.potentials}
        symbols = {
            key: space.sampled(potential, self.factors) for key, potential in distinct.items()
        }
        masses = [component.mass for component in components]
        self.setting = Setting(
            space.x,
            [symbols[id(potential)] for potential in self.potentials],
            space.constant([component.omega for component in components]),
            None if set(masses) == {1} else space.constant(masses),
            None if equation.rabi is None else space.constant(equation.rabi),
            {key: space.constant(value) for key, value in equation.couplings.items()},
            space.measure(2),
            space.measure(self.factors),
        )
        self.u, self.shifts = space.symbol(), space.constant(np.zeros(space.components))
        """What stands for the state and the shift in forms."""
        mass, self._a0 = (self._fixed_operator(form) for form in (operators.mass, operators.a0))
        self.a0: Map = self._a0.apply
        self.floors = np.array([potential.floor for potential in self.potentials])
        """For each component, a lower bound of a₀ over M."""
        if equation.rabi is None:
            self.manifold = Manifold(space, mass, equation.fractions, range(space.components))
        else:
            self.manifold = Manifold(space, mass, [1.0], [0, 0])
            self.floors[:] = self.floors.min() - abs(equation.rabi) / 2
        # With no wall a uniform gas costs nothing, so the longest wave sets a scale of energy.
        periods = np.ptp(space.mesh.bounds, axis=1)[list(space.mesh.periodic)]
        self.floors -= (1 / periods**2).sum()
        self.floor = float(equation.fractions @ self.floors)
        self._collapsed = self.floor / 2 - _UNIFORM_ATTRACTION * (1 / periods**2).sum()
        self.may_collapse = may_collapse(equation, space.mesh.dimension)
        self.not_local = (
            [DipolarTerm(space, equation.dipoles, self.factors)] if equation.dipoles else []
        )
        self.terms: list[Term] = [LocalTerms(space, self.setting), *self.not_local]

    def _sampled(self) -> list[SampledPotential]:
        """Once for all components that feel the same."""
        keys = [(id(c.potential), c.omega, c.mass) for c in self.equation.components]
        alike = dict(zip(keys, self.equation.components, strict=True))
        sampled = {
            key: self.space.sample(component, self.factors) for key, component in alike.items()
        }
        return [sampled[key] for key in keys]

    def _fixed_operator(self, form: Bilinear) -> Operator:
        return self.space.operator(form(self.setting, self.u, self.space.trial, self.space.test))()

    def point(self, u: np.ndarray) -> Point:
        """Normalise a vector and evaluate it from scratch."""
        u, mass = self.manifold.normalise(u, self.manifold.mass(u))
        return self.point_from(u, mass, self.a0(u), age=0)

    def point_from(self, u: np.ndarray, mass: np.ndarray, linear: np.ndarray, age: int) -> Point:
        """Evaluate a state on the manifold whose linear parts are known."""
        manifold, quadratic = self.manifold, self.space.dot(linear, u)
        value, gradient = quadratic / 2, linear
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
            depth=quadratic - self.floor + abs(eigenvalue - quadratic),
            residual=residual,
            residual_norm=manifold.dual_norm(residual),
            age=age,
        )

    def has_collapsed(self, energy: float) -> bool:
        """Below the floor, attraction outweighs the kinetic energy, and shrinking only gains."""
        return self.may_collapse and energy < self._collapsed

    def deepest_mean_field(self, u: np.ndarray) -> float:
        """How far at most the mean field lies below 0."""
        pull = np.maximum(-self.equation.couplings["beta"], 0)
        pull += 2 * abs(self.equation.dipoles.strength) if self.equation.dipoles else 0
        if not pull.any():
            return 0.0
        peaks = largest(self.space.comm, np.abs(self.space.values(u)), axis=1) ** 2
        return _BETWEEN_NODES * float((pull @ peaks).max())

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
        local = self.space.operator(self.shifted(form), self.u, self.shifts)(u, shift).apply
        if (left_out := self._left_out(form)) is None:
            return local
        rest = left_out(u, shift)
        return lambda v: local(v) + rest(v)

    def _left_out(self, form: Bilinear) -> Callable[[np.ndarray, ArrayLike], Map] | None:
        """What the terms that are not local add to a UFL form."""
        if form not in (operators.hessian, operators.linearized) or not self.not_local:
            return None

        def at(u: np.ndarray, _: ArrayLike) -> Map:
            parts = [
                (term.hessian if form is operators.hessian else term.mean_field)(u, 1)
                for term in self.not_local
            ]
            return lambda v: np.sum([part(v) for part in parts], axis=0)

        return at

    def solver(self, form: Bilinear, prefix: str, use: Workload) -> LinearSolver:
        """Its `update` takes u and a shift."""
        inputs = self.u, self.shifts
        make = partial(self.space.preconditioner, self.shifted(form), inputs, use)
        return LinearSolver(self.space, prefix, make, self._left_out(form))

    def integrals(self, forms: Callable[[Setting, Expr], Sequence[Form]], u: np.ndarray) -> Any:
        """The values at u of forms without an argument."""
        return np.array(self.space.assembler(forms(self.setting, self.u), self.u)(u))

    @cached_property
    def moving(self) -> Callable[[np.ndarray, ArrayLike, ArrayLike], list[np.ndarray]]:
        """From u and a rigid motion's shift and spin, (the rate at which u changes, ·)."""
        shift, spin = (self.space.constant(np.zeros(3)) for _ in range(2))
        form = observables.moving(self.setting, shift, spin, self.u, self.space.test)
        return self.space.assembler([form], self.u, shift, spin)


def update_below_spectrum(solver: LinearSolver, point: Point, margin: float) -> float:
    """Update with the shift margin − λ, raising the margin while the form is indefinite."""
    return margin * update_until_definite(solver, point.u, -point.multipliers, margin)


def update_until_definite(
    solver: LinearSolver, u: np.ndarray, shifts: np.ndarray, margin: float | np.ndarray
) -> float:
    """Update with the shifts plus a multiple of the margin, and return that multiple."""
    for raises in range(_MOST_RAISES + 1):
        if solver.update(u, shifts + 4.0**raises * margin) is not Definite.NO:
            return 4.0**raises
    raise SolverError(f"the factorisation of {solver.prefix} failed: no shift makes it definite")
