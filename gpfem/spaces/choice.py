"""Which implementation serves a mesh and a degree. All hold the same functions."""

from gpfem.meshing.elements import CUBE
from gpfem.meshing.mesh import Mesh
from gpfem.problem.spec import Equation
from gpfem.spaces.lagrange.preconditioners import is_condensable, is_factorisable
from gpfem.spaces.lagrange.space import LagrangeSpace
from gpfem.spaces.space import Space
from gpfem.spaces.tensor.lagrange import TensorLagrangeSpace

# Below this degree multigrid on an assembled matrix is faster.
_LOWEST_TENSOR_DEGREE = 3


def is_tensor(mesh: Mesh, degree: int, equation: Equation) -> bool:
    is_grid = mesh.lines is not None and mesh.cell == CUBE[mesh.dimension]
    pays = mesh.dimension > 1 and degree >= _LOWEST_TENSOR_DEGREE
    return is_grid and (pays or equation.dipoles is not None)


def space_for_steps(mesh: Mesh, degree: int, equation: Equation, exact: bool = True) -> Space:
    """The one with the cheapest steps. Unless `exact`, a large one may use a lighter quadrature."""
    if not is_tensor(mesh, degree, equation):
        return LagrangeSpace(mesh, degree, len(equation.components))
    return TensorLagrangeSpace(mesh, degree, len(equation.components), exact)


def space_for_solves(mesh: Mesh, degree: int, equation: Equation, exact: bool = True) -> Space:
    """For tight tolerances and eigenvalues, where nothing beats a factorisation that fits."""
    dimension, components = mesh.dimension, len(equation.components)
    unknowns = 2 * components * mesh.count * degree**dimension
    fits = is_factorisable(dimension, unknowns) or is_condensable(dimension, degree, unknowns)
    if exact and fits and equation.dipoles is None:
        return LagrangeSpace(mesh, degree, components)
    return space_for_steps(mesh, degree, equation, exact)
