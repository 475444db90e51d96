"""Bogoliubov–de Gennes modes, in the henning convention.

A small disturbance v of u obeys i ∂v/∂t = (E″(u) − λ)v. In real pairs that is the nonsymmetric

    (E″(u) − λM) z = κ iM z,    v = Re(z exp(κt)),    κ = growth − i × frequency.

Posed on T_u ∩ T_iu it keeps the number of atoms and has no phase mode. With z's real and imaginary
components z₁, z₂, the usual amplitudes are U = z₁ + iz₂ and V = z₁ − iz₂, of norm ‖U‖² − ‖V‖².
"""

from dataclasses import dataclass

import numpy as np

from gpfem.analysis.spectra import require_count
from gpfem.energy.complex_shift import shifted_inverse
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.symmetries import flat_directions
from gpfem.errors import InputError, SolverError
from gpfem.forms import operators
from gpfem.linalg.eigensolvers import dominant_subspace
from gpfem.linalg.mpi import total
from gpfem.spaces.space import times

_PREFIX = "gpfem_bogoliubov_"
_TOLERANCE = 1e-9
# Relative to the depth: the real shift that keeps the solves regular, and what counts as 0.
_SHIFT = 0.02
_ZERO = 1e-6
_LEAST_FLAT_SHARE = 0.2


@dataclass(frozen=True)
class Mode:
    frequency: float
    growth_rate: float
    u: np.ndarray
    v: np.ndarray


def excitations(energy: Energy, point: Point, count: int) -> list[Mode]:
    """The modes nearest to zero, by rising frequency.

    Those of the flat directions are left out: only the mesh gives them a frequency.
    """
    if not energy.equation.constraints.are_conserved:
        raise InputError(
            "operator: this state is not stationary in real time, since a term moves atoms between "
            'components whose fractions were fixed. Solve with model.fractions = "free".'
        )
    flat, shift = flat_directions(energy, point), _SHIFT * point.depth
    require_count(count, flat.horizontal.dimension // 2 - len(flat.lifted))
    shifts = -point.multipliers
    inverse = flat.horizontal.invert(
        shifted_inverse(
            energy,
            operators.hessian,
            point.u,
            shifts,
            -shift,
            shifts + shift,
            _PREFIX,
            _TOLERANCE / 10,
        )
    )

    def operator(z: np.ndarray) -> np.ndarray:
        """Its eigenvalues are 1/(κ − shift)."""
        return inverse(times(1j, energy.manifold.mass(z)))

    comm, size = energy.space.comm, 2 * (count + len(flat.lifted))
    basis = dominant_subspace(operator, flat.horizontal, size, _TOLERANCE)
    projected = total(comm, basis @ np.array([operator(row) for row in basis]).T)
    values, coordinates = comm.bcast(np.linalg.eig(projected))
    found = [
        _mode(energy, shift + 1 / value, z, _ZERO * point.depth)
        for value, z in zip(values, coordinates.T @ basis, strict=True)
    ]
    modes = sorted(
        filter(None, found), key=lambda m: abs(complex(m.growth_rate - shift, m.frequency))
    )
    for direction in flat.lifted:
        shares = [_share(energy, mode, direction.form) for mode in modes]
        if max(shares) > _LEAST_FLAT_SHARE:
            del modes[np.argmax(shares)]
    if len(modes) < count:
        raise SolverError(f"the eigensolver found only {len(modes)} of {count} Bogoliubov modes")
    return sorted(modes[:count], key=lambda mode: mode.frequency)


def _mode(energy: Energy, exponent: complex, z: np.ndarray, zero: float) -> Mode | None:
    """None for the partner that every mode has: the one of negative norm, or the decaying one."""
    u, v = (z[::2] + 1j * z[1::2]).view(float), (z[::2] - 1j * z[1::2]).view(float)
    plus, minus = (energy.space.dot(energy.manifold.mass(w), w) for w in (u, v))
    if abs(exponent.real) > zero:
        if exponent.real < 0:
            return None
        size = np.sqrt(plus + minus)
        return Mode(-exponent.imag + 0.0, exponent.real, u / size, v / size)
    if plus <= minus:
        return None
    return Mode(-exponent.imag, 0.0, u / np.sqrt(plus - minus), v / np.sqrt(plus - minus))


def _share(energy: Energy, mode: Mode, form: np.ndarray) -> float:
    """How much of a mode's U lies along a unit function, at any phase."""
    along = energy.space.dots([mode.u, times(1j, mode.u)], form)
    return float(along @ along / energy.space.dot(energy.manifold.mass(mode.u), mode.u))
