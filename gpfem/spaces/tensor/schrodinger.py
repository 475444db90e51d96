"""Reading a form on a tensor grid as a Schrödinger operator, which a preconditioner can invert."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpfem.linalg.mpi import smallest, total
from gpfem.spaces.tensor.laplacian import Laplacian
from gpfem.spaces.tensor.layout import TensorLayout
from gpfem.spaces.tensor.operator import TensorOperator
from gpfem.spaces.tensor.rules import AtNodes, TensorRule


@dataclass(frozen=True)
class Schrodinger:
    """What a form does within one component: about −Δ/m + 2iA·∇/m + a potential. Collective.

    The arrays are [x, y, z].
    """

    layout: TensorLayout
    form: TensorOperator
    component: int
    stiffness: float
    """1/m."""
    potential: np.ndarray
    """With a gauge field it includes |A|²/m."""
    atoms: np.ndarray
    """The mass that a state has in this component at each node."""

    def size_in_cloud(self, field: np.ndarray) -> float:
        """The mean of |field| over the atoms; |min field| if there are none."""
        comm = self.layout.comm
        weighted, mass = total(comm, np.array([np.vdot(self.atoms, abs(field)), self.atoms.sum()]))
        return weighted / mass if mass > 0 else abs(smallest(comm, field))

    def gauge_field(self) -> np.ndarray | None:
        """A as [axis, x, y, z], or None if the form has none."""
        if self.layout.is_real:
            return None
        parts = 2 * self.component, 2 * self.component + 1
        field, has_any = np.zeros((self.potential.ndim, *self.potential.shape)), False
        for (rule, test, trial), batches in self.form.first_order.items():
            if (test.component, trial.component) == parts:
                # By parts, a derivative of the test function is minus one of the trial function.
                sign = 1 if test.derivative else -1
                axis = test.derivative + trial.derivative - 1
                field[axis] += sign / (2 * self.stiffness) * _at_nodes(rule, batches)
                has_any = True
        return field if has_any else None


def by_component(
    layout: TensorLayout,
    laplacian: Laplacian,
    form: TensorOperator,
    diagonal: np.ndarray,
    u: np.ndarray,
) -> list[Schrodinger]:
    """The operator in each component, from the form's `diagonal` and a state, both as vectors."""
    diagonals, states = layout.by_component(diagonal), layout.by_component(u)
    operators = []
    for j, stiffness in enumerate(form.stiffness.reshape(layout.components, -1)[:, 0]):
        # The potential is what the diagonal has beyond that of −Δ/m.
        c = diagonals[j].mean(axis=0) / laplacian.mass_diagonal
        c -= stiffness * laplacian.diagonal_over_mass
        atoms = laplacian.mass_diagonal * (states[j] ** 2).sum(axis=0)
        operators.append(Schrodinger(layout, form, j, stiffness, c, atoms))
    return operators


def _at_nodes(rule: TensorRule, batches: Sequence[np.ndarray]) -> np.ndarray:
    """The mean of a factor round each node, from its values on each batch of the rule's points."""
    sums = AtNodes(rule)
    for factor, batch in zip(batches, rule.batches, strict=True):
        weights = rule.weights(batch)
        sums.add(0, np.array([factor * weights, weights]))
    [(weighted, volumes)] = sums.parts()
    return weighted / volumes
