"""Conjugate gradients, with a preconditioner that is kept while the operator moves on."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from gpfem.errors import SolverError
from gpfem.fem.functional import Functional, Point
from gpfem.fem.preconditioners import Factorisation, Multigrid, can_factorise
from gpfem.fem.shell import Map, as_function, shell_matrix
from gpfem.forms import operators
from gpfem.forms.operators import Bilinear

_Reason = PETSc.KSP.ConvergedReason
_EXPLANATIONS = {
    _Reason.DIVERGED_MAX_IT: "it ran out of iterations",
    _Reason.DIVERGED_DTOL: "its residual grew",
    _Reason.DIVERGED_INDEFINITE_MAT: "the operator is not positive definite",
    _Reason.DIVERGED_INDEFINITE_PC: "the preconditioner is not positive definite",
    _Reason.DIVERGED_NANORINF: "it met a value that is not finite",
    _Reason.DIVERGED_PCSETUP_FAILED: "the preconditioner failed, perhaps for lack of memory",
}


def check(ksp: PETSc.KSP) -> None:
    """Raise if the last solve failed, which PETSc does not do by itself."""
    if (reason := ksp.getConvergedReason()) < 0:
        cause = _EXPLANATIONS.get(reason, f"PETSc's KSPConvergedReason is {reason}")
        raise SolverError(f"the linear solver {ksp.getOptionsPrefix()} failed: {cause}")


@dataclass(frozen=True)
class Attempt:
    """What conjugate gradients reached before they converged, or stopped."""

    solution: np.ndarray
    iterations: int
    indefinite: bool


class LinearSolver:
    """Solves with operators close to a form. PETSc options take the prefix `gpfem_<name>_`."""

    def __init__(self, functional: Functional, form: Bilinear, name: str, multigrid: bool) -> None:
        self._functional, self.multigrid = functional, multigrid
        space = functional.space
        self._shift = functional.constant(0.0)
        self._operator: list[Map] = []
        # The closure must not hold `self`: PETSc objects in a cycle would never be freed.
        operator = self._operator
        self._shell = shell_matrix(space, lambda v: operator[0](v))
        self._ksp = PETSc.KSP().create(space.comm)
        self._ksp.setOptionsPrefix(f"gpfem_{name}_")
        self._ksp.setType("cg")
        kind = Multigrid if multigrid else Factorisation
        self._inverse = kind(functional, form, self._shift, self._ksp.getPC())
        self._solve = as_function(self._shell, self._ksp.solve)
        self.precondition = as_function(self._shell, self._ksp.getPC().apply)
        self.matrix: PETSc.Mat = None
        """The form as of the last `update`."""

    def update(self, u: np.ndarray, shift: float) -> bool:
        """Rebuild the preconditioner. False if that shows the form not to be definite."""
        self._functional.load(u)
        self._shift.value = shift
        first, self.matrix = self.matrix is None, self._inverse.assemble()
        self._ksp.setOperators(self._shell, self.matrix)
        if first:
            self._ksp.setFromOptions()
        return self._inverse.set_up()

    def update_below_spectrum(self, point: Point, margin: float) -> float:
        """Update with the shift margin − λ, raising the margin until the form is definite."""
        while not self.update(point.u, margin - point.eigenvalue):
            if margin > 8 * self._functional.scale(point):
                raise SolverError(f"the factorisation of {self._ksp.getOptionsPrefix()} failed")
            margin *= 4
        return margin

    def attempt(self, operator: Map, rhs: np.ndarray, tolerance: float, limit: int) -> Attempt:
        """Stop without complaint at the limit, or at a direction of negative curvature."""
        self._ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        solution = self._run(operator, rhs, tolerance, limit)
        reason = self._ksp.getConvergedReason()
        indefinite = reason in (_Reason.DIVERGED_INDEFINITE_MAT, _Reason.DIVERGED_INDEFINITE_PC)
        if not indefinite and reason != _Reason.DIVERGED_MAX_IT:
            check(self._ksp)
        return Attempt(solution, self.iterations, indefinite)

    def solve(
        self, operator: Map, rhs: np.ndarray, tolerance: float, guess: np.ndarray | None = None
    ) -> np.ndarray:
        """Reduce the residual to `tolerance` times the right-hand side, or raise."""
        # This norm is known before the preconditioner is applied, which saves one application.
        self._ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        if guess is None:
            solution = self._run(operator, rhs, tolerance, 1000)
        else:
            rest, space = rhs - operator(guess), self._functional.space
            gain = np.sqrt(space.dot(rhs, rhs) / (space.dot(rest, rest) or 1))
            solution = guess + self._run(operator, rest, min(0.5, gain * tolerance), 1000)
        check(self._ksp)
        return solution

    @property
    def is_exact(self) -> bool:
        """Whether the preconditioner is the factorisation that it is by default."""
        return self._ksp.getPC().getType() == "cholesky"

    def inverse(self, tolerance: float) -> Map:
        """Of the form as of the last `update`."""
        if self.is_exact:
            return self.precondition
        operator = as_function(self.matrix, self.matrix.mult)
        return lambda form: self.solve(operator, form, tolerance)

    @property
    def iterations(self) -> int:
        """Those of the last solve."""
        return self._ksp.getIterationNumber()

    def _run(self, operator: Map, rhs: np.ndarray, tolerance: float, limit: int) -> np.ndarray:
        options = PETSc.Options(self._ksp.getOptionsPrefix())
        self._ksp.setTolerances(
            rtol=options.getReal("ksp_rtol", tolerance),
            atol=0,
            max_it=options.getInt("ksp_max_it", limit),
        )
        self._operator[:] = [operator]
        return self._solve(rhs)


def riesz_map(functional: Functional, tolerance: float) -> Map:
    """M⁻¹, for which the diagonal is preconditioner enough."""
    ksp = PETSc.KSP().create(functional.space.comm)
    ksp.setOptionsPrefix("gpfem_mass_")
    ksp.setOperators(functional.mass_matrix)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=tolerance, atol=0)
    return checked_inverse(ksp)


def checked_inverse(ksp: PETSc.KSP) -> Map:
    """The KSP with the user's options, as a function that raises when it fails."""
    ksp.setFromOptions()
    solve = as_function(ksp.getOperators()[0], ksp.solve)

    def inverse(form: np.ndarray) -> np.ndarray:
        solution = solve(form)
        check(ksp)
        return solution

    return inverse


def metric_shift(functional: Functional) -> float:
    """The constant to add to V so that a₀ is a metric: none, if a₀ is safely definite as it is.

    Lifting V above the centrifugal Ω²r²/4 always suffices, and moves no minimiser.
    """
    lift = -functional.potential.floor
    if lift > 0 and can_factorise(functional.space):
        solver = LinearSolver(functional, operators.shifted_a0, "metric", multigrid=False)
        if solver.update(np.zeros(functional.space.size), -0.1 * lift) and solver.is_exact:
            return 0.0
    return max(lift, 0.0)
