"""The two ways to invert a symmetric form: a sparse factorisation, or a multigrid cycle."""

from itertools import pairwise

import dolfinx
from petsc4py import PETSc

from gpfem.fem import prolongation
from gpfem.fem.functional import Functional
from gpfem.fem.space import Space
from gpfem.forms.operators import Bilinear

# By dimension, the most unknowns that are factorised: on a multigrid's coarsest level, and at all.
_COARSEST = {1: 10**9, 2: 10_000, 3: 9_000}
_FACTORISED = {1: 10**9, 2: 500_000, 3: 12_000}


def can_factorise(space: Space) -> bool:
    return space.unknowns <= _FACTORISED[space.cells.dimension]


def multigrid_wins(space: Space) -> bool:
    """Whether multigrid is the faster for the few dozen solves of a Newton iteration."""
    nested = space.cells.lines is not None and space.degree == 1
    return not can_factorise(space) or (
        nested and space.unknowns > 3 * _COARSEST[space.cells.dimension]
    )


def use_mumps(pc: PETSc.PC, dimension: int, kind: str = "cholesky") -> None:
    pc.setType(kind)
    pc.setFactorSolverType("mumps")
    # Minimum degree orders plane meshes as well as nested dissection does, in far less time.
    set_default(pc, "mat_mumps_icntl_7", 0 if dimension < 3 else 7)
    # Keep the root of the elimination tree from ScaLAPACK, which counts no negative pivots.
    set_default(pc, "mat_mumps_icntl_13", 1)
    set_default(pc, "mat_mumps_icntl_14", 50)


def set_default(solver: PETSc.Object, name: str, value: object) -> None:
    """Set an option that has no setter, unless the user has."""
    options = PETSc.Options(solver.getOptionsPrefix())
    if not options.hasName(name):
        options[name] = value


def _is_definite(pc: PETSc.PC) -> bool:
    """False if a factorisation met a pivot that is not positive."""
    pc.setUp()
    if pc.getType() != "cholesky" or pc.getFactorSolverType() != "mumps":
        return True
    negative_pivots = pc.getFactorMatrix().getMumpsInfog(12)
    return not pc.getFailedReason() and negative_pivots == 0


class Factorisation:
    """MUMPS's LDLᵀ, which also tells whether the form is definite."""

    def __init__(
        self, functional: Functional, form: Bilinear, shift: dolfinx.fem.Constant, pc: PETSc.PC
    ) -> None:
        space, self._pc = functional.space, pc
        use_mumps(pc, space.cells.dimension)
        # Most preconditioners that a user may choose instead need the plain format.
        kind = "aij" if PETSc.Options(pc.getOptionsPrefix()).hasName("pc_type") else "sbaij"
        bilinear = functional.bilinear(form, shift, space)
        self._assemble = functional.assembler.matrix(bilinear, space, kind)

    def assemble(self) -> PETSc.Mat:
        matrix = self._assemble()
        # This only spares MUMPS the search for pivots; it still counts the negative ones.
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix

    def set_up(self) -> bool:
        return _is_definite(self._pc)


class Multigrid:
    """A V-cycle down the degrees, then down a grid's lines, or by aggregation on other meshes.

    Every level holds the Galerkin restriction of the same form, so that the soft modes of a vortex
    lattice stay soft. Levels above degree 2 have no matrix.
    """

    def __init__(
        self, functional: Functional, form: Bilinear, shift: dolfinx.fem.Constant, pc: PETSc.PC
    ) -> None:
        self._pc, spaces = pc, [functional.space]
        dimension = functional.space.cells.dimension
        while spaces[-1].degree > 1 and (len(spaces) == 1 or not can_factorise(spaces[-1])):
            spaces.append(Space(functional.space.partition, (spaces[-1].degree + 1) // 2))
        bottom, transfers = (
            spaces[-1],
            [prolongation.between_degrees(c, f) for f, c in pairwise(spaces)],
        )
        self._grids = []
        if bottom.cells.lines is not None and multigrid_wins(bottom):
            self._grids = prolongation.between_grids(bottom, _COARSEST[dimension])
        self._assemblers = []
        for space in spaces:
            bilinear, assembler = functional.bilinear(form, shift, space), functional.assembler
            if space is not bottom and space.degree > 2:
                self._assemblers.append(assembler.operator(bilinear, space))
            else:
                plain = space is bottom and multigrid_wins(bottom)
                self._assemblers.append(
                    assembler.matrix(bilinear, space, "aij" if plain else "sbaij")
                )
        self._restricted: list[PETSc.Mat | None] = [None] * len(self._grids)

        transfers += self._grids
        pc.setType("mg")
        pc.setUseAmat(False)
        pc.setMGLevels(len(transfers) + 1)
        for level, transfer in enumerate(reversed(transfers), 1):
            pc.setMGInterpolation(level, transfer)
            smoother = pc.getMGSmoother(level)
            smoother.setType("chebyshev")
            smoother.getPC().setType("jacobi")
            smoother.setTolerances(max_it=2 if level <= len(self._grids) else 3)
            set_default(smoother, "ksp_chebyshev_esteig", "0,0.1,0,1.15")
        coarsest = pc.getMGCoarseSolve()
        coarsest.setType("preonly")
        if self._grids or can_factorise(bottom):
            use_mumps(coarsest.getPC(), dimension)
        else:
            coarsest.getPC().setType("gamg")

    def assemble(self) -> PETSc.Mat:
        matrices = [assemble() for assemble in self._assemblers]
        for k, transfer in enumerate(self._grids):
            self._restricted[k] = matrices[-1].ptap(transfer, self._restricted[k])
            matrices.append(self._restricted[k])
        if self._pc.getType() == "mg":
            for level, matrix in enumerate(reversed(matrices)):
                matrix.setOption(PETSc.Mat.Option.SPD, True)
                self._pc.getMGSmoother(level).setOperators(matrix)
        return matrices[0]

    def set_up(self) -> bool:
        """False if the coarsest level shows the form to be indefinite; True proves nothing."""
        self._pc.setUp()
        return self._pc.getType() != "mg" or _is_definite(self._pc.getMGCoarseSolve().getPC())
