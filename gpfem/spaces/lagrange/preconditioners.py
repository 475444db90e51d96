"""Inverting a symmetric form: by a sparse factorisation, or by a multigrid cycle."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import ufl
from petsc4py import PETSc

from gpfem.linalg import heartbeat, options
from gpfem.linalg.linear_solver import Preconditioner
from gpfem.linalg.mumps import Definite, count_pivots, use_mumps
from gpfem.linalg.vectors import Vectors
from gpfem.spaces.lagrange import prolongation
from gpfem.spaces.lagrange.compiled import CompiledAssembler, refill
from gpfem.spaces.lagrange.condensation import Condensation
from gpfem.spaces.lagrange.nodes import Nodes
from gpfem.spaces.lagrange.tabulated import TabulatedAssembler
from gpfem.spaces.space import Operator, Workload

type Assembler = CompiledAssembler | TabulatedAssembler

# By dimension, the most unknowns that are factorised: on a multigrid's coarsest level, and at all.
_COARSEST = {1: 10**9, 2: 10_000, 3: 9_000}
_FACTORISED = {1: 10**9, 2: 500_000, 3: 12_000}
# In 2D, from this degree on and between so many unknowns, the cells are condensed first.
_LOWEST_CONDENSED_DEGREE, _CONDENSED = 5, (10_000, 3_000_000)
# Chebyshev smoothing damps the eigenvalues between these multiples of the largest estimate.
_SMOOTHED = "0,0.1,0,1.15"


def is_condensable(dimension: int, degree: int, unknowns: int) -> bool:
    fewest, most = _CONDENSED
    return dimension == 2 and degree >= _LOWEST_CONDENSED_DEGREE and fewest <= unknowns <= most


def is_factorisable(dimension: int, unknowns: int) -> bool:
    return unknowns <= _FACTORISED[dimension]


def can_factorise(nodes: Nodes) -> bool:
    return is_factorisable(nodes.mesh.dimension, nodes.unknowns)


def choose(nodes: Nodes, use: Workload, prefix: str) -> Callable[..., Preconditioner]:
    if use is Workload.FEW_STEPS and nodes.mesh.dimension > 1:
        return Multigrid
    # A preconditioner of the user's choice needs the whole matrix.
    if is_condensable(nodes.mesh.dimension, nodes.degree, nodes.unknowns) and not any(
        name.startswith("pc_") for name in options.given(prefix)
    ):
        return Condensation
    multigrid = _multigrid_wins(nodes) if use is Workload.NEWTON else not can_factorise(nodes)
    return Multigrid if multigrid else Factorisation


def _has_coarser_grids(nodes: Nodes) -> bool:
    return nodes.mesh.lines is not None and not nodes.mesh.periodic


def _multigrid_wins(nodes: Nodes) -> bool:
    nested = _has_coarser_grids(nodes) and nodes.degree == 1
    large = nodes.unknowns > 3 * _COARSEST[nodes.mesh.dimension]
    return not can_factorise(nodes) or (nested and large)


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
        self._pc, self._load, self._fill = pc, load, assembler.filler(form, nodes)
        self.options = use_mumps(pc, nodes.mesh.dimension)
        # Most preconditioners that a user may choose instead need the plain format.
        plain = "pc_type" in options.given(pc.getOptionsPrefix())
        self._matrix = nodes.new_matrix("aij" if plain else "sbaij", scope)

    def assemble(self, *inputs: Any) -> PETSc.Mat:
        self._load(*inputs)
        # This only spares MUMPS the search for pivots; it still counts the negative ones.
        refill(self._matrix, self._fill).setOption(PETSc.Mat.Option.SPD, True)
        return self._matrix

    def set_up(self) -> Definite:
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
        self._pc, self._load, self._scope = pc, load, scope
        mesh, levels = nodes.mesh, [nodes]
        while levels[-1].degree > 1 and (len(levels) == 1 or not can_factorise(levels[-1])):
            levels.append(Nodes(mesh, (levels[-1].degree + 1) // 2, nodes.width))
        bottom = levels[-1]
        transfers = [prolongation.between_degrees(c, f) for f, c in pairwise(levels)]
        self._grids = []
        if _has_coarser_grids(bottom) and _multigrid_wins(bottom):
            self._grids = prolongation.between_grids(bottom, _COARSEST[mesh.dimension])
        self._restricted: list[PETSc.Mat] = []
        self._assemblers: list[Callable[[], PETSc.Mat]] = []
        for level in levels:
            if level is not bottom and level.degree > 2:
                vectors = scope.keep(Vectors(mesh.comm, level.size, level.unknowns))
                self._assemblers.append(
                    _as_shell(vectors, assembler.operator(form, level, vectors))
                )
            else:
                kind = "aij" if level is bottom and _multigrid_wins(bottom) else "sbaij"
                fill = assembler.filler(form, level)
                self._assemblers.append(partial(refill, level.new_matrix(kind, scope), fill))

        transfers = [scope.keep(transfer) for transfer in transfers + self._grids]
        pc.setType("mg")
        pc.setUseAmat(False)
        pc.setMGLevels(len(transfers) + 1)
        for number, transfer in enumerate(reversed(transfers), 1):
            pc.setMGInterpolation(number, transfer)
            smoother = pc.getMGSmoother(number)
            smoother.setType("chebyshev")
            smoother.getPC().setType("jacobi")
            smoother.setTolerances(max_it=2 if number <= len(self._grids) else 3)
        self.options: dict[str, object] = {"mg_levels_ksp_chebyshev_esteig": _SMOOTHED}
        coarsest = pc.getMGCoarseSolve()
        coarsest.setType("preonly")
        if not self._grids and not can_factorise(bottom):
            coarsest.getPC().setType("gamg")
        else:
            for name, value in use_mumps(coarsest.getPC(), mesh.dimension).items():
                self.options[f"mg_coarse_{name}"] = value

    def assemble(self, *inputs: Any) -> PETSc.Mat:
        self._load(*inputs)
        matrices = [assemble() for assemble in self._assemblers]
        for k, transfer in enumerate(self._grids):
            # What PETSc keeps for repeating a product is several times its size, so keep a copy.
            with self._scope.scope() as work:
                product = work.keep(matrices[-1].ptap(transfer))
                if k == len(self._restricted):
                    self._restricted.append(self._scope.keep(product.duplicate()))
                matrices.append(product.copy(self._restricted[k], PETSc.Mat.Structure.SAME))
        if self._pc.getType() == "mg":
            for number, matrix in enumerate(reversed(matrices)):
                matrix.setOption(PETSc.Mat.Option.SPD, True)
                self._pc.getMGSmoother(number).setOperators(matrix)
        return matrices[0]

    def set_up(self) -> Definite:
        """The coarsest level can show the form to be indefinite, but not to be definite."""
        self._pc.setUp()
        if self._pc.getType() != "mg":
            return Definite.UNKNOWN
        coarsest = count_pivots(self._pc.getMGCoarseSolve().getPC())
        return Definite.NO if coarsest is Definite.NO else Definite.UNKNOWN


def _as_shell(vectors: Vectors, assemble: Callable[[], Operator]) -> Callable[[], PETSc.Mat]:
    """Always the same Mat: multigrid keeps the one that it first saw for its residuals."""
    current: list[Operator] = []
    apply = heartbeat.beating(lambda v: current[0].apply(v), "multigrid")
    matrix = vectors.shell(apply, lambda: current[0].diagonal())

    def renew() -> PETSc.Mat:
        current.clear()
        current.append(assemble())
        matrix.stateIncrease()
        return matrix

    return renew
