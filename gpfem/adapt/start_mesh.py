"""The first mesh for an excited state, which is wider and finer than the ground state's cloud.

Everything is collective.
"""

from contextlib import suppress
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from gpfem.adapt.first_mesh import Planner
from gpfem.adapt.layouts import GridLayout, Layout
from gpfem.errors import Collapses
from gpfem.meshing.mesh import Mesh
from gpfem.problem.spec import FreeSpace, Problem
from gpfem.spaces.even_samples import EvenSamples

# By dimension, the nodes for each radian of the start's rms wavenumber. The grid is sparser outside
# the ground state's cloud, where much of an excited state may lie.
_NODES_PER_RADIAN = {1: 6.0, 2: 2.5, 3: 1.5}
# By dimension, the nodes for each healing length if the start has cores. A coarser mesh pins them
# where the trap would not, and a finer one costs most in 3D.
_NODES_PER_CORE = {1: 4.0, 2: 1.6, 3: 0.9}
# A difference between neighbouring samples above this part of the peak is a jump, and no wave.
_JUMP = 0.5
# The box holds the start down to this part of its peak. The estimate may widen it further.
_TAIL = 1e-3
# If the ground state collapses, the mesh is planned for so much weaker couplings, in turn.
_SHARES = (1.0, 0.25, 0.06, 0.0)


def planner_for_any_couplings(problem: Problem, mesh: Mesh | None, comm: MPI.Comm) -> Planner:
    """A planner even where attraction leaves no ground state, since a vortex may withstand more."""
    for share in _SHARES:
        weaker = problem.equation.with_couplings(share) if share < 1 else problem.equation
        planner = Planner(problem, mesh, comm, replace(problem, equation=weaker))
        if share == 0:
            break
        with suppress(Collapses):
            _ = planner.cloud
            break
    return planner


def layout_for_start(planner: Planner, samples: EvenSamples, has_cores: bool) -> Layout:
    """The planner's first layout, made to hold a start, and the cores of its defects if any."""
    problem = planner.problem
    nodes = _NODES_PER_RADIAN[problem.dimension] * _wavenumbers(samples)
    if has_cores:
        nodes = np.maximum(nodes, _NODES_PER_CORE[problem.dimension] * planner.cloud.wavenumber)
    layout = planner.first(nodes)
    may_widen = isinstance(problem.domain, FreeSpace) and problem.discretization.cells is None
    if may_widen and isinstance(layout, GridLayout):
        wider = layout.covering(samples.support(_TAIL), problem.equation.fields.values())
        if planner.capacity.allows(wider):
            return wider
    return layout


def _wavenumbers(samples: EvenSamples) -> np.ndarray:
    """By axis, the greatest rms wavenumber of any component. Not collective."""
    wavenumbers = np.zeros(len(samples.window))
    for values in filter(np.any, samples.values):
        values = values / np.abs(values).max()
        for axis, spacing in enumerate(samples.spacings):
            changes = np.abs(np.diff(values, axis=axis))
            rms = np.linalg.norm(changes[changes < _JUMP]) / np.linalg.norm(values) / spacing
            wavenumbers[axis] = max(wavenumbers[axis], rms)
    return wavenumbers
