"""A PETSc matrix for a form that is applied without a matrix, and assembled again and again."""

import numpy as np
from petsc4py import PETSc

from gpfem.linalg import heartbeat
from gpfem.linalg.vectors import Vectors
from gpfem.spaces.space import Operator


class OperatorShell:
    """One Mat that applies whichever operator it was last given.

    It must stay the same Mat, since multigrid keeps the one that it first saw for its residuals.
    """

    def __init__(self, scope: Vectors, activity: str | None = None) -> None:
        """Make the Mat in `scope`. With an `activity`, each product is a heartbeat of that name."""
        # The Mat refers to this list and not to the object, so that they make no cycle.
        current: list[Operator] = []
        self._current = current

        def apply(vector: np.ndarray) -> np.ndarray:
            if activity is not None:
                heartbeat.beat(activity)
            return current[0].apply(vector)

        self._matrix = scope.shell(apply, lambda: current[0].diagonal())

    def release(self) -> None:
        """Drop the operator, so that its memory is free while the next one is assembled."""
        self._current.clear()

    def holding(self, operator: Operator) -> PETSc.Mat:
        """The Mat, which from now on applies this operator."""
        self._current[:] = [operator]
        self._matrix.stateIncrease()
        return self._matrix
