"""Sparse factorisations, and what their pivots say of a matrix."""

from enum import Enum, auto

from petsc4py import PETSc

from gpfem.errors import SolverError

_SINGULAR = -10


class Definite(Enum):
    YES = auto()
    NO = auto()
    UNKNOWN = auto()


def use_mumps(pc: PETSc.PC, dimension: int, kind: str = "cholesky") -> dict[str, object]:
    """Returns the options that it needs while it is set up."""
    pc.setType(kind)
    pc.setFactorSolverType("mumps")
    return {
        # Minimum degree orders plane meshes as well as nested dissection does, in far less time.
        "mat_mumps_icntl_7": 0 if dimension < 3 else 7,
        # Keep the root of the elimination tree from ScaLAPACK, which counts no negative pivots.
        "mat_mumps_icntl_13": 1,
        "mat_mumps_icntl_14": 50,
    }


def count_pivots(pc: PETSc.PC) -> Definite:
    pc.setUp()
    if pc.getType() != "cholesky" or pc.getFactorSolverType() != "mumps":
        return Definite.UNKNOWN
    failure, negative_pivots = map(pc.getFactorMatrix().getMumpsInfog, (1, 12))
    if failure < 0 and failure != _SINGULAR:
        raise SolverError(
            f"the factorisation {pc.getOptionsPrefix()} failed, perhaps for lack of memory: "
            f"MUMPS's INFOG(1) is {failure}"
        )
    return Definite.NO if failure < 0 or negative_pivots else Definite.YES
