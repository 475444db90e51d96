"""Which implementation serves a mesh and a degree. All hold the same functions."""

from gpfem.meshing.elements import CUBE
from gpfem.meshing.mesh import Mesh
from gpfem.problem.equation import Equation
from gpfem.spaces.lagrange.preconditioners import is_condensable, is_factorisable
from gpfem.spaces.lagrange.space import LagrangeSpace
from gpfem.spaces.space import Space
from gpfem.spaces.tensor.lagrange import TensorLagrangeSpace

# Below this degree multigrid on an assembled matrix is faster.
_LOWEST_TENSOR_DEGREE = 3


def is_tensor(mesh: Mesh, degree: int, equation: Equation) -> bool:
    """Whether to apply operators axis by axis. That takes a grid of cubes; a kernel needs it."""
    is_grid = mesh.lines is not None and mesh.cell == CUBE[mesh.dimension]
    pays = mesh.dimension > 1 and degree >= _LOWEST_TENSOR_DEGREE
    return is_grid and (pays or bool(equation.kernels))


def space_for_steps(
    mesh: Mesh, degree: int, equation: Equation, exact: bool = True, may_be_real: bool = False
) -> Space:
    """The space on which a step of descent is cheapest.

    Unless `exact`, a tensor space takes a reduced quadrature. If it `may_be_real`, it is.
    """
    if not is_tensor(mesh, degree, equation):
        return LagrangeSpace(mesh, degree, equation.components)
    return TensorLagrangeSpace(mesh, degree, equation.components, exact, may_be_real)


def space_for_solves(
    mesh: Mesh, degree: int, equation: Equation, exact: bool = True, may_be_real: bool = False
) -> Space:
    """The space for tight tolerances and eigenvalues: one with a factorisation, if that fits."""
    dimension = mesh.dimension
    unknowns = 2 * equation.components * mesh.count * degree**dimension
    fits = is_factorisable(dimension, unknowns) or is_condensable(dimension, degree, unknowns)
    if exact and fits and not equation.kernels:
        return LagrangeSpace(mesh, degree, equation.components)
    return space_for_steps(mesh, degree, equation, exact, may_be_real)
