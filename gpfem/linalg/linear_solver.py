"""Conjugate gradients, with a preconditioner that is kept while the operator moves on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from gpfem.errors import SolverError
from gpfem.linalg import heartbeat, options
from gpfem.linalg.mumps import Definite
from gpfem.linalg.preconditioner_quality import BLIND_TO_SOFT_MODES, BUILT_FROM_THE_FORM
from gpfem.linalg.vectors import Map, Vectors, petsc_errors

_Reason = PETSc.KSP.ConvergedReason
_EXPLANATIONS = {
    _Reason.DIVERGED_MAX_IT: "it ran out of iterations",
    _Reason.DIVERGED_DTOL: "its residual grew",
    _Reason.DIVERGED_INDEFINITE_MAT: "the operator is not positive definite",
    _Reason.DIVERGED_INDEFINITE_PC: "the preconditioner is not positive definite",
    _Reason.DIVERGED_NANORINF: "it met a value that is not finite",
    _Reason.DIVERGED_PCSETUP_FAILED: "the preconditioner failed, perhaps for lack of memory",
}
_MOST_ITERATIONS = 1000


class Preconditioner(Protocol):
    """A space's approximate inverse of a symmetric form."""

    is_factorisation: bool
    sees_soft_modes: bool
    """Whether it is built from the form itself, and so gains from being renewed."""
    options: dict[str, object]
    """Those that PETSc needs to set it up."""

    def assemble(self, *inputs: Any) -> PETSc.Mat:
        """The form for these inputs; always the same Mat."""

    def set_up(self) -> Definite: ...


@dataclass(frozen=True)
class Attempt:
    """What conjugate gradients reached before they converged, or stopped."""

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
        """From the inputs, `left_out` gives a part of the form that the preconditioner lacks."""
        self._left_out = left_out
        self.prefix, self._vectors = prefix, vectors.scope()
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
        self._operator = operator = list[Map]()
        self._shell = self._vectors.shell(
            heartbeat.beating(lambda v: operator[0](v), "linear solver")
        )
        self._solve, self.precondition = map(self._vectors.as_map, (self._ksp.solve, pc.apply))
        self.form: Map
        """As of the last `update`."""

    def close(self) -> None:
        self._vectors.destroy()

    def update(self, *inputs: Any) -> Definite:
        """Rebuild the preconditioner, which may show whether the form is definite."""
        heartbeat.beat("assembly")
        matrix = self._preconditioner.assemble(*inputs)
        self._ksp.setOperators(self._shell, matrix)
        heartbeat.beat("preconditioner")
        with options.defaults(self.prefix, self._preconditioner.options), petsc_errors(self.prefix):
            if not hasattr(self, "form"):
                self.form = self._assembled = self._vectors.as_map(matrix.mult)
                self._ksp.setFromOptions()
                self._users_tolerances = _users_tolerances(self._ksp, self._given)
            definite = self._preconditioner.set_up()
        if self._left_out:
            assembled, rest = self._assembled, self._left_out(*inputs)
            self.form = lambda v: assembled(v) + rest(v)
            return Definite.UNKNOWN
        # An option may have shifted, dropped or hidden the pivots.
        return definite if self.is_standard or definite is Definite.NO else Definite.UNKNOWN

    def attempt(self, operator: Map, rhs: np.ndarray, tolerance: float, limit: int) -> Attempt:
        """Stop without complaint at the limit, or at a direction of negative curvature."""
        self._prefer_norm(PETSc.KSP.NormType.NATURAL)
        solution = self._run(operator, rhs, tolerance, limit)
        reason = self._ksp.getConvergedReason()
        indefinite = reason in (_Reason.DIVERGED_INDEFINITE_MAT, _Reason.DIVERGED_INDEFINITE_PC)
        if not indefinite and reason != _Reason.DIVERGED_MAX_IT:
            _check(self._ksp)
        return Attempt(solution, self.iterations, indefinite)

    def solve(
        self, operator: Map, rhs: np.ndarray, tolerance: float, guess: np.ndarray | None = None
    ) -> np.ndarray:
        """Reduce the residual to `tolerance` times the right-hand side, or raise."""
        # This norm is known before the preconditioner is applied, which saves one application.
        self._prefer_norm(PETSc.KSP.NormType.UNPRECONDITIONED)
        if guess is None:
            solution = self._run(operator, rhs, tolerance)
        else:
            rest, dot = rhs - operator(guess), self._vectors.dot
            gain = np.sqrt(dot(rhs, rhs) / (dot(rest, rest) or 1))
            solution = guess + self._run(operator, rest, min(0.5, gain * tolerance))
        _check(self._ksp)
        return solution

    def inverse(self, tolerance: float) -> Map:
        """Of the form as of the last `update`."""
        if self.is_standard and self.is_factorised:
            return self.precondition
        return lambda rhs: self.solve(self.form, rhs, tolerance)

    @property
    def iterations(self) -> int:
        """Those of the last solve."""
        return self._ksp.getIterationNumber()

    def _prefer_norm(self, norm: int) -> None:
        """Another method than conjugate gradients may not have that norm, and keeps its own."""
        if self._ksp.getType() == "cg" and "ksp_norm_type" not in self._given:
            self._ksp.setNormType(norm)

    def _run(
        self, operator: Map, rhs: np.ndarray, tolerance: float, limit: int = _MOST_ITERATIONS
    ) -> np.ndarray:
        # A right-hand side falls with the residual, so that no absolute tolerance fits it.
        self._ksp.setTolerances(
            rtol=self._users_tolerances.get("rtol", tolerance),
            atol=0,
            max_it=self._users_tolerances.get("max_it", limit),
        )
        self._operator[:] = [operator]
        return self._solve(rhs)


def new_ksp(vectors: Vectors, prefix: str, kind: str) -> PETSc.KSP:
    ksp = vectors.keep(PETSc.KSP().create(vectors.comm))
    ksp.setOptionsPrefix(prefix)
    ksp.setType(kind)
    return ksp


def checked_inverse(vectors: Vectors, ksp: PETSc.KSP, defaults: Mapping[str, object]) -> Map:
    """The KSP with the user's options, as a function that raises when it fails."""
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
    """Those that an option has set, as PETSc read them: it also knows words such as "unlimited"."""
    rtol, _, _, max_it = ksp.getTolerances()
    read = {"rtol": rtol, "max_it": max_it}
    return {name: value for name, value in read.items() if f"ksp_{name}" in given}


def _check(ksp: PETSc.KSP) -> None:
    """Raise if the last solve failed, which PETSc does not do by itself."""
    if (reason := ksp.getConvergedReason()) < 0:
        cause = _EXPLANATIONS.get(reason, f"PETSc's KSPConvergedReason is {reason}")
        raise SolverError(f"the linear solver {ksp.getOptionsPrefix()} failed: {cause}")
