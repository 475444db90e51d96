"""What a spinor's state says of its spin. Collective."""

import numpy as np

from gpfem.linalg.mpi import total
from gpfem.problem.spin import spin_density
from gpfem.spaces.quadrature import Quadrature, quadrature_degree
from gpfem.spaces.state import State


def describe_spin(state: State) -> dict[str, float]:
    """The summary's `magnetization` ∫ F_z, and its `spin_length` ∫ |F|."""
    # |F| has a kink where it vanishes, so this takes more points than a polynomial would.
    rule = Quadrature(state.mesh, quadrature_degree(state.mesh, state.degree, factors=4))
    sums = np.zeros(2)
    for batch in rule.batches:
        spins = spin_density(state.on_cells(rule.reference, batch))
        densities = np.array([spins[2], np.linalg.norm(spins, axis=0)])
        sums += (densities * rule.weights(batch)).sum(axis=(1, 2))
    magnetization, length = total(state.mesh.comm, sums).tolist()
    return {"magnetization": magnetization, "spin_length": length}
