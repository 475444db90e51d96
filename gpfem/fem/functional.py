"""The energy on one space: its value, its derivatives and its operators."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from gpfem.errors import SolverError
from gpfem.fem.assembly import CompiledAssembler
from gpfem.fem.potential import SampledPotential, sample
from gpfem.fem.quadrature import Quadrature, quadrature_degrees
from gpfem.fem.shell import Map, as_function
from gpfem.fem.space import Space
from gpfem.fem.tabulated import TabulatedAssembler
from gpfem.forms import energy, line_search
from gpfem.forms.operators import Bilinear
from gpfem.forms.setting import Setting
from gpfem.problem.spec import Equation

_HIGHEST_COMPILED_DEGREE = 2
_USES_WORTH_A_MATRIX = 4


@dataclass(frozen=True)
class Point:
    """A state u of mass 1, with the linear forms that it gives."""

    u: np.ndarray
    mass: np.ndarray
    """Mu, that is (u, ·)."""
    linear: np.ndarray
    """a₀(u, ·)."""
    cubic: np.ndarray
    """β (|u|²u, ·)."""
    quartic: float
    """β ∫ |u|⁴."""
    eigenvalue: float
    """λ = ⟨E′(u), u⟩."""
    residual: np.ndarray
    """E′(u) − λMu."""
    age: int
    """For how many steps `mass` and `linear` have been updated rather than evaluated."""

    @property
    def energy(self) -> float:
        return self.eigenvalue / 2 - self.quartic / 4


class Functional:
    """Binds an equation to a space. Each form is prepared when it is first used."""

    def __init__(
        self, equation: Equation, space: Space, potential: SampledPotential | None = None
    ) -> None:
        """`potential` stands in for a V that can no longer be evaluated."""
        self.equation, self.space = equation, space
        partition, mesh = space.partition, space.partition.mesh
        compiled = space.degree <= _HIGHEST_COMPILED_DEGREE
        self.assembler = (CompiledAssembler if compiled else TabulatedAssembler)(partition)
        degrees = quadrature_degrees(space.cells, space.degree)
        self.rule = Quadrature(partition, degrees[1])
        self.potential = potential or sample(equation, space, self.rule)
        self.setting = Setting(
            ufl.SpatialCoordinate(mesh),
            self.assembler.at_quadrature_points(self.potential.values, degrees[1]),
            self.constant(equation.beta),
            self.constant(equation.omega),
            *(ufl.Measure("dx", mesh, metadata={"quadrature_degree": n}) for n in degrees),
        )
        self.state, self._direction = space.function(), space.function()
        """The Function that stands for u in the forms; `load` sets it."""
        self._axis = self.constant([0.0, 0.0])
        self._test = ufl.TestFunction(space.functions)
        self._trial = ufl.TrialFunction(space.functions)

    def load(self, u: np.ndarray) -> None:
        self.space.assign(self.state, u)

    def point(self, u: np.ndarray) -> Point:
        """Normalise a vector and evaluate it from scratch."""
        mass = self.mass(u)
        norm = np.sqrt(self.space.dot(mass, u))
        if not 0 < norm < np.inf:
            raise SolverError("the state vanishes or is not finite, so it cannot be normalised")
        self.load(u / norm)
        cubic = self._cubic()
        return self._complete(u / norm, mass / norm, self._derivative() - cubic, cubic, 0)

    def point_from(self, u: np.ndarray, mass: np.ndarray, linear: np.ndarray, age: int) -> Point:
        """Evaluate a state of mass 1 whose linear parts are known."""
        self.load(u)
        return self._complete(u, mass, linear, self._cubic(), age)

    def _complete(
        self, u: np.ndarray, mass: np.ndarray, linear: np.ndarray, cubic: np.ndarray, age: int
    ) -> Point:
        quadratic, quartic = map(float, self.space.dots([linear, cubic], u))
        eigenvalue = quadratic + quartic
        if not np.isfinite(eigenvalue):
            raise SolverError("the energy is not finite: V, β or the domain's size overflows")
        residual = linear + cubic - eigenvalue * mass
        return Point(u, mass, linear, cubic, quartic, eigenvalue, residual, age)

    def dual_norm(self, form: np.ndarray) -> float:
        """The L² norm of the function that a linear form stands for, with a lumped mass matrix."""
        return float(np.sqrt(self.space.dot(form / self.lumped_mass, form)))

    def scale(self, point: Point) -> float:
        """The height of λ above the bottom of the trap: the problem's own unit of energy."""
        return point.eigenvalue - self.potential.floor

    def round_off(self, u: np.ndarray) -> float:
        """The size of the residual that rounding u alone leaves."""
        return np.finfo(float).eps * self.dual_norm(self._a0.getDiagonal().array_r * u)

    def quartic_coefficients(self, u: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """ξ₂, ξ₃ and ξ₄ of the line search."""
        self.load(u)
        self.space.assign(self._direction, direction)
        return self._quartic_coefficients()

    def linearized(self, u: np.ndarray, shift: float, uses: int) -> Map:
        """v ↦ (A_|u| + shift M)v, by the cheapest route for so many uses."""
        if uses < _USES_WORTH_A_MATRIX:
            return self._action(self._repulsion, u, shift)
        self.load(u)
        matrix = self._repulsion_operator()
        return self._plus_linear(as_function(matrix, matrix.mult), shift)

    def hessian(self, u: np.ndarray, shift: float) -> Map:
        """v ↦ (E″(u) + shift M)v, with no matrix for the part that depends on u."""
        return self._action(self._curvature, u, shift)

    def _action(self, assemble: Callable[[], np.ndarray], u: np.ndarray, shift: float) -> Map:
        def part(v: np.ndarray) -> np.ndarray:
            self.load(u)
            self.space.assign(self._direction, v)
            return assemble()

        return self._plus_linear(part, shift)

    def _plus_linear(self, part: Map, shift: float) -> Map:
        if shift:
            return lambda v: self.a0(v) + part(v) + shift * self.mass(v)
        return lambda v: self.a0(v) + part(v)

    def operator(self, form: Bilinear, u: np.ndarray, shift: float) -> Map:
        """A symmetric form at u, made ready to be applied many times."""
        self.load(u)
        bilinear = self.bilinear(form, self.constant(shift), self.space)
        matrix = self.assembler.operator(bilinear, self.space)()
        return as_function(matrix, matrix.mult)

    def constant(self, value: float | list[float]) -> dolfinx.fem.Constant:
        return dolfinx.fem.Constant(self.space.partition.mesh, np.array(value, dtype=float))

    def bilinear(self, form: Bilinear, shift: dolfinx.fem.Constant, space: Space) -> ufl.Form:
        """A form at the loaded state, on this space or one of lower degree on the same mesh."""
        v, w = ufl.TrialFunction(space.functions), ufl.TestFunction(space.functions)
        return form(self.setting, self.state, shift, v, w)

    def integrals(self, u: np.ndarray, forms: list[ufl.Form]) -> np.ndarray:
        """The values at u of functionals written in `state`."""
        self.load(u)
        return self.assembler.scalars(forms)()

    def angular_momentum(self, u: np.ndarray) -> np.ndarray:
        """(L₃u, ·)."""
        self.load(u)
        return self._angular_momentum()

    def turning(self, u: np.ndarray, axis: tuple[float, float]) -> np.ndarray:
        """(∂u/∂θ, ·), for the turn about an axis that `analysis.symmetry` describes."""
        self.load(u)
        self._axis.value[:] = axis
        return self._turning()

    @cached_property
    def _turning(self) -> Callable[[], np.ndarray]:
        return self._vector(energy.turning, self._axis, self.state)

    @cached_property
    def mass(self) -> Map:
        return as_function(self.mass_matrix, self.mass_matrix.mult)

    @cached_property
    def a0(self) -> Map:
        return as_function(self._a0, self._a0.mult)

    @cached_property
    def mass_matrix(self) -> PETSc.Mat:
        form = energy.mass(self.setting, self._trial, self._test)
        return self.assembler.operator(form, self.space)()

    @cached_property
    def lumped_mass(self) -> np.ndarray:
        """The diagonal of M, scaled as on the reference cell, where it then sums to the volume."""
        weights = self.rule.reference_weights
        trace = weights @ (self.rule.basis(self.space.degree).table[0] ** 2).sum(axis=1)
        return self.mass_matrix.getDiagonal().array_r * (weights.sum() / trace)

    @cached_property
    def _a0(self) -> PETSc.Mat:
        form = energy.a0(self.setting, self._trial, self._test)
        return self.assembler.operator(form, self.space)()

    def _vector(
        self, form: Callable[..., ufl.Form], *functions: ufl.Coefficient
    ) -> Callable[[], np.ndarray]:
        return self.assembler.vector(form(self.setting, *functions, self._test), self.space)

    @cached_property
    def _derivative(self) -> Callable[[], np.ndarray]:
        return self._vector(energy.derivative, self.state)

    @cached_property
    def _cubic(self) -> Callable[[], np.ndarray]:
        return self._vector(energy.repulsion, self.state, self.state)

    @cached_property
    def _repulsion(self) -> Callable[[], np.ndarray]:
        return self._vector(energy.repulsion, self.state, self._direction)

    @cached_property
    def _repulsion_operator(self) -> Callable[[], PETSc.Mat]:
        form = energy.repulsion(self.setting, self.state, self._trial, self._test)
        return self.assembler.operator(form, self.space)

    @cached_property
    def _curvature(self) -> Callable[[], np.ndarray]:
        return self._vector(energy.curvature, self.state, self._direction)

    @cached_property
    def _angular_momentum(self) -> Callable[[], np.ndarray]:
        return self._vector(energy.angular_momentum, self.state)

    @cached_property
    def _quartic_coefficients(self) -> Callable[[], np.ndarray]:
        forms = line_search.quartic_coefficients(self.setting, self.state, self._direction)
        return self.assembler.scalars(forms)
