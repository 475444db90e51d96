"""Symmetries are found from the terms."""

import numpy as np
import pytest
from support.problems import COMM, OPEN_SPACES, equation_with

from gpfem.energy.energy import Energy
from gpfem.energy.symmetries import symmetries_of
from gpfem.meshing.elements import CUBE
from gpfem.meshing.grid import grid
from gpfem.problem.field import Field
from gpfem.spaces.tensor.lagrange import TensorLagrangeSpace

pytestmark = pytest.mark.parallel

ROUND = Field(lambda x: np.vecdot(x, x), True)
FLAT = Field(lambda x: 0 * x[:, 0], True)
TILTED = Field(lambda x: np.vecdot(x, x) + (x[:, 0] + 2 * x[:, 2]) ** 2, True)
ALIKE = {"beta": np.full((2, 2), 10), "fractions": None}
UNLIKE = {"beta": [[10, 5], [5, 10]], "fractions": None}
RASHBA = "real(conj(u1)*(px(u2) - i*py(u2)))"
LANDAU = "-0.6*x*real(conj(u)*py(u)) + 0.18*x^2*n"

# The dimension, the model, and how many shifts, turns and mixings it has.
CASES = {
    "a round trap": (2, {"potential": ROUND}, (0, 1, 0)),
    "a term that is not round": (2, {"potential": ROUND, "terms": {"a": "0.01*x*n^2"}}, (0, 0, 0)),
    "a round trap in Landau's gauge": (2, {"potential": ROUND, "terms": {"a": LANDAU}}, (0, 1, 0)),
    "a free cloud in that gauge": (
        2,
        {"potential": FLAT, "beta": -3, "terms": {"a": LANDAU}},
        (2, 1, 0),
    ),
    "one term that moves the axis": (2, {"potential": ROUND, "terms": {"a": "0.4*y*n"}}, (0, 1, 0)),
    "a tilted axis": (3, {"potential": TILTED, "beta": -1}, (0, 1, 0)),
    "spin rotations": (1, {"potential": ROUND, **ALIKE}, (0, 0, 3)),
    "those about a Rabi field": (1, {"potential": ROUND, **ALIKE, "rabi": 1.0}, (0, 0, 1)),
    "a relative phase": (1, {"potential": ROUND, **UNLIKE}, (0, 0, 1)),
    "L₃ with the spin": (2, {"potential": ROUND, **UNLIKE, "terms": {"a": RASHBA}}, (0, 1, 0)),
}


@pytest.mark.parametrize("name", CASES)
def test_all_symmetries_are_found_and_leave_the_energy_alone(name):
    dimension, model, counts = CASES[name]
    equation = equation_with(dimension, omega=0.0, **model)
    lines = [np.linspace(-5, 5, 7 if dimension < 3 else 4)] * dimension
    space = TensorLagrangeSpace(grid(CUBE[dimension], lines, COMM), 8, equation.components)
    OPEN_SPACES.append(space)
    energy = Energy(equation, space)

    def lopsided(x):
        cloud = np.exp(-np.vecdot(x - 0.2, x - 0.2) / 2)
        return np.array(
            [cloud * (1 + 0.3j * x[:, -1] + j * x[:, 0]) for j in range(space.components)]
        )

    point = energy.point(space.interpolate(lopsided))
    symmetries = symmetries_of(energy, point)
    turns = sum(symmetry.motion.spin.any() for symmetry in symmetries)
    mixings = sum(not symmetry.motion.is_spatial for symmetry in symmetries)
    assert (len(symmetries) - turns - mixings, turns, mixings) == counts
    for symmetry in symmetries if dimension < 3 else []:
        moved = symmetry.act(energy, point, 0.4)
        assert moved.energy == pytest.approx(point.energy, abs=1e-5)
        assert space.dot(moved.mass - point.mass, moved.u - point.u) > 1e-3
        ahead, behind = (symmetry.act(energy, point, amount) for amount in (1e-4, -1e-4))
        difference = (ahead.mass - behind.mass) / 2e-4 - symmetry.generator(energy, point)
        assert energy.manifold.dual_norm(difference) < 1e-3
