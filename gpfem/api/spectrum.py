"""Eigenvalues at a state, in the convention of its problem."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from pathlib import Path

import dolfinx
import numpy as np

from gpfem.analysis.newton_step import STATIONARY
from gpfem.analysis.verdict import target_for
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.errors import InputError
from gpfem.output.spectrum_files import write_spectrum
from gpfem.output.state_file import StoredState
from gpfem.problem.spec import OPERATORS, Problem, Units
from gpfem.problem.text.wording import shown
from gpfem.run import spectrum_warnings
from gpfem.run.grid_spectrum import refined_on_grids
from gpfem.run.inputs import can_evaluate_potentials
from gpfem.run.spectrum import Estimated, Limit, Solution, SpectrumSolver
from gpfem.run.spectrum_warnings import has_moved

MOST_EIGENVALUES = 500

# By dimension, the accuracy to which Bogoliubov modes are refined unless another is asked.
_DEFAULT_ACCURACY = {1: 1e-4, 2: 1e-4, 3: 1e-3}
# Below the first, round-off decides. At the second, no digit holds.
_ACCURACIES = (1e-9, 1.0)
# Values that stay on the stored space are solved as if for this accuracy,
_ON_THE_STORED_SPACE = 1e-7
# and those that they are compared with, as if for this part of the default.
_FOR_THE_ESTIMATE = 0.01


@dataclass(frozen=True)
class Spectrum:
    """Made by `Result.spectrum`."""

    operator: str
    eigenvalues: np.ndarray
    growth_rates: np.ndarray | None
    """For "bogoliubov": each frequency's imaginary part."""
    warnings: list[str]
    error_estimates: np.ndarray | None
    """For each eigenvalue, with its growth rate, the estimated distance from the exact one."""
    _solution: Solution = field(repr=False)
    _units: Units | None = field(repr=False)

    def eigenfunction(self, index: int) -> dolfinx.fem.Function | tuple[dolfinx.fem.Function, ...]:
        """Of L² norm 1; for "bogoliubov" the pair (U, V), with ‖U‖² − ‖V‖² = 1. Collective."""
        space, waves = self._solution.space, self._solution.modes[index].waves
        functions = tuple(space.function(space.receive(wave.state)) for wave in waves.values())
        return functions if len(functions) > 1 else functions[0]

    def write(self, path: str | os.PathLike[str], *, plots: bool = True) -> None:
        """Write a .pvd file whose time k shows eigenfunction k, counted from 1. Collective.

        With `plots` come a chart of the spectrum, and a picture of each mode's change of density.
        """
        solution = self._solution
        write_spectrum(
            Path(path).with_suffix(".pvd"),
            self.operator,
            solution.state,
            solution.modes,
            self.error_estimates,
            self._units,
            plots,
        )


@dataclass(frozen=True)
class Request:
    """The arguments of `Result.spectrum`. Raises InputError unless they are valid."""

    operator: str
    count: int
    accuracy: float | None

    def __post_init__(self) -> None:
        operator, count, accuracy = self.operator, self.count, self.accuracy
        if operator not in OPERATORS:
            raise InputError(f"operator: expected one of {', '.join(OPERATORS)}, not {operator!r}")
        if not isinstance(count, Integral) or not 1 <= count <= MOST_EIGENVALUES:
            raise InputError(
                f"count: expected a whole number from 1 to {MOST_EIGENVALUES}, not {count}"
            )
        low, high = _ACCURACIES
        if accuracy is not None and not (isinstance(accuracy, Real) and low <= accuracy < high):
            raise InputError(
                f"accuracy: must lie from {low:g} to below {high:g}, not {shown(accuracy)}."
            )


def compute_spectrum(
    problem: Problem,
    stored: StoredState,
    on_stored_space: Callable[[], AbstractContextManager[tuple[Energy, Point]]],
    request: Request,
    report: Callable[[int, float], None],
) -> Spectrum:
    """The spectrum at a stored state. `report` is as for `SpectrumSolver`. Collective."""
    stability, default = stored.summary["stability"], _DEFAULT_ACCURACY[problem.dimension]
    target = target_for(stability["verdict"])
    accuracy = request.accuracy or default
    solver = SpectrumSolver(
        problem, target, stored.exact_quadrature, request.operator, request.count, accuracy, report
    )
    warnings = _why_no_estimate(problem, stored, on_stored_space)
    # With `cells`, a space too large for the energy's estimate is too large for these.
    has_estimate = not warnings and stored.summary.get("energy_error_estimate") is not None
    is_asked = request.accuracy is not None or request.operator == "bogoliubov"
    refines = has_estimate and is_asked and problem.discretization.cells is None

    found = _refined(solver, stored) if refines else None
    if found is None:
        with on_stored_space() as (energy, point):
            found = Estimated(replace(solver, accuracy=_ON_THE_STORED_SPACE).at(energy, point))
        if refines:
            found = replace(found, limit=Limit.STATE)
        elif has_estimate:
            found = replace(solver, accuracy=_FOR_THE_ESTIMATE * default).estimated(found.solution)
    found = _in_listed_order(found, request.operator)

    values = np.array([mode.value for mode in found.solution.modes], dtype=complex)
    warnings += found.solution.warnings
    if refines:
        warnings += spectrum_warnings.about_moving(stored.summary, found.solution.energy, accuracy)
    if request.operator == "bogoliubov":
        errors = np.zeros(len(values)) if found.errors is None else found.errors
        index, symmetries = stability.get("index"), found.solution.symmetries
        keeps_m = problem.equation.magnetization is not None
        warnings += spectrum_warnings.about_stability(values, errors, index, symmetries, keeps_m)
    if found.are_free is not None and found.limit in (None, Limit.BOX):
        warnings += spectrum_warnings.about_continuum(found.are_free)
    if found.errors is not None and (refines or request.accuracy):
        allowed = solver.allowed(found.solution.modes)
        warnings += spectrum_warnings.about_accuracy(problem, found.errors, allowed, found.limit)
    elif found.limit is Limit.STATE:
        warnings.append("there are no error estimates: the state does not converge on a finer mesh")
    elif request.accuracy and not has_estimate:
        warnings.append("the accuracy is unchecked: like the energy, these have no error estimate")
    growth = values.imag if request.operator == "bogoliubov" else None
    return Spectrum(
        request.operator, values.real, growth, warnings, found.errors, found.solution, problem.units
    )


def _refined(solver: SpectrumSolver, stored: StoredState) -> Estimated | None:
    """From grids, unless they fail or miss some feature of V; else from elements."""
    found = refined_on_grids(solver, stored.state)
    if found is None or has_moved(stored.summary, found.solution.energy, solver.accuracy):
        return solver.refined(stored.state)
    return found


def _why_no_estimate(
    problem: Problem,
    stored: StoredState,
    on_stored_space: Callable[[], AbstractContextManager[tuple[Energy, Point]]],
) -> list[str]:
    """A warning if the state cannot be converged on other spaces; else none."""
    summary = stored.summary
    if not summary["converged"] or stored.moment or problem.solver.tolerance is not None:
        with on_stored_space() as (_, point):
            residual = problem.equation.to_user * point.residual_norm
            is_stationary = point.residual_norm <= STATIONARY * point.depth
        # A solve that only missed its accuracy has converged all the same.
        has_converged = summary["converged"] or summary.get("energy_error_estimate") is not None
        if not is_stationary or not has_converged:
            return [
                f"the state is not converged (its residual is {residual:.1e}), so these need "
                "not be the eigenvalues of a stationary state"
            ]
    is_fixed = problem.discretization.cells is not None
    if stored.moment and not is_fixed:
        return ["there are no error estimates for the state of an evolution"]
    if not can_evaluate_potentials(problem, stored.state.mesh):
        return [
            "there are no error estimates: the potential was a Python function, which the file "
            "holds only on its own mesh. The Result that `solve` returns has it"
        ]
    return []


def _in_listed_order(found: Estimated, operator: str) -> Estimated:
    """Bogoliubov modes count by their distance from 0, but are listed by rising frequency."""
    if operator != "bogoliubov":
        return found
    modes = found.solution.modes
    order = np.argsort([mode.value.real for mode in modes], kind="stable")
    solution = replace(found.solution, modes=[modes[k] for k in order])
    errors = None if found.errors is None else found.errors[order]
    are_free = None if found.are_free is None else found.are_free[order]
    return replace(found, solution=solution, errors=errors, are_free=are_free)
