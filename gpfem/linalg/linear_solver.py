"""Krylov solvers, with a preconditioner that is kept while the operator moves on."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from petsc4py import PETSc

from gpfem.errors import SolverError
from gpfem.linalg import heartbeat, options
from gpfem.linalg.mumps import Definite
from gpfem.linalg.precision import to_single
from gpfem.linalg.preconditioner_quality import BLIND_TO_SOFT_MODES, BUILT_FROM_THE_FORM
from gpfem.linalg.vectors import Map, Vectors, petsc_errors, set_preconditioner

_Reason = PETSc.KSP.ConvergedReason
_EXPLANATIONS = {
    _Reason.DIVERGED_MAX_IT: "it ran out of iterations",
    _Reason.DIVERGED_DTOL: "its residual grew",
    _Reason.DIVERGED_INDEFINITE_MAT: "the operator is not positive definite",
    _Reason.DIVERGED_INDEFINITE_PC: "the preconditioner is not positive definite",
    _Reason.DIVERGED_NANORINF: "it met a value that is not finite",
    _Reason.DIVERGED_PCSETUP_FAILED: "the preconditioner failed, perhaps for lack of memory",
}
# Far more than a preconditioned solve takes, so that only one that has stalled meets it.
_MOST_ITERATIONS = 1000
# However good a guess is, the solve still reduces its residual by this factor.
_LOOSEST_TOLERANCE = 0.5
# Solutions are rich in soft modes. So many save an eigensolver a quarter to a half of its steps.
_KEPT = 4


class Preconditioner(Protocol):
    """A space's approximate inverse of a symmetric form."""

    is_factorisation: bool
    sees_soft_modes: bool
    """Whether it is built from the form itself, and so gains from being renewed."""
    options: dict[str, object]
    """The PETSc options that must be set while it is set up."""

    def assemble(self, *inputs: Any) -> PETSc.Mat:
        """The form's matrix for these values of its inputs; always the same Mat."""

    def set_up(self) -> Definite:
        """Build the inverse of the form as last assembled, and say whether that is definite."""


@runtime_checkable
class InNumPy(Protocol):
    """A preconditioner that needs no PETSc, and computes in the precision of its argument."""

    form: Map
    """The form as last assembled."""

    def inverse(self, form: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Attempt:
    """What a Krylov method reached before it converged, or stopped."""

    solution: np.ndarray
    iterations: int
    indefinite: bool


class LinearSolver:
    """Solves with operators close to a form. PETSc options take the `prefix`."""

    def __init__(
        self,
        vectors: Vectors,
        prefix: str,
        make_preconditioner: Callable[[PETSc.PC, Vectors], Preconditioner],
        left_out: Callable[..., Map] | None = None,
    ) -> None:
        """`make_preconditioner` configures a PC for the form, and keeps its objects in a scope.

        From the form's inputs, `left_out` gives a part of it that the preconditioner lacks.
        """
        self._left_out = left_out
        self.prefix = prefix
        self._vectors = vectors.scope()
        self._ksp = new_ksp(self._vectors, prefix, "cg")
        pc = self._vectors.keep(self._ksp.getPC())
        self._preconditioner = make_preconditioner(pc, self._vectors)
        self.is_factorised = self._preconditioner.is_factorisation and left_out is None
        if self._preconditioner.sees_soft_modes:
            self.quality = BUILT_FROM_THE_FORM
        else:
            self.quality = BLIND_TO_SOFT_MODES
        self._given = {} if prefix == options.FIXED_PREFIX else options.given(prefix)
        self.is_standard = prefix == options.FIXED_PREFIX or options.only_watch(prefix)
        """Whether no option of the user's has changed what this solver does."""
        self._users_tolerances: dict[str, float] = {}
        # The operator of the current solve. The shell refers to this list and not to the solver,
        # so that they make no cycle.
        operator: list[Map] = []
        self._operator = operator
        self._shell = self._vectors.shell(
            heartbeat.beating(lambda v: operator[0](v), "linear solver")
        )
        self._solve = self._vectors.as_map(self._ksp.solve)
        self._apply_pc = self._vectors.as_map(pc.apply)
        self.coarse_level: Map | None = None
        """What to add to a preconditioner in NumPy, for the soft modes that it misses."""
        if isinstance(self._preconditioner, InNumPy) and self.is_standard:
            self._apply_pc = self._preconditioner.inverse
            set_preconditioner(pc, self.precondition)
        needs_guesses = self._preconditioner.sees_soft_modes and not self.is_factorised
        self.last_solutions: deque[np.ndarray] = deque(maxlen=_KEPT if needs_guesses else 0)
        """Those of `attempt`, unless a factorisation or a coarse level can find the soft modes."""
        self.form: Map
        """Applies the form as of the last `update`."""

    def close(self) -> None:
        self._vectors.destroy()
        self.coarse_level = None
        self.last_solutions.clear()

    def value_at(self, v: np.ndarray) -> float:
        """The form as of the last `update`, with v as both its arguments. Collective."""
        return self._vectors.dot(self.form(v), v)

    def precondition(self, form: np.ndarray) -> np.ndarray:
        """The approximate inverse of the form as of the last `update`, times a linear form."""
        if self.coarse_level is None:
            return self._apply_pc(form)
        # Two levels serve only rough solves, for which single precision will do.
        rounded = to_single(form)
        return np.add(self._apply_pc(rounded), self.coarse_level(rounded), dtype=form.dtype)

    def update(self, *inputs: Any) -> Definite:
        """Rebuild the form and its preconditioner for these inputs, and say if it is definite."""
        heartbeat.beat("assembly")
        matrix = self._preconditioner.assemble(*inputs)
        self._ksp.setOperators(self._shell, matrix)
        heartbeat.beat("preconditioner")
        with options.defaults(self.prefix, self._preconditioner.options), petsc_errors(self.prefix):
            is_first_update = not hasattr(self, "form")
            if is_first_update:
                self.form = self._assembled = self._vectors.as_map(matrix.mult)
                self._ksp.setFromOptions()
                self._users_tolerances = _users_tolerances(self._ksp, self._given)
            definite = self._preconditioner.set_up()
        if isinstance(self._preconditioner, InNumPy):
            self.form = self._assembled = self._preconditioner.form
        if self._left_out:
            assembled, rest = self._assembled, self._left_out(*inputs)
            self.form = lambda v: assembled(v) + rest(v)
            return Definite.UNKNOWN
        # An option may have shifted, dropped or hidden the pivots.
        return definite if self.is_standard or definite is Definite.NO else Definite.UNKNOWN

    def attempt(self, operator: Map, rhs: np.ndarray, tolerance: float, limit: int) -> Attempt:
        """Solve as far as `limit` iterations, or a direction of negative curvature, allow.

        Neither of those raises an error, as any other failure does.
        """
        self._prefer_norm(PETSc.KSP.NormType.NATURAL)
        attempt = _attempt(self._ksp, self._run(operator, rhs, tolerance, limit))
        self.last_solutions.append(attempt.solution)
        return attempt

    def solve(
        self, operator: Map, rhs: np.ndarray, tolerance: float, guess: np.ndarray | None = None
    ) -> np.ndarray:
        """An x with ‖rhs − operator(x)‖ ≤ tolerance × ‖rhs‖. Raises if none is found."""
        # This norm is known before the preconditioner is applied, which saves one application.
        self._prefer_norm(PETSc.KSP.NormType.UNPRECONDITIONED)
        if guess is None:
            solution = self._run(operator, rhs, tolerance)
        else:
            # Solve for the correction, with a tolerance that is looser by what the guess gained.
            residual = rhs - operator(guess)
            square = self._vectors.dot(residual, residual)
            if square > 0:
                tolerance *= np.sqrt(self._vectors.dot(rhs, rhs) / square)
            solution = guess + self._run(operator, residual, min(_LOOSEST_TOLERANCE, tolerance))
        _check(self._ksp)
        return solution

    def inverse(self, tolerance: float) -> Map:
        """The inverse of the form as of the last `update`: its factorisation, or else a solve."""
        if self.is_standard and self.is_factorised:
            return self.precondition
        return lambda rhs: self.solve(self.form, rhs, tolerance)

    @property
    def iterations(self) -> int:
        """The number of iterations of the last solve."""
        return self._ksp.getIterationNumber()

    def _prefer_norm(self, norm: int) -> None:
        """Measure residuals in that norm, unless the user chose another norm or Krylov method."""
        if self._ksp.getType() == "cg" and "ksp_norm_type" not in self._given:
            self._ksp.setNormType(norm)

    def _run(
        self, operator: Map, rhs: np.ndarray, tolerance: float, limit: int = _MOST_ITERATIONS
    ) -> np.ndarray:
        """The KSP's last iterate, converged or not. The user's options replace the two limits."""
        # A right-hand side falls with the residual, so that no absolute tolerance fits it.
        self._ksp.setTolerances(
            rtol=self._users_tolerances.get("rtol", tolerance),
            atol=0,
            max_it=self._users_tolerances.get("max_it", limit),
        )
        self._operator[:] = [operator]
        return self._solve(rhs)


def minres(
    vectors: Vectors,
    prefix: str,
    operator: Map,
    precondition: Map,
    rhs: np.ndarray,
    tolerance: float,
    limit: int,
) -> Attempt:
    """Solve with a symmetric operator of any signs, as far as `limit` iterations allow.

    The attempt is `indefinite` if the preconditioner is, which it must not be.
    """
    with vectors.scope() as scope:
        ksp = new_ksp(scope, prefix, "minres")
        ksp.setOperators(scope.shell(heartbeat.beating(operator, "linear solver")))
        set_preconditioner(ksp.getPC(), precondition)
        ksp.setTolerances(rtol=tolerance, atol=0, max_it=limit)
        with petsc_errors(prefix):
            ksp.setFromOptions()
        return _attempt(ksp, scope.as_map(ksp.solve)(rhs))


def _attempt(ksp: PETSc.KSP, solution: np.ndarray) -> Attempt:
    """What the last solve reached. Raises unless it converged, ran out or met a negative sign."""
    reason = ksp.getConvergedReason()
    indefinite = reason in (_Reason.DIVERGED_INDEFINITE_MAT, _Reason.DIVERGED_INDEFINITE_PC)
    # Conjugate gradients diverge only along a direction whose curvature is all but 0.
    indefinite |= reason == _Reason.DIVERGED_DTOL and ksp.getType() == "cg"
    if not indefinite and reason != _Reason.DIVERGED_MAX_IT:
        _check(ksp)
    return Attempt(solution, ksp.getIterationNumber(), indefinite)


def new_ksp(vectors: Vectors, prefix: str, kind: str) -> PETSc.KSP:
    """A KSP of that type and options prefix, which `vectors` owns."""
    ksp = vectors.keep(PETSc.KSP().create(vectors.comm))
    ksp.setOptionsPrefix(prefix)
    ksp.setType(kind)
    return ksp


def checked_inverse(vectors: Vectors, ksp: PETSc.KSP, defaults: Mapping[str, object]) -> Map:
    """A function that solves with the KSP, and raises if that fails.

    The KSP is set up here, with the user's options and otherwise the `defaults`.
    """
    with options.defaults(ksp.getOptionsPrefix(), defaults), petsc_errors(ksp.getOptionsPrefix()):
        ksp.setFromOptions()
        ksp.setUp()
    solve = vectors.as_map(ksp.solve)

    def inverse(rhs: np.ndarray) -> np.ndarray:
        solution = solve(rhs)
        _check(ksp)
        return solution

    return inverse


def _users_tolerances(ksp: PETSc.KSP, given: Mapping[str, str]) -> dict[str, float]:
    """The KSP's `rtol` and `max_it`, where the `given` options set them.

    They are read back from PETSc, which also knows words such as "unlimited".
    """
    rtol, _, _, max_it = ksp.getTolerances()
    read = {"rtol": rtol, "max_it": max_it}
    return {name: value for name, value in read.items() if f"ksp_{name}" in given}


def _check(ksp: PETSc.KSP) -> None:
    """Raise if the last solve failed, which PETSc does not do by itself."""
    reason = ksp.getConvergedReason()
    if reason < 0:
        cause = _EXPLANATIONS.get(reason, f"PETSc's KSPConvergedReason is {reason}")
        raise SolverError(f"the linear solver {ksp.getOptionsPrefix()} failed: {cause}")
