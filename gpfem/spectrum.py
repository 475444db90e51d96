"""Eigenvalues at a state, in the convention of its problem."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np

from gpfem.analysis import bogoliubov, spectra
from gpfem.errors import InputError
from gpfem.fem.functional import Functional, Point
from gpfem.fem.linear_solver import metric_shift
from gpfem.fem.parallel import on_root
from gpfem.fem.space import Space
from gpfem.output.folder import storing
from gpfem.output.paraview import write_modes
from gpfem.problem.spec import OPERATORS

MOST_EIGENVALUES = 500


@dataclass(frozen=True)
class Spectrum:
    """Made by `Result.spectrum`."""

    operator: str
    eigenvalues: np.ndarray
    growth_rates: np.ndarray | None
    """For "bogoliubov": each frequency's imaginary part."""
    warnings: list[str]
    _space: Space = field(repr=False)
    _modes: list[dict[str, np.ndarray]] = field(repr=False)

    def eigenfunction(self, index: int) -> dolfinx.fem.Function | tuple[dolfinx.fem.Function, ...]:
        """Of L² norm 1; for "bogoliubov" the pair (U, V), with ‖U‖² − ‖V‖² = 1. Collective."""
        functions = tuple(self._space.function(vector) for vector in self._modes[index].values())
        return functions if len(functions) > 1 else functions[0]

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a .pvd file whose time k shows eigenfunction k, counted from 1. Collective."""
        modes = [{name: self._space.field(v) for name, v in mode.items()} for mode in self._modes]

        def write() -> None:
            with storing(Path(path)):
                write_modes(Path(path).with_suffix(".pvd"), modes)

        on_root(self._space.comm, write)


def compute_spectrum(
    functional: Functional, point: Point, operator: str, count: int, summary: Mapping[str, Any]
) -> Spectrum:
    if operator not in OPERATORS:
        raise InputError(f"operator: expected one of {', '.join(OPERATORS)}, not {operator!r}")
    if not isinstance(count, Integral) or not 1 <= count <= MOST_EIGENVALUES:
        raise InputError(
            f"count: expected a whole number from 1 to {MOST_EIGENVALUES}, not {count}"
        )
    space, scale, warnings = functional.space, functional.equation.scale, []
    residual = functional.dual_norm(point.residual)
    if not summary["converged"] or residual > 1e-5 * functional.scale(point):
        warnings.append(
            f"the state is not converged (its residual is {scale * residual:.1e}), so these need "
            "not be the eigenvalues of a stationary state"
        )
    if operator == "bogoliubov":
        modes = bogoliubov.excitations(functional, point, count)
        frequencies = scale * np.array([mode.frequency for mode in modes])
        growth = scale * np.array([mode.growth_rate for mode in modes])
        if growth.any():
            warnings.append(
                f"the state is dynamically unstable: a mode grows at the rate {growth.max():.3g}"
            )
        if (frequencies[growth == 0] < 0).any():
            warnings.append("the state is energetically unstable: a mode has a negative frequency")
        return Spectrum(
            operator, frequencies, growth, warnings, space, [{"u": m.u, "v": m.v} for m in modes]
        )

    solvers = {
        "linearized": spectra.linearized,
        "hessian": spectra.hessian,
        "weighted": spectra.weighted,
    }
    pairs = solvers[operator](functional, point, count)
    if operator == "weighted" and (shift := scale * metric_shift(functional)):
        warnings.append(
            f"V dips below the centrifugal potential, so {shift:.3g} is added to it in the metric, "
            "and the paper's bounds on μ do not apply as stated"
        )
    values = pairs.values if operator == "weighted" else scale * pairs.values
    vectors = [{"mode": v / np.sqrt(space.dot(functional.mass(v), v))} for v in pairs.vectors]
    return Spectrum(operator, values, None, warnings, space, vectors)
