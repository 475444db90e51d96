"""Conjugate gradients, with a preconditioner that is kept while the operator moves on."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from gpfem.errors import SolverError
from gpfem.fem import options, pulse
from gpfem.fem.functional import Functional, Point
from gpfem.fem.preconditioners import Definite, Factorisation, Multigrid, can_factorise
from gpfem.fem.shell import Map, as_function, petsc_errors, shell_matrix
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
_ONLY_WATCHING = ("ksp_monitor", "ksp_view", "ksp_converged_reason")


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
        self._shell = shell_matrix(space, pulse.beating(lambda v: operator[0](v), "linear solver"))
        self._ksp = PETSc.KSP().create(space.comm)
        self._prefix = f"gpfem_{name}_"
        self._ksp.setOptionsPrefix(self._prefix)
        self._given = {} if self._prefix == options.SEALED else options.given(self._prefix)
        self.is_standard = all(name.startswith(_ONLY_WATCHING) for name in self._given)
        """Whether no option of the user's has changed what this solver does."""
        self._ksp.setType("cg")
        kind = Multigrid if multigrid else Factorisation
        self._inverse = kind(functional, form, self._shift, self._ksp.getPC())
        self._solve = as_function(self._shell, self._ksp.solve)
        self.precondition = as_function(self._shell, self._ksp.getPC().apply)
        self.matrix: PETSc.Mat = None
        """The form as of the last `update`."""

    def update(self, u: np.ndarray, shift: float) -> Definite:
        """Rebuild the preconditioner, which may show whether the form is definite."""
        pulse.beat("assembly")
        self._functional.load(u)
        self._shift.value = shift
        first, self.matrix = self.matrix is None, self._inverse.assemble()
        self._ksp.setOperators(self._shell, self.matrix)
        pulse.beat("preconditioner")
        with options.defaults(self._prefix, self._inverse.options), petsc_errors(self._prefix):
            if first:
                self._ksp.setFromOptions()
            definite = self._inverse.set_up()
        # An option may have shifted, dropped or hidden the pivots.
        return definite if self.is_standard or definite is Definite.NO else Definite.UNKNOWN

    def update_below_spectrum(self, point: Point, margin: float) -> float:
        """Update with the shift margin − λ, raising the margin while the form is indefinite."""
        while self.update(point.u, margin - point.eigenvalue) is Definite.NO:
            if margin > 8 * self._functional.scale(point):
                raise SolverError(f"the factorisation of {self._prefix} failed")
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

    def inverse(self, tolerance: float) -> Map:
        """Of the form as of the last `update`."""
        if self.is_standard and not self.multigrid:
            return self.precondition
        operator = as_function(self.matrix, self.matrix.mult)
        return lambda form: self.solve(operator, form, tolerance)

    @property
    def iterations(self) -> int:
        """Those of the last solve."""
        return self._ksp.getIterationNumber()

    def _run(self, operator: Map, rhs: np.ndarray, tolerance: float, limit: int) -> np.ndarray:
        self._ksp.setTolerances(
            rtol=float(self._given.get("ksp_rtol", tolerance)),
            atol=0,
            max_it=int(self._given.get("ksp_max_it", limit)),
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
    with petsc_errors(ksp.getOptionsPrefix()):
        ksp.setFromOptions()
        ksp.setUp()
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
        if solver.update(np.zeros(functional.space.size), -0.1 * lift) is Definite.YES:
            return 0.0
    return max(lift, 0.0)
