"""Inverting a symmetric form: by a sparse factorisation, or by a multigrid cycle."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import ufl
from petsc4py import PETSc

from gpfem.linalg import options
from gpfem.linalg.linear_solver import Preconditioner
from gpfem.linalg.mumps import Definite, count_pivots, use_mumps
from gpfem.linalg.precision import SINGLE
from gpfem.linalg.vectors import Vectors
from gpfem.spaces.lagrange import prolongation
from gpfem.spaces.lagrange.compiled import CompiledAssembler, refill
from gpfem.spaces.lagrange.condensation import Condensation
from gpfem.spaces.lagrange.nodes import Nodes
from gpfem.spaces.lagrange.tabulated import TabulatedAssembler
from gpfem.spaces.shell import OperatorShell
from gpfem.spaces.space import Operator, Workload

type Assembler = CompiledAssembler | TabulatedAssembler

# By dimension, the most unknowns that are factorised. The work for n of them grows like n in 1D,
# n^(3/2) in 2D and n² in 3D, and that of multigrid like n.
_FACTORISED = {1: 10**9, 2: 500_000, 3: 12_000}
# By dimension, the most unknowns on the coarsest grid of geometric multigrid. A smaller grid is
# cheaper to factorise, and represents the soft modes less well.
_COARSEST = {1: 10**9, 2: 10_000, 3: 9_000}
# Geometric multigrid replaces a factorisation from so many times the coarsest grid's unknowns.
# Below that, it would itself factorise much of the problem.
_FEWEST_OVER_COARSEST = 3
# In 2D the cells are condensed from this degree on, where 16 of a square's 36 nodes are inner.
_LOWEST_CONDENSED_DEGREE = 5
# Fewer unknowns than this are not condensed, since they are quickly factorised whole.
_FEWEST_CONDENSED = 10_000
# More unknowns than this are not condensed, which bounds the memory.
_MOST_CONDENSED = 3_000_000
# Levels above this degree have no matrix, whose rows grow like degree^dimension.
_HIGHEST_ASSEMBLED_LEVEL = 2
# Chebyshev smoothing damps the eigenvalues from 0.1 to 1.15 times the estimate of the largest.
# That estimate is from below, and an eigenvalue above the range would be amplified.
_SMOOTHED = "0,0.1,0,1.15"
# Smoothing steps on a level whose next is a coarser grid. More do not save their cost, since the
# soft modes set the number of iterations.
_STEPS_ABOVE_A_GRID = 1
# Smoothing steps on a level whose next has half the degree, which leaves the smoother more to do.
_STEPS_ABOVE_A_DEGREE = 3


def is_condensable(dimension: int, degree: int, unknowns: int) -> bool:
    """Whether static condensation pays, and fits, for a space of this kind and size."""
    size_suits = _FEWEST_CONDENSED <= unknowns <= _MOST_CONDENSED
    return dimension == 2 and degree >= _LOWEST_CONDENSED_DEGREE and size_suits


def is_factorisable(dimension: int, unknowns: int) -> bool:
    """Whether a sparse factorisation of a whole matrix of this size is affordable."""
    return unknowns <= _FACTORISED[dimension]


def can_factorise(nodes: Nodes) -> bool:
    """Whether a sparse factorisation of a whole matrix on these nodes is affordable."""
    return is_factorisable(nodes.mesh.dimension, nodes.unknowns)


def choose(nodes: Nodes, use: Workload, prefix: str) -> Callable[..., Preconditioner]:
    """The class of preconditioner for these nodes and this use, under that PETSc `prefix`."""
    if use is Workload.FEW_STEPS and nodes.mesh.dimension > 1:
        return Multigrid
    # A preconditioner of the user's choice needs the whole matrix.
    is_users = any(name.startswith("pc_") for name in options.given(prefix))
    if is_condensable(nodes.mesh.dimension, nodes.degree, nodes.unknowns) and not is_users:
        return partial(Condensation, precision=float if use is Workload.MANY_SOLVES else SINGLE)
    if use in (Workload.NEWTON, Workload.DESCENTS):
        return Multigrid if _multigrid_wins(nodes) else Factorisation
    return Factorisation if can_factorise(nodes) else Multigrid


def _has_coarser_grids(nodes: Nodes) -> bool:
    """Whether the mesh is a grid that `prolongation.between_grids` can coarsen."""
    return nodes.mesh.lines is not None and not nodes.mesh.periodic


def _multigrid_wins(nodes: Nodes) -> bool:
    """Whether multigrid is to be preferred to a factorisation, for a few dozen solves."""
    geometric = _has_coarser_grids(nodes) and nodes.degree == 1
    large = nodes.unknowns > _FEWEST_OVER_COARSEST * _COARSEST[nodes.mesh.dimension]
    return not can_factorise(nodes) or (geometric and large)


class Factorisation:
    """MUMPS's LDLᵀ, which also tells whether the form is definite."""

    is_factorisation = True
    sees_soft_modes = True

    def __init__(
        self,
        nodes: Nodes,
        assembler: Assembler,
        form: ufl.Form,
        load: Callable[..., None],
        pc: PETSc.PC,
        scope: Vectors,
    ) -> None:
        """Make `pc` the form's factorisation. `load` gives the form's inputs their values."""
        self._pc = pc
        self._load = load
        self._fill = assembler.filler(form, nodes)
        self.options = use_mumps(pc, nodes.mesh.dimension)
        # Most preconditioners that a user may choose instead need the plain format.
        plain = "pc_type" in options.given(pc.getOptionsPrefix())
        self._matrix = nodes.new_matrix("aij" if plain else "sbaij", scope)

    def assemble(self, *inputs: Any) -> PETSc.Mat:
        """The form's matrix for these inputs."""
        self._load(*inputs)
        refill(self._matrix, self._fill)
        # This only spares MUMPS the search for pivots; it still counts the negative ones.
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        return self._matrix

    def set_up(self) -> Definite:
        """Factorise the matrix, and say whether it is definite."""
        return count_pivots(self._pc)


class Multigrid:
    """A V-cycle down the degrees, then down a grid's lines, or by aggregation on other meshes.

    Every level holds the Galerkin restriction of the same form, so that the soft modes of a vortex
    lattice stay soft. Levels above degree 2 have no matrix.
    """

    is_factorisation = False
    sees_soft_modes = True

    def __init__(
        self,
        nodes: Nodes,
        assembler: Assembler,
        form: ufl.Form,
        load: Callable[..., None],
        pc: PETSc.PC,
        scope: Vectors,
    ) -> None:
        """Make `pc` a V-cycle for the form. `load` gives the form's inputs their values."""
        self._pc = pc
        self._load = load
        self._scope = scope
        self.options: dict[str, object] = {"mg_levels_ksp_chebyshev_esteig": _SMOOTHED}

        # All lists run from fine to coarse.
        levels = _levels_by_degree(nodes)
        bottom = levels[-1]
        between_degrees = [
            scope.keep(prolongation.between_degrees(coarse, fine))
            for fine, coarse in pairwise(levels)
        ]
        self._between_grids: list[PETSc.Mat] = []
        if _has_coarser_grids(bottom) and _multigrid_wins(bottom):
            transfers = prolongation.between_grids(bottom, _COARSEST[nodes.mesh.dimension])
            self._between_grids = [scope.keep(transfer) for transfer in transfers]
        self._grid_matrices: list[PETSc.Mat] = []
        # Algebraic multigrid, and most of what a user may choose, need the plain format.
        is_plain = not self._between_grids or not options.only_watch(pc.getOptionsPrefix())
        kind = "aij" if is_plain and _multigrid_wins(bottom) else "sbaij"
        self._assemblers = [
            _upper_assembler(assembler, form, level, scope) for level in levels[:-1]
        ]
        fill = assembler.filler(form, bottom)
        self._assemblers.append(partial(refill, bottom.new_matrix(kind, scope), fill))
        self._set_levels(between_degrees + self._between_grids)
        self._set_coarse_solver(bottom)

    def _set_levels(self, transfers: list[PETSc.Mat]) -> None:
        """Give PETSc the interpolations, listed from fine to coarse, and each level's smoother."""
        pc = self._pc
        pc.setType("mg")
        pc.setUseAmat(False)
        pc.setMGLevels(len(transfers) + 1)
        # PETSc numbers the levels from the coarsest, which is 0.
        for number, transfer in enumerate(reversed(transfers), 1):
            pc.setMGInterpolation(number, transfer)
            smoother = pc.getMGSmoother(number)
            smoother.setType("chebyshev")
            smoother.getPC().setType("jacobi")
            if number <= len(self._between_grids):
                smoother.setTolerances(max_it=_STEPS_ABOVE_A_GRID)
            else:
                smoother.setTolerances(max_it=_STEPS_ABOVE_A_DEGREE)

    def _set_coarse_solver(self, bottom: Nodes) -> None:
        """Factorise the coarsest level, or hand it to algebraic multigrid if it is too large."""
        coarsest = self._pc.getMGCoarseSolve()
        coarsest.setType("preonly")
        if self._between_grids or can_factorise(bottom):
            for name, value in use_mumps(coarsest.getPC(), bottom.mesh.dimension).items():
                self.options[f"mg_coarse_{name}"] = value
        else:
            coarsest.getPC().setType("gamg")

    def assemble(self, *inputs: Any) -> PETSc.Mat:
        """Renew every level's matrix for these values of the form's inputs; return the finest."""
        self._load(*inputs)
        # From fine to coarse: first a matrix for each degree, then one for each coarser grid.
        matrices = [assemble() for assemble in self._assemblers]
        for grid in range(len(self._between_grids)):
            matrices.append(self._restricted(matrices[-1], grid))
        # The user's options may have chosen another preconditioner, which has no levels.
        if self._pc.getType() == "mg":
            for number, matrix in enumerate(reversed(matrices)):
                matrix.setOption(PETSc.Mat.Option.SPD, True)
                self._pc.getMGSmoother(number).setOperators(matrix)
        return matrices[0]

    def _restricted(self, finer: PETSc.Mat, grid: int) -> PETSc.Mat:
        """The matrix PᵀAP of the coarser grid of that index, where A is `finer` and P interpolates.

        Each grid keeps one Mat for all calls. The product is copied into it and then freed, since
        what PETSc keeps for repeating a product is several times its size.
        """
        with self._scope.scope() as work:
            if "sbaij" in finer.getType():
                finer = work.keep(finer.convert("aij", PETSc.Mat()))
            product = work.keep(finer.ptap(self._between_grids[grid]))
            is_first_call = grid == len(self._grid_matrices)
            if is_first_call:
                self._grid_matrices.append(self._scope.keep(product.duplicate()))
            return product.copy(self._grid_matrices[grid], PETSc.Mat.Structure.SAME)

    def set_up(self) -> Definite:
        """Set the cycle up. Its coarsest level can prove the form indefinite, but not definite."""
        try:
            self._pc.setUp()
        except PETSc.Error as error:
            # A smoother's range is estimated by conjugate gradients, which need a definite form.
            if "xSTEV" in str(error):
                return Definite.NO
            raise
        if self._pc.getType() != "mg":
            return Definite.UNKNOWN
        coarsest = count_pivots(self._pc.getMGCoarseSolve().getPC())
        return Definite.NO if coarsest is Definite.NO else Definite.UNKNOWN


def _levels_by_degree(finest: Nodes) -> list[Nodes]:
    """The nodes, and those of half the degree in turn, down to degree 1 or a factorisable size."""
    levels = [finest]
    while levels[-1].degree > 1:
        levels.append(Nodes(finest.mesh, (levels[-1].degree + 1) // 2, finest.width))
        if can_factorise(levels[-1]):
            break
    return levels


def _upper_assembler(
    assembler: Assembler, form: ufl.Form, level: Nodes, scope: Vectors
) -> Callable[[], PETSc.Mat]:
    """A function that assembles the form on a degree above the lowest, always into one Mat."""
    if level.degree > _HIGHEST_ASSEMBLED_LEVEL:
        vectors = scope.keep(Vectors(level.mesh.comm, level.size, level.unknowns))
        return _as_shell(vectors, assembler.operator(form, level, vectors))
    fill = assembler.filler(form, level)
    return partial(refill, level.new_matrix("sbaij", scope), fill)


def _as_shell(vectors: Vectors, assemble: Callable[[], Operator]) -> Callable[[], PETSc.Mat]:
    """A function that calls `assemble`, and returns its operator in one and the same shell Mat."""
    shell = OperatorShell(vectors, "multigrid")

    def renew() -> PETSc.Mat:
        shell.release()
        return shell.holding(assemble())

    return renew
