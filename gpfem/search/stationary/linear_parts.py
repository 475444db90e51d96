"""The eigenfunctions that a function is made of, for an energy with no interaction. Collective.

They are the Ritz vectors of Lanczos's method from that function. So each is its own part within a
degenerate level, which an eigensolver would give in a basis of its own.
"""

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.solvers import solver_for
from gpfem.forms import operators
from gpfem.linalg.mpi import total
from gpfem.spaces.space import Workload

# So many solves tell apart the first ten or so levels that a function has.
_STEPS = 30
# Their relative error. The parts are only guesses for Newton's method.
_TOLERANCE = 1e-6
# A new direction that is shorter than this part of its solve is that error, and ends the steps.
_EXHAUSTED = 1e-4


def linear_parts(energy: Energy, point: Point, u: np.ndarray) -> list[np.ndarray]:
    """The parts of u, the largest first. The `point` gives the scale of energy."""
    space, mass = energy.space, energy.manifold.mass
    solver = solver_for(energy, operators.a0, "gpfem_metric_", Workload.MANY_SOLVES)
    solver.update(point.u, point.depth - energy.floors.min())
    inverse = solver.inverse(_TOLERANCE)

    def norm(v: np.ndarray) -> float:
        return float(np.sqrt(space.dot(mass(v), v)))

    basis = np.array([u / norm(u)])
    while len(basis) < _STEPS:
        new = inverse(mass(basis[-1]))
        new /= norm(new)
        # Twice, since once leaves the round-off of a short remainder.
        for _ in range(2):
            new -= space.dots(basis, mass(new)) @ basis
        if norm(new) < _EXHAUSTED:
            break
        basis = np.vstack([basis, new / norm(new)])
    projected = total(space.comm, basis @ np.transpose([energy.a0(v) for v in basis]))
    # All ranks must take the same eigenvectors, whatever their round-off.
    _, combinations = space.comm.bcast(np.linalg.eigh(projected))
    weights = combinations[0]
    return [weights[k] * combinations[:, k] @ basis for k in np.argsort(-np.abs(weights))]
