"""Choosing the first mesh: the one that the user fixed, or one that suits the cloud and accuracy.

`fitted_mesh` says what a mesh's fineness is.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from gpfem.adapt.capacity import Capacity
from gpfem.adapt.degrees import CUBE_DEGREE, best_degree, search_degree
from gpfem.adapt.fitted_mesh import SEARCH_FINENESS, MeshFitter
from gpfem.adapt.fixed_mesh import fixed_layout
from gpfem.adapt.layouts import GridLayout, Layout, convergence_order, evenly_refined
from gpfem.adapt.region import Region
from gpfem.adapt.state_mesh import fitted_to_states
from gpfem.analysis.wall import room_for_tails
from gpfem.energy.clouds.cloud import Cloud, Mask
from gpfem.errors import InputError
from gpfem.meshing.elements import CUBE
from gpfem.meshing.mesh import Mesh
from gpfem.problem.spec import FreeSpace, Problem
from gpfem.spaces.state import State

# On vortex lattices the error at the search's fineness is about this at degree 0,
_SEARCH_ERROR = 0.3
# and falls by this factor with each degree.
_ERROR_PER_DEGREE = 0.55
# The first mesh is between these multiples of that fineness. A coarser one may lose the search's
# pattern, and a finer one is better left to the estimate, which knows where the error is.
_FINENESS_RANGE = (0.8, 2)
# Off a tensor grid in 3D, a mesh that is too fine costs more than one that must be refined.
_UNDERSIZE = 0.8
# With no vortex cores this part of the fineness is enough, and the estimate will say where not.
_AT_REST = 0.55

# A mesh for found states aims at this part of the accuracy: a second level costs more than spare.
_OF_ACCURACY = 0.15
# Over the depth, its error is at most this, with which it ranks them as well as the search did.
_KEEPS_PATTERNS = 3e-6
# Each side of its box may add this part of that error.
_OF_WALL = 0.03
# Any other mesh for them has at least this part of their nodes along each axis.
_AS_FINE = 0.8

# A first mesh that is too large is tried again at this part of the fineness: half the nodes in 3D.
_COARSENING = 0.8
# So many tries take the fineness down 7500 times, far beyond the coarsest mesh that can be made.
_MOST_TRIES = 40
# Below this fineness there are few cells left to save, so each try gives up a degree as well.
_FINENESS_TO_LOWER_DEGREE = 0.3
# A search's mesh that is too large is tried again at this part: half the nodes in 2D.
_SEARCH_COARSENING = 0.7
# At this fineness nothing of the cloud is resolved, and the mesh is taken whatever its size.
_LEAST_SEARCH_FINENESS = 0.01
# A mesh with too few cells is refined as if for this cut in its error, to add some at any degree.
_REDUCTION_FOR_RANKS = 1e-3


class Planner:
    """Chooses the layouts on which a solve begins. Collective: every rank makes the same plan."""

    def __init__(
        self, problem: Problem, mesh: Mesh | None, comm: MPI.Comm, like: Problem | None = None
    ) -> None:
        """`mesh` is that of a file or of the caller, if the domain is given as one.

        The cloud is expected to be that of the problem `like`, if one is given.
        """
        self.problem = problem
        self.capacity = Capacity(problem, comm)
        self._region = Region(like or problem, mesh)
        self._comm = comm

    @property
    def cloud(self) -> Cloud:
        """Where the condensate is expected to lie, and how finely to vary."""
        return self._region.cloud

    @property
    def bounds(self) -> np.ndarray:
        """The box round the first mesh, as [axis, lower or upper]."""
        return self._region.bounds

    @property
    def inside(self) -> Mask | None:
        """A function that says which points lie in the domain; None if that fills its `bounds`."""
        return self._region.inside

    def first(self, least_nodes: ArrayLike = 0) -> Layout:
        """The layout of the first level.

        Unless the user fixed it, it has `least_nodes` per unit length in the cloud, by axis, as far
        as the capacity allows.
        """
        asked = self.problem.discretization
        mesh = self._region.mesh
        if mesh is not None and asked.cell not in (None, mesh.cell):
            raise InputError(f"discretization.cell: the mesh is of {mesh.cell} cells")
        if asked.accuracy is None:
            return fixed_layout(self._region, self.capacity, self._comm)
        degree = best_degree(self._region) if asked.degree is None else asked.degree
        fineness = self._fineness_for(asked.accuracy, degree)
        return self._with_cells_for_all_ranks(self._within_capacity(degree, fineness, least_nodes))

    def first_for(self, found: Sequence[State]) -> Layout:
        """The layout of the first level, for minima on a box's grid that no plan foresees.

        Too coarse a mesh would melt an array of droplets.
        """
        planned, accuracy = self.first(), self.problem.discretization.accuracy
        if accuracy is None:
            return planned
        cube = CUBE[self.problem.dimension]
        are_smooth = all(state.mesh.cell == cube and state.degree > 1 for state in found)
        if are_smooth and isinstance(planned, GridLayout) and planned.cell == cube:
            error = min(_OF_ACCURACY * accuracy, _KEEPS_PATTERNS * self.cloud.depth)
            if isinstance(self.problem.domain, FreeSpace):
                planned = self._covering(planned, found, _OF_WALL * error)
            fitted = fitted_to_states(planned, found, error)
            if self.capacity.allows(fitted):
                return fitted
        lines = found[0].mesh.lines
        assert lines is not None
        cells_per_length = np.array([(len(line) - 1) / np.ptp(line) for line in lines])
        return self.first(_AS_FINE * found[0].degree * cells_per_length)

    def _covering(self, layout: GridLayout, found: Sequence[State], cost: float) -> GridLayout:
        """The layout, in a box whose sides each add at most that `cost` to the states' energies."""
        boxes = [self.bounds]
        for state in found:
            boxes.append(
                state.mesh.bounds + [-1, 1] * room_for_tails(state, self.cloud.depth, cost)
            )
        box = np.c_[np.min(boxes, axis=0)[:, 0], np.max(boxes, axis=0)[:, 1]]
        return layout.covering(box, self.problem.equation.fields.values())

    def coarse(self) -> Layout:
        """A cheap layout on which to try starts."""
        degree = search_degree(self._region)
        fineness = SEARCH_FINENESS
        if self.problem.dimension == 3:
            fineness *= _UNDERSIZE
        while True:
            fitter = MeshFitter(self._region, self.capacity, self._comm, degree, fineness)
            layout = fitter.layout(None, will_be_refined=False)
            if self.capacity.allows(layout) or fineness <= _LEAST_SEARCH_FINENESS:
                return layout
            fineness *= _SEARCH_COARSENING

    def _fineness_for(self, accuracy: float, degree: int) -> float:
        """A guess at the fineness with which that degree meets the accuracy."""
        error_of_search = _SEARCH_ERROR * _ERROR_PER_DEGREE**degree
        multiple = (accuracy / error_of_search) ** (-1 / convergence_order(degree))
        fineness = SEARCH_FINENESS * np.clip(multiple, *_FINENESS_RANGE)
        if self.problem.dimension == 3 and degree < CUBE_DEGREE:
            fineness *= _UNDERSIZE
        if not self.problem.equation.has_gauge_field:
            fineness *= _AT_REST
        return fineness

    def _within_capacity(self, degree: int, fineness: float, least_nodes: ArrayLike) -> Layout:
        """The layout of that degree and fineness, or the first coarser one that is allowed."""
        asked = self.problem.discretization
        for _ in range(_MOST_TRIES):
            fitter = MeshFitter(
                self._region, self.capacity, self._comm, degree, fineness, least_nodes
            )
            layout = fitter.layout(asked.cell, will_be_refined=True)
            if self.capacity.allows(layout):
                return layout
            fineness *= _COARSENING
            least_nodes = np.multiply(_COARSENING, least_nodes)
            if fineness < _FINENESS_TO_LOWER_DEGREE and asked.degree is None and degree > 1:
                degree -= 1
        raise InputError(
            "discretization.max_unknowns: the coarsest space has about "
            f"{self.capacity.unknowns(layout):,} unknowns, more than the limit of "
            f"{asked.max_unknowns:,} or the memory allows"
        )

    def _with_cells_for_all_ranks(self, layout: Layout) -> Layout:
        """The layout, refined evenly until it has at least as many cells as there are ranks."""
        while layout.mesh.count < self._comm.size:
            layout = evenly_refined(layout, _REDUCTION_FOR_RANKS)
        return layout
