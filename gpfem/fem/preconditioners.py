"""The two ways to invert a symmetric form: a sparse factorisation, or a multigrid cycle."""

from enum import Enum, auto
from itertools import pairwise

import dolfinx
from petsc4py import PETSc

from gpfem.errors import SolverError
from gpfem.fem import prolongation
from gpfem.fem.functional import Functional
from gpfem.fem.space import Space
from gpfem.forms.operators import Bilinear

# By dimension, the most unknowns that are factorised: on a multigrid's coarsest level, and at all.
_COARSEST = {1: 10**9, 2: 10_000, 3: 9_000}
_FACTORISED = {1: 10**9, 2: 500_000, 3: 12_000}
_MUMPS_SINGULAR = -10


def can_factorise(space: Space) -> bool:
    return space.unknowns <= _FACTORISED[space.cells.dimension]


def multigrid_wins(space: Space) -> bool:
    """Whether multigrid is the faster for the few dozen solves of a Newton iteration."""
    nested = space.cells.lines is not None and space.degree == 1
    return not can_factorise(space) or (
        nested and space.unknowns > 3 * _COARSEST[space.cells.dimension]
    )


class Definite(Enum):
    YES = auto()
    NO = auto()
    UNKNOWN = auto()


def use_mumps(pc: PETSc.PC, kind: str = "cholesky") -> None:
    pc.setType(kind)
    pc.setFactorSolverType("mumps")


def mumps_options(dimension: int) -> dict[str, object]:
    return {
        # Minimum degree orders plane meshes as well as nested dissection does, in far less time.
        "mat_mumps_icntl_7": 0 if dimension < 3 else 7,
        # Keep the root of the elimination tree from ScaLAPACK, which counts no negative pivots.
        "mat_mumps_icntl_13": 1,
        "mat_mumps_icntl_14": 50,
    }


def _count_pivots(pc: PETSc.PC) -> Definite:
    pc.setUp()
    if pc.getType() != "cholesky" or pc.getFactorSolverType() != "mumps":
        return Definite.UNKNOWN
    factor, failure = pc.getFactorMatrix(), pc.getFailedReason()
    if failure and factor.getMumpsInfog(1) != _MUMPS_SINGULAR:
        raise SolverError(
            f"the factorisation {pc.getOptionsPrefix()} failed, perhaps for lack of memory: "
            f"MUMPS's INFOG(1) is {factor.getMumpsInfog(1)}"
        )
    return Definite.NO if failure or factor.getMumpsInfog(12) else Definite.YES


class Factorisation:
    """MUMPS's LDLᵀ, which also tells whether the form is definite."""

    def __init__(
        self, functional: Functional, form: Bilinear, shift: dolfinx.fem.Constant, pc: PETSc.PC
    ) -> None:
        space, self._pc = functional.space, pc
        use_mumps(pc)
        self.options = mumps_options(space.cells.dimension)
        # Most preconditioners that a user may choose instead need the plain format.
        kind = "aij" if PETSc.Options(pc.getOptionsPrefix()).hasName("pc_type") else "sbaij"
        bilinear = functional.bilinear(form, shift, space)
        self._assemble = functional.assembler.matrix(bilinear, space, kind)

    def assemble(self) -> PETSc.Mat:
        matrix = self._assemble()
        # This only spares MUMPS the search for pivots; it still counts the negative ones.
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix

    def set_up(self) -> Definite:
        return _count_pivots(self._pc)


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
        self.options = {f"mg_coarse_{k}": v for k, v in mumps_options(dimension).items()}
        self.options["mg_levels_ksp_chebyshev_esteig"] = "0,0.1,0,1.15"
        coarsest = pc.getMGCoarseSolve()
        coarsest.setType("preonly")
        if self._grids or can_factorise(bottom):
            use_mumps(coarsest.getPC())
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

    def set_up(self) -> Definite:
        """The coarsest level can show the form to be indefinite, but not to be definite."""
        self._pc.setUp()
        if self._pc.getType() != "mg":
            return Definite.UNKNOWN
        coarsest = _count_pivots(self._pc.getMGCoarseSolve().getPC())
        return Definite.NO if coarsest is Definite.NO else Definite.UNKNOWN
