"""What a mesh must follow: the domain, the cloud that is expected in it, and the fields' jumps."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from gpfem.adapt.grid_lines import fixed_lines, graded_lines
from gpfem.energy.clouds.cloud import Cloud, Mask
from gpfem.energy.clouds.expected import cloud_in_domain, cloud_in_free_space
from gpfem.meshing.elements import CUBE
from gpfem.meshing.grid import grid
from gpfem.meshing.location import contains
from gpfem.meshing.mesh import Mesh
from gpfem.meshing.round import round_skeleton
from gpfem.problem.spec import FreeSpace, Problem, Round
from gpfem.problem.tables.domain import extent
from gpfem.spaces.rough_quadrature import Bisection

# In free space the box is sized for this accuracy if the user asks for none.
_DEFAULT_ACCURACY = 1e-6
# It is sized for none outside this range: a tighter one is lost in round-off, and a looser one
# would put the wall into the cloud's rim.
_ACCURACY_RANGE = (1e-13, 1e-3)
# Its wall stands so much further out in the action S. The density exp(−2S) there is then below a
# hundredth of the accuracy.
_SPARE_ACTION = 2.5
# Curved jumps are sought on a mesh with at least so many cells across. Bisection does the rest.
_PROBE_CELLS = 8
# In a box that mesh is graded for this degree, with a node for each radian of the fastest wave.
_PROBE_DEGREE = 4


@dataclass(frozen=True)
class Region:
    """A problem's domain with the cloud in it. Collective, and the same on every rank."""

    problem: Problem
    mesh: Mesh | None
    """The mesh of a file or of the caller, if the domain is given as one."""

    @cached_property
    def cloud(self) -> Cloud:
        """Where the condensate is expected to lie, and how finely to vary."""
        problem = self.problem
        if isinstance(problem.domain, FreeSpace):
            return cloud_in_free_space(problem.equation, self._action_at_wall)
        cloud = cloud_in_domain(problem.equation, self.bounds, self.inside)
        return cloud.spanning(problem.periodic, self.bounds)

    @cached_property
    def bounds(self) -> np.ndarray:
        """The box round the domain, as [axis, lower or upper]; in free space, round the cloud."""
        if isinstance(self.problem.domain, FreeSpace):
            return self.cloud.box(self._action_at_wall)
        if self.mesh is not None:
            return self.mesh.bounds
        return np.array(extent(self.problem.domain))

    @property
    def inside(self) -> Mask | None:
        """A function that says which points lie in the domain; None if that fills its `bounds`."""
        domain = self.problem.domain
        if self.mesh is not None:
            return partial(contains, self.mesh)
        if isinstance(domain, Round):
            round_axes = 3 if domain.shape == "ball" else 2
            return lambda x: np.linalg.norm(x[:, :round_axes], axis=1) < domain.radius
        return None

    @property
    def _action_at_wall(self) -> float:
        """The S at which a box in free space ends, where the cloud's density is exp(−2S)."""
        accuracy = self.problem.discretization.accuracy
        if accuracy is None:
            accuracy = _DEFAULT_ACCURACY
        return _SPARE_ACTION - np.log(np.clip(accuracy, *_ACCURACY_RANGE)) / 2

    @cached_property
    def fixed_lines(self) -> list[np.ndarray]:
        """For each axis, the lines that every grid must have: the walls, and straight jumps."""
        return fixed_lines(self.problem.equation.fields.values(), self.bounds)

    def grid_lines(
        self,
        degree: int,
        cells_per_length: np.ndarray,
        fewest_cells: float,
        least_per_length: ArrayLike = 0,
    ) -> list[np.ndarray]:
        """For each axis, the lines of a grid that is that fine in the cloud, and coarser outside.

        The counts per length are by axis, and `fewest_cells` is the least across the cloud.
        """
        least = np.broadcast_to(least_per_length, len(cells_per_length))
        return [
            graded_lines(
                self.cloud, axis, fixed, degree, cells_per_length[axis], fewest_cells, least[axis]
            )
            for axis, fixed in enumerate(self.fixed_lines)
        ]

    @cached_property
    def has_curved_jumps(self) -> bool:
        """Whether a field has a jump or a kink that no grid line follows, but simplices could."""
        problem = self.problem
        needs_grid = problem.equation.kernels or problem.periodic
        if problem.dimension == 1 or needs_grid:
            return False
        fields = problem.equation.fields.values()
        rough = [field for field in fields if not field.smooth and field.samples is None]
        if not rough:
            return False
        mesh = self._probe_mesh()
        cells = np.arange(len(mesh))
        return any(Bisection(field.evaluate, mesh, 0).has_rough_curve(cells) for field in rough)

    def _probe_mesh(self) -> Mesh:
        """A coarse mesh of cubes, whole on every rank. In a box it follows the straight jumps."""
        domain = self.problem.domain
        dimension = self.problem.dimension
        if isinstance(domain, Round):
            counts = (_PROBE_CELLS,) * dimension
            return round_skeleton(domain, CUBE[dimension], counts).curved(2)
        cells_per_length = np.full(dimension, self.cloud.wavenumber / _PROBE_DEGREE)
        return grid(CUBE[dimension], self.grid_lines(_PROBE_DEGREE, cells_per_length, _PROBE_CELLS))
