"""The layout from which to refine a stored state. Collective."""

from gpfem.adapt.grid_lines import fixed_lines
from gpfem.adapt.layouts import GridLayout, Layout, SkeletonLayout, evenly_refined
from gpfem.adapt.start_mesh import planner_for_any_couplings
from gpfem.meshing.skeleton import Skeleton
from gpfem.problem.spec import Problem, Round
from gpfem.spaces.state import State

# A new mesh of a round domain is refined for this part of its error at a time,
_REDUCTION = 0.3
# until it has this part of the stored mesh's cells.
_AS_MANY = 0.7


def layout_like(problem: Problem, state: State) -> Layout:
    """The state's own mesh and degree; in a round domain, a new mesh that is about as fine.

    A stored mesh does not know the curved wall that it stands for, and so could not come closer.
    """
    mesh = state.mesh
    if isinstance(problem.domain, Round):
        layout = planner_for_any_couplings(problem, None, mesh.comm).first()
        while layout.mesh.count < _AS_MANY * mesh.count:
            layout = evenly_refined(layout, _REDUCTION)
        return layout
    if mesh.lines is None:
        return SkeletonLayout(Skeleton.of(mesh), state.degree)
    fixed = fixed_lines(problem.equation.fields.values(), mesh.bounds)
    return GridLayout(mesh.cell, state.degree, mesh.lines, fixed, mesh.comm, mesh.periodic)
