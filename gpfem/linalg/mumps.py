"""Sparse factorisations, and what their pivots say of a matrix."""

from enum import Enum, auto

from petsc4py import PETSc

from gpfem.errors import SolverError

# The entry of MUMPS's INFOG with the error code, which is negative after a failure.
_STATUS = 1
# The entry that counts the negative pivots.
_NEGATIVE_PIVOTS = 12
# The error code for a numerically singular matrix.
_SINGULAR = -10
# The ordering, ICNTL(7), by approximate minimum degree.
_MINIMUM_DEGREE = 0
# The ordering that MUMPS chooses itself.
_AUTOMATIC_ORDERING = 7


class Definite(Enum):
    """Whether a symmetric form is positive definite."""

    YES = auto()
    NO = auto()
    UNKNOWN = auto()


def use_mumps(pc: PETSc.PC, dimension: int, kind: str = "cholesky") -> dict[str, object]:
    """Make a PC a MUMPS factorisation, and return the options that it needs while it is set up."""
    pc.setType(kind)
    pc.setFactorSolverType("mumps")
    return {
        # Minimum degree orders plane meshes as well as nested dissection does, in far less time.
        "mat_mumps_icntl_7": _MINIMUM_DEGREE if dimension < 3 else _AUTOMATIC_ORDERING,
        # Keep the root of the elimination tree from ScaLAPACK, which counts no negative pivots.
        "mat_mumps_icntl_13": 1,
        # Per cent of workspace beyond MUMPS's estimate; with too little, a factorisation fails.
        "mat_mumps_icntl_14": 50,
    }


def count_pivots(pc: PETSc.PC) -> Definite:
    """Set a PC up, and tell from its pivots whether its matrix is definite, if MUMPS has any."""
    pc.setUp()
    if pc.getType() != "cholesky" or pc.getFactorSolverType() != "mumps":
        return Definite.UNKNOWN
    factor = pc.getFactorMatrix()
    status = factor.getMumpsInfog(_STATUS)
    if status == _SINGULAR:
        return Definite.NO
    if status < 0:
        raise SolverError(
            f"the factorisation {pc.getOptionsPrefix()} failed, perhaps for lack of memory: "
            f"MUMPS's INFOG(1) is {status}"
        )
    return Definite.NO if factor.getMumpsInfog(_NEGATIVE_PIVOTS) else Definite.YES
