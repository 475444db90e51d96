"""Bogoliubov–de Gennes modes, in the henning convention.

A small disturbance v of u obeys i ∂v/∂t = (E″(u) − λ)v. In real pairs that is the nonsymmetric

    (E″(u) − λM) z = κ iM z,    v = Re(z exp(κt)),    κ = growth − i × frequency.

Posed on T_u ∩ T_iu it keeps the number of atoms and has no phase mode. With z's real and imaginary
components z₁, z₂, the usual amplitudes are U = z₁ + iz₂ and V = z₁ − iz₂, of norm ‖U‖² − ‖V‖².
"""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from gpfem.analysis.spectra import require_count
from gpfem.analysis.symmetry import turning_mode
from gpfem.errors import SolverError
from gpfem.fem import eigensolvers, options, pulse
from gpfem.fem.constraints import Complement, horizontal_space
from gpfem.fem.functional import Functional, Point
from gpfem.fem.linear_solver import LinearSolver, checked_inverse
from gpfem.fem.parallel import total
from gpfem.fem.preconditioners import can_factorise, mumps_options, use_mumps
from gpfem.fem.shell import Map, set_preconditioner, shell_matrix
from gpfem.fem.space import times_i
from gpfem.forms import operators

_TOLERANCE = 1e-9
# Relative to the energy scale: the real shift that keeps the solves regular, and what counts as 0.
_SHIFT = 0.02
_ZERO = 1e-6
_LEAST_TURNING_SHARE = 0.2


@dataclass(frozen=True)
class Mode:
    frequency: float
    growth_rate: float
    u: np.ndarray
    v: np.ndarray


def excitations(functional: Functional, point: Point, count: int) -> list[Mode]:
    """The modes nearest to zero, by rising frequency.

    The turning of a round trap is left out like the phase: only the mesh gives it a frequency.
    """
    space = functional.space
    subspace, turning = horizontal_space(space, point), turning_mode(functional, point)
    wanted = count + (turning is not None)
    require_count(count, subspace.dimension // 2 - (turning is not None))
    shift = _SHIFT * functional.scale(point)
    inverse = subspace.invert(_inverse(functional, point, shift))

    def operator(z: np.ndarray) -> np.ndarray:
        """Its eigenvalues are 1/(κ − shift)."""
        return inverse(times_i(functional.mass(z)))

    basis = _dominant_subspace(subspace, operator, 2 * wanted)
    values, coordinates = _ritz_pairs(subspace, operator, basis)
    zero = _ZERO * functional.scale(point)
    found = [
        _mode(functional, shift + 1 / value, z, zero)
        for value, z in zip(values, coordinates.T @ basis, strict=True)
    ]
    modes = sorted(
        filter(None, found), key=lambda mode: abs(complex(mode.growth_rate - shift, mode.frequency))
    )
    if turning is not None:
        turned = max(modes, key=lambda mode: _share(functional, mode, turning.form))
        if _share(functional, turned, turning.form) > _LEAST_TURNING_SHARE:
            modes = [mode for mode in modes if mode is not turned]
    if len(modes) < count:
        raise SolverError(f"the eigensolver found only {len(modes)} of {count} Bogoliubov modes")
    return sorted(modes[:count], key=lambda mode: mode.frequency)


def _inverse(functional: Functional, point: Point, shift: float) -> Map:
    """Of E″(u) − λM − shift iM: by LU, or by GMRES with the symmetric part's multigrid."""
    space = functional.space
    ksp = PETSc.KSP().create(space.comm)
    ksp.setOptionsPrefix("gpfem_bogoliubov_")
    form = functional.bilinear(
        operators.bogoliubov, functional.constant([-point.eigenvalue, -shift]), space
    )
    functional.load(point.u)
    if can_factorise(space):
        ksp.setOperators(functional.assembler.matrix(form, space, "aij")())
        ksp.setType("preonly")
        use_mumps(ksp.getPC(), "lu")
    else:
        solver = LinearSolver(functional, operators.shifted_hessian, "spectrum", multigrid=True)
        solver.update_below_spectrum(point, shift)
        hessian = functional.operator(operators.shifted_hessian, point.u, -point.eigenvalue)
        ksp.setOperators(
            shell_matrix(space, lambda z: hessian(z) - shift * times_i(functional.mass(z)))
        )
        ksp.setType("gmres")
        ksp.setGMRESRestart(60)
        ksp.setTolerances(rtol=_TOLERANCE / 10, atol=0, max_it=1000)
        set_preconditioner(ksp, solver.precondition)
    with options.defaults("gpfem_bogoliubov_", mumps_options(space.cells.dimension)):
        return checked_inverse(ksp)


def _dominant_subspace(subspace: Complement, operator: Map, size: int) -> np.ndarray:
    """Orthonormal rows that span the `size` largest eigenvalues, and every copy of them."""
    space = subspace.space
    basis: list[np.ndarray] = []
    magnitudes: list[float] = []
    while len(basis) < subspace.dimension:
        eps = eigensolvers.new_eigensolver(space, _TOLERANCE)
        eps.setOperators(shell_matrix(space, pulse.beating(operator, "eigensolver")))
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        wanted = min(max(size - len(basis), 2), subspace.dimension - len(basis))
        eps.setDimensions(wanted, min(2 * wanted + 20, space.unknowns - len(basis)))
        start = operator(eigensolvers.random_vector(space, len(basis)))
        eigensolvers.run(eps, space, wanted, basis, [start])
        new = np.abs([eps.getEigenvalue(k) for k in range(eps.getConverged())])
        # The normals of the subspace are eigenvectors too, with eigenvalue 0.
        new = new[new > 1e-8 * max([*magnitudes, *new])]
        basis += [vec.array_r.copy() for vec in eps.getInvariantSubspace()[: len(new)]]
        eps.destroy()
        if len(magnitudes) >= size and new.max() <= sorted(magnitudes)[-size] * (1 + 1e-8):
            break
        magnitudes += list(new)
    return np.array(basis)


def _ritz_pairs(
    subspace: Complement, operator: Map, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    comm = subspace.space.comm
    projected = total(comm, basis @ np.array([operator(row) for row in basis]).T)
    return comm.bcast(np.linalg.eig(projected))


def _mode(functional: Functional, exponent: complex, z: np.ndarray, zero: float) -> Mode | None:
    """None for the partner that every mode has: the one of negative norm, or the decaying one."""
    u, v = (z[::2] + 1j * z[1::2]).view(float), (z[::2] - 1j * z[1::2]).view(float)
    plus, minus = (functional.space.dot(functional.mass(w), w) for w in (u, v))
    if abs(exponent.real) > zero:
        if exponent.real < 0:
            return None
        size = np.sqrt(plus + minus)
        return Mode(-exponent.imag + 0.0, exponent.real, u / size, v / size)
    if plus <= minus:
        return None
    return Mode(-exponent.imag, 0.0, u / np.sqrt(plus - minus), v / np.sqrt(plus - minus))


def _share(functional: Functional, mode: Mode, form: np.ndarray) -> float:
    """How much of a mode's U lies along a unit function, at any phase."""
    space = functional.space
    along = space.dots([mode.u, times_i(mode.u)], form)
    return float(along @ along / space.dot(functional.mass(mode.u), mode.u))
