"""Bogoliubov–de Gennes modes, in the henning convention.

A small disturbance v of u obeys i ∂v/∂t = (E″(u) − λ)v. In real pairs that is the nonsymmetric

    (E″(u) − λM) z = κ iM z,    v = Re(z exp(κt)),    κ = growth − i × frequency.

Posed on T_u ∩ T_iu it keeps the number of atoms and has no phase mode. With z's real and imaginary
components z₁, z₂, the usual amplitudes are U = z₁ + iz₂ and V = z₁ − iz₂, of norm ‖U‖² − ‖V‖².

Everything is collective.
"""

from dataclasses import dataclass

import numpy as np

from gpfem.analysis.spectra import require_count
from gpfem.energy.complex_shift import shifted_inverse
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.symmetries import FlatDirections, flat_directions
from gpfem.errors import InputError, SolverError
from gpfem.forms import operators
from gpfem.linalg.eigensolvers import dominant_subspace
from gpfem.linalg.mpi import total
from gpfem.linalg.subspace import Subspace
from gpfem.spaces.space import times

_PREFIX = "gpfem_bogoliubov_"
# The eigensolver's tolerance. Without symmetry an eigenvalue errs by this, and not by its square.
_TOLERANCE = 1e-9
# That of the linear solves within it, whose errors pass into its results.
_INVERSE_TOLERANCE = _TOLERANCE / 10
# Over the depth, the real shift of κ. It keeps the solves regular where a frequency is 0, and is
# small so that the lowest frequencies stay well apart after the inversion.
_SHIFT = 0.02
# Over the depth, a growth rate that counts as 0: the same as for a curvature in the verdict.
_ZERO = 1e-6
# A mode is a symmetry's only if at least this part of ‖U‖² lies along that symmetry's direction.
_LEAST_FLAT_SHARE = 0.2


@dataclass(frozen=True)
class Mode:
    """A mode with its amplitudes U and V. ‖U‖² − ‖V‖² is 1, or ‖U‖² + ‖V‖² if the mode grows."""

    frequency: float
    growth_rate: float
    u: np.ndarray
    v: np.ndarray


def excitations(energy: Energy, point: Point, count: int) -> list[Mode]:
    """The `count` modes nearest to zero, by rising frequency.

    Those of the flat directions are left out: only the mesh gives them a frequency.
    """
    if not energy.equation.constraints.are_conserved:
        raise InputError(
            "operator: this state is not stationary in real time, since a term moves atoms between "
            'components whose fractions were fixed. Solve with model.fractions = "free".'
        )
    flat = flat_directions(energy, point)
    # Every mode has a partner, so it takes two eigenvalues.
    require_count(count, flat.horizontal.dimension // 2 - len(flat.lifted))
    shift = _SHIFT * point.depth
    pairs = _eigenpairs_near(energy, point, flat.horizontal, shift, 2 * (count + len(flat.lifted)))

    found = [_mode(energy, exponent, z, _ZERO * point.depth) for exponent, z in pairs]
    modes = [mode for mode in found if mode is not None]
    modes.sort(key=lambda mode: abs(complex(mode.growth_rate - shift, mode.frequency)))
    modes = _without_symmetry_modes(energy, modes, flat)
    if len(modes) < count:
        raise SolverError(f"the eigensolver found only {len(modes)} of {count} Bogoliubov modes")
    return sorted(modes[:count], key=lambda mode: mode.frequency)


def _eigenpairs_near(
    energy: Energy, point: Point, subspace: Subspace, shift: float, count: int
) -> list[tuple[complex, np.ndarray]]:
    """At least `count` pairs (κ, z) on the subspace: those whose κ is nearest the real `shift`."""
    solve = shifted_inverse(
        energy,
        operators.hessian,
        point.u,
        shifts=-point.multipliers,
        imaginary=-shift,
        definite=shift - point.multipliers,
        prefix=_PREFIX,
        tolerance=_INVERSE_TOLERANCE,
    )
    inverse = subspace.invert(solve)

    def operator(z: np.ndarray) -> np.ndarray:
        """(E″ − λM − shift iM)⁻¹ iM z. Its eigenvalues are 1/(κ − shift)."""
        return inverse(times(1j, energy.manifold.mass(z)))

    comm = energy.space.comm
    basis = dominant_subspace(operator, subspace, count, _TOLERANCE)
    projected = total(comm, basis @ np.array([operator(row) for row in basis]).T)
    # All ranks must take the same eigenvectors, whatever their round-off.
    values, coordinates = comm.bcast(np.linalg.eig(projected))
    vectors = coordinates.T @ basis
    return [(shift + 1 / value, z) for value, z in zip(values, vectors, strict=True)]


def _mode(energy: Energy, exponent: complex, z: np.ndarray, zero: float) -> Mode | None:
    """The normalised mode of an eigenpair (κ, z), in which a growth rate up to `zero` counts as 0.

    Returns None for the partner that every mode has: the one of negative norm, or the decaying one.
    """
    u = (z[::2] + 1j * z[1::2]).view(float)
    v = (z[::2] - 1j * z[1::2]).view(float)
    u_squared = energy.space.dot(energy.manifold.mass(u), u)
    v_squared = energy.space.dot(energy.manifold.mass(v), v)
    if exponent.real < -zero:
        return None
    if exponent.real > zero:
        # A growing mode has ‖U‖ = ‖V‖. Adding 0 turns a frequency of −0 into 0.
        size = np.sqrt(u_squared + v_squared)
        return Mode(-exponent.imag + 0.0, exponent.real, u / size, v / size)
    if u_squared <= v_squared:
        return None
    size = np.sqrt(u_squared - v_squared)
    return Mode(-exponent.imag, 0.0, u / size, v / size)


def _without_symmetry_modes(energy: Energy, modes: list[Mode], flat: FlatDirections) -> list[Mode]:
    """The modes without the one that lies most along each lifted direction, if any does enough."""
    kept = list(modes)
    for direction in flat.lifted:
        shares = [_share_along(energy, mode, direction.form) for mode in kept]
        if max(shares) > _LEAST_FLAT_SHARE:
            del kept[np.argmax(shares)]
    return kept


def _share_along(energy: Energy, mode: Mode, form: np.ndarray) -> float:
    """The part of a mode's ‖U‖² along a unit function w, at any phase. `form` is Mw."""
    along = energy.space.dots([mode.u, times(1j, mode.u)], form)
    return float(along @ along / energy.space.dot(energy.manifold.mass(mode.u), mode.u))
