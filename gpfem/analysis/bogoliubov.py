"""Bogoliubov–de Gennes modes, in the henning convention.

A small disturbance v of u obeys i ∂v/∂t = (E″(u) − λ)v. In real pairs that is the nonsymmetric

    (E″(u) − λM) z = κ iM z,    v = Re(z exp(κt)),    κ = growth − i × frequency.

Posed on T_u ∩ T_iu it keeps the number of atoms and has no phase mode. With z's real and imaginary
components z₁, z₂, the usual amplitudes are U = z₁ + iz₂ and V = z₁ − iz₂, of norm ‖U‖² − ‖V‖².

Everything is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpfem.analysis.bogoliubov_pencil import ComplexPair, Pencil, on_parts
from gpfem.analysis.spectra import require_count
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.symmetries import FlatDirections, flat_directions
from gpfem.errors import InputError, SolverError
from gpfem.linalg.mpi import total
from gpfem.spaces.space import times

# Over the depth, a growth rate that counts as 0: the same as for a curvature in the verdict.
_ZERO = 1e-6
# A pair is a symmetry's only if at least this part of ‖z‖² lies along that symmetry's direction.
_LEAST_FLAT_SHARE = 0.2
# Two symmetries are conjugate if the one's direction has this part along i times the other's.
_LEAST_CONJUGACY = 1e-3
# So many more modes are found than are asked for, in case the search has passed over one.
_SPARE_MODES = 2


@dataclass(frozen=True)
class Mode:
    """A mode with its amplitudes U and V. ‖U‖² − ‖V‖² is 1, or ‖U‖² + ‖V‖² if the mode grows."""

    exponent: complex
    """κ."""
    u: np.ndarray
    v: np.ndarray
    error: float = 0.0
    """An estimate of what the eigensolver has left in κ."""


def excitations(
    energy: Energy,
    point: Point,
    count: int,
    tolerance: float,
    guesses: Sequence[tuple[np.ndarray, np.ndarray]] = (),
) -> list[Mode]:
    """At least the `count` modes nearest to zero, the nearest first, each κ to the `tolerance`.

    Those of the flat directions are left out: only the mesh gives them a frequency. `guesses` are
    the U and V of the same modes on another space, and speed up the search if no LU fits.
    """
    if not energy.equation.constraints.are_conserved:
        raise InputError(
            "operator: this state is not stationary in real time, since a term moves atoms between "
            'components whose fractions were fixed. Solve with model.fractions = "free".'
        )
    flat = flat_directions(energy, point)
    # Every mode has a partner, so it takes two eigenvalues.
    require_count(count, flat.horizontal.dimension // 2 - len(flat.lifted))
    pencil = Pencil(energy, point, flat.horizontal)
    inverse = pencil.factorised()
    if inverse is None:
        return _by_davidson(pencil, flat, count, tolerance, guesses)
    wanted = 2 * (count + _SPARE_MODES + len(flat.lifted))
    while True:
        wanted = min(wanted, pencil.subspace.dimension)
        found = pencil.by_inverse(inverse, wanted)
        pairs = _one_of_each(pencil, flat, found)
        if _are_nearest(pencil, pairs, count, found, wanted):
            return [_mode(energy, *pair) for pair in pairs]
        wanted *= 2


def _are_nearest(
    pencil: Pencil, pairs: list[ComplexPair], count: int, found: list[ComplexPair], wanted: int
) -> bool:
    """Whether the first `count` pairs are the nearest to 0, given all that a search `found`.

    That has the `wanted` eigenvalues nearest to the target, which may all be growing modes.
    """
    if wanted == pencil.subspace.dimension:
        if len(pairs) < count:
            raise SolverError(f"the eigensolver found only {len(pairs)} of {count} modes")
        return True
    if len(pairs) < count:
        return False
    searched = sorted(abs(exponent - pencil.target) for exponent, _ in found)[:wanted][-1]
    # Of the modes that are as near to 0, one that does not grow is the furthest from the target.
    return np.hypot(abs(pairs[count - 1][0]), pencil.target) <= (1 + 2 * _ZERO) * searched


def _by_davidson(
    pencil: Pencil,
    flat: FlatDirections,
    count: int,
    tolerance: float,
    guesses: Sequence[tuple[np.ndarray, np.ndarray]],
) -> list[Mode]:
    """The modes with no factorisation, from the guesses if there are any."""
    guesses = guesses[: count + _SPARE_MODES]
    vectors = [_from_amplitudes(*guess) for guess in guesses]
    vectors += [direction.vector + 1j * times(1j, direction.vector) for direction in flat.lifted]
    wanted = 2 * (count + len(flat.lifted))
    spare = 2 * (max(len(guesses) - count, 0) if guesses else _SPARE_MODES)
    spare = min(spare, pencil.subspace.dimension - wanted)
    found, error = pencil.by_davidson(wanted, spare, tolerance, _real_basis(pencil, vectors))
    modes = [_mode(pencil.energy, *pair, error) for pair in _one_of_each(pencil, flat, found)]
    if len(modes) < count:
        raise SolverError(f"the eigensolver found only {len(modes)} of {count} modes")
    return modes


def _one_of_each(
    pencil: Pencil, flat: FlatDirections, pairs: list[ComplexPair]
) -> list[ComplexPair]:
    """The pairs without the symmetries' and without partners, the nearest to zero first.

    Every mode has a partner: the one of negative norm, or the decaying one.
    """
    energy, zero = pencil.energy, _ZERO * pencil.point.depth
    growing, oscillating = [], []
    for exponent, z in _without_symmetries(energy, pairs, flat):
        u_squared, v_squared = _squared_norms(energy, *_amplitudes(z))
        norm = abs(u_squared - v_squared) / (u_squared + v_squared)
        # Either the norm or the growth rate is 0, and so the smaller one is the solver's error.
        if abs(exponent.real) <= max(zero, norm * abs(exponent)):
            oscillating.append(z / np.sqrt(u_squared + v_squared))
        elif exponent.real > 0:
            growing.append((exponent, z))
    kept = growing + _of_positive_norm(pencil, oscillating)
    # Of a growing mode's two frequencies ±ω, the positive one comes first.
    return sorted(kept, key=lambda pair: abs(pair[0]) * (1 + _ZERO * (pair[0].imag > 0)))


def _of_positive_norm(pencil: Pencil, vectors: list[np.ndarray]) -> list[ComplexPair]:
    """The pairs of positive norm in the span of eigenvectors that do not grow.

    There the pencil is Hermitian and definite. Solving it anew makes the modes orthogonal, and
    parts a mode from another's partner of the same frequency.
    """
    if not vectors:
        return []
    comm = pencil.energy.space.comm

    def gram(basis: np.ndarray, images: list[np.ndarray]) -> np.ndarray:
        return total(comm, basis.conj() @ np.transpose(images))

    basis = np.array(vectors)
    norms = gram(basis, [-1j * on_parts(pencil.right, z) for z in basis])
    # All ranks must take the same eigenvectors, whatever their round-off.
    sizes, combinations = comm.bcast(np.linalg.eigh(norms))
    is_positive = sizes > _ZERO**2
    basis = (combinations[:, is_positive] / np.sqrt(sizes[is_positive])).T @ basis
    if not len(basis):
        return []
    energies = gram(basis, [on_parts(pencil.left, z) for z in basis])
    frequencies, combinations = comm.bcast(np.linalg.eigh(energies))
    return list(zip(-1j * frequencies, combinations.T @ basis, strict=True))


def _without_symmetries(
    energy: Energy, pairs: list[ComplexPair], flat: FlatDirections
) -> list[ComplexPair]:
    """The pairs without the two that lie most along each lifted direction, if they do enough."""
    along: list[int] = []
    for direction in flat.lifted:
        shares = np.array([_share_along(energy, z, direction.form) for _, z in pairs])
        shares[along] = 0
        along += [k for k in np.argsort(-shares)[:2] if shares[k] > _LEAST_FLAT_SHARE]
    dropped = sorted(along, key=lambda k: abs(pairs[k][0]))[: _zero_eigenvalues(energy, flat)]
    return [pair for k, pair in enumerate(pairs) if k not in dropped]


def _zero_eigenvalues(energy: Energy, flat: FlatDirections) -> int:
    """How many eigenvalues the lifted directions have: two each, or two for a conjugate pair.

    The two shifts in a magnetic field are such a pair. The cyclotron mode lies along them too.
    """
    if not flat.lifted:
        return 0
    forms = [times(1j, direction.form) for direction in flat.lifted]
    pairings = np.array([energy.space.dots(forms, direction.vector) for direction in flat.lifted])
    return 2 * len(forms) - int(np.linalg.matrix_rank(pairings, _LEAST_CONJUGACY))


def _share_along(energy: Energy, z: np.ndarray, form: np.ndarray) -> float:
    """The part of ‖z‖² along a unit function w, at any phase. `form` is Mw."""
    comm = energy.space.comm
    along = total(comm, np.array([form @ z, times(1j, form) @ z]))
    square = total(comm, np.vdot(z, on_parts(energy.manifold.mass, z)).real)
    return float(np.vdot(along, along).real / square)


def _mode(energy: Energy, exponent: complex, z: np.ndarray, error: float = 0.0) -> Mode:
    """The normalised mode of an eigenpair."""
    u, v = _amplitudes(z)
    u_squared, v_squared = _squared_norms(energy, u, v)
    # A growing mode has ‖U‖ = ‖V‖.
    size = np.sqrt(u_squared + v_squared if exponent.real else u_squared - v_squared)
    return Mode(complex(exponent), u / size, v / size, error)


def _amplitudes(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """U and V, as vectors of the space. Not collective."""
    return (z[::2] + 1j * z[1::2]).view(float), (z[::2] - 1j * z[1::2]).view(float)


def _from_amplitudes(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The z that has these `_amplitudes`. Not collective."""
    u, v = u.view(complex), v.view(complex)
    return np.stack([(u + v) / 2, (u - v) / 2j], axis=1).ravel()


def _squared_norms(energy: Energy, *vectors: np.ndarray) -> list[float]:
    return [energy.space.dot(energy.manifold.mass(vector), vector) for vector in vectors]


def _real_basis(pencil: Pencil, vectors: list[np.ndarray]) -> list[np.ndarray]:
    """Independent real vectors that span the real and the imaginary parts of these."""
    if not vectors:
        return []
    comm = pencil.energy.space.comm
    parts = np.array([part for z in vectors for part in (z.real, z.imag)])
    squares, combinations = comm.bcast(np.linalg.eigh(total(comm, parts @ parts.T)))
    return list(combinations.T[squares > _ZERO**2 * squares.max()] @ parts)
