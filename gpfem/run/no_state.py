"""What a result holds if its energy was seen to have no minimiser before any step was taken."""

from mpi4py import MPI

import numpy as np

from gpfem.errors import InputError
from gpfem.meshing.elements import CUBE
from gpfem.meshing.grid import grid
from gpfem.output.state_file import StoredState
from gpfem.problem.spec import Problem
from gpfem.spaces.state import State
from gpfem.spaces.tensor.lagrange import TensorLagrangeSpace


def placeholder_state(problem: Problem, comm: MPI.Comm) -> State:
    """A bump on a tiny mesh, which lets the state file open like any other. Collective."""
    lines = [np.linspace(-1, 1, 2 * comm.size + 1)] * problem.dimension
    mesh = grid(CUBE[problem.dimension], lines, comm)
    with TensorLagrangeSpace(mesh, 2, problem.equation.components) as space:
        return space.state(space.interpolate(lambda x: np.prod(1 - x**2, axis=1)))


def require_envelope(stored: StoredState) -> State:
    """The state as it is stored, without any carrier. Raises InputError for the placeholder."""
    if stored.summary.get("unknowns") == 0:
        raise InputError(f"the stored run ended in no state ({stored.summary['stop_reason']})")
    return stored.state
