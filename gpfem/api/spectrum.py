"""Eigenvalues at a state, in the convention of its problem."""

import os
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path

import dolfinx
import numpy as np

from gpfem.analysis import bogoliubov, spectra
from gpfem.analysis.stability import STATIONARY
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.errors import InputError
from gpfem.output.paraview.states import write_modes
from gpfem.problem.spec import OPERATORS
from gpfem.spaces.space import Space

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
        modes = [{name: self._space.state(v) for name, v in mode.items()} for mode in self._modes]
        write_modes(Path(path).with_suffix(".pvd"), modes)


def compute_spectrum(
    energy: Energy, point: Point, operator: str, count: int, converged: bool
) -> Spectrum:
    if operator not in OPERATORS:
        raise InputError(f"operator: expected one of {', '.join(OPERATORS)}, not {operator!r}")
    if not isinstance(count, Integral) or not 1 <= count <= MOST_EIGENVALUES:
        raise InputError(
            f"count: expected a whole number from 1 to {MOST_EIGENVALUES}, not {count}"
        )
    space, to_user, warnings = energy.space, energy.equation.to_user, []
    residual = point.residual_norm
    if not converged or residual > STATIONARY * point.depth:
        warnings.append(
            f"the state is not converged (its residual is {to_user * residual:.1e}), so these need "
            "not be the eigenvalues of a stationary state"
        )
    if operator == "bogoliubov":
        modes = bogoliubov.excitations(energy, point, count)
        frequencies = to_user * np.array([mode.frequency for mode in modes])
        growth = to_user * np.array([mode.growth_rate for mode in modes])
        if growth.any():
            warnings.append(
                f"the state is dynamically unstable: a mode grows at the rate {growth.max():.3g}"
            )
        if (frequencies[growth == 0] < 0).any():
            warnings.append("the state is energetically unstable: a mode has a negative frequency")
        return Spectrum(
            operator, frequencies, growth, warnings, space, [{"u": m.u, "v": m.v} for m in modes]
        )

    if operator == "weighted":
        pairs, shift = spectra.weighted(energy, point, count)
        if shift:
            warnings.append(
                f"A_|u| need not be definite here, so {to_user * shift:.3g} is added to V "
                "in the metric, and the paper's bounds on μ do not apply as stated"
            )
        values = pairs.values
    else:
        pairs = (spectra.hessian if operator == "hessian" else spectra.linearized)(
            energy, point, count
        )
        values = to_user * pairs.values
    vectors = [{"mode": v / np.sqrt(space.dot(energy.manifold.mass(v), v))} for v in pairs.vectors]
    return Spectrum(operator, values, None, warnings, space, vectors)
