"""Problems that many tests share. docs/validation.md gives the origin of each known value."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

import gpfem
from gpfem.energy.energy import Energy
from gpfem.meshing.distribution import scattered
from gpfem.meshing.grid import grid
from gpfem.problem.equation import Equation
from gpfem.problem.field import Field
from gpfem.spaces.lagrange.space import LagrangeSpace
from gpfem.spaces.tensor.lagrange import TensorLagrangeSpace

COMM = MPI.COMM_WORLD
OPEN_SPACES = []
"""Destroyed after each test."""


def box(half_width, dimension=2):
    return {"bounds": [[-half_width, half_width]] * dimension}


def triangles(cells, degree=1):
    return gpfem.Discretization(cell="triangle", cells=cells, degree=degree)


def cubes(cells, degree):
    return gpfem.Discretization(cells=cells, degree=degree)


def accuracy(wanted, **fixed):
    return gpfem.Discretization(accuracy=wanted, **fixed)


def bao(potential, beta, omega=0.0, domain=None, **more):
    keys = {"potential": potential, "beta": beta, "omega": omega, "domain": domain}
    return gpfem.Model(convention="bao", **keys, **more)


def assert_meets(result, known, rounding=1e-7):
    """The energy is right to the default accuracy, and its estimate covers the error."""
    estimate, asked = (
        result.summary["energy_error_estimate"],
        result.summary["problem"]["discretization"]["accuracy"],
    )
    assert result.converged and abs(result.energy - known) - rounding < estimate <= asked
    assert sum(result.summary["energy_terms"].values()) == pytest.approx(result.energy, abs=1e-10)


def henning(*coefficients, **more):
    return replace(bao(*coefficients, **more), convention="henning")


PAPER = henning("0.5 * ((0.9*x)^2 + (1.2*y)^2)", 100, 1.2, box(6))
PAPER_CONTINUUM = 1.643527022
PAPER_PLATEAU = 1.66085862

OSCILLATOR = bao("(x^2 + (1.5*y)^2) / 2", 0, 0.7, box(6))


def oscillator_energy(a=1.0, b=1.5, omega=0.7):
    """Half the sum of the two normal frequencies of the rotating anisotropic oscillator."""
    mean = (a**2 + b**2) / 2 + omega**2
    split = np.sqrt((a**2 - b**2) ** 2 / 4 + 2 * omega**2 * (a**2 + b**2))
    return (np.sqrt(mean + split) + np.sqrt(mean - split)) / 2


def shared(mesh):
    """A whole mesh, shared among the ranks of the test."""
    if mesh.lines is not None:
        return grid(mesh.cell, mesh.lines, COMM)
    return scattered(None if COMM.rank else mesh, COMM)


def energy_on(mesh, degree, potential=None, beta=30.0, omega=0.9, fractions=(1.0,), **more):
    """`more` has further couplings, `masses`, `rabi` and `dipoles`."""
    potential = potential or Field(lambda x: x[:, 0] ** 2 + 0.3 * x.sum(axis=1) + 2, True, "")
    components = tuple(
        Component(potential, omega * (mesh.dimension > 1), *own)
        for own in zip(fractions, more.pop("masses", [1.0] * len(fractions)), strict=True)
    )
    special = {key: more.pop(key, None) for key in ("rabi", "dipoles")}
    equation = Equation("henning", components, {"beta": np.atleast_2d(beta), **more}, **special)
    make = TensorLagrangeSpace if equation.dipoles else LagrangeSpace
    OPEN_SPACES.append(make(shared(mesh), degree, len(fractions)))
    return Energy(equation, OPEN_SPACES[-1])


def uneven_grid(cell, dimension, count=4):
    return grid(
        cell, [np.sinh(np.linspace(-1.5, 1.3 + axis / 9, count + 1)) for axis in range(dimension)]
    )


def wavy(space, seed):
    """A vector with no symmetry, which is the same function on any number of ranks."""
    rng = np.random.default_rng(seed)
    waves = rng.normal(size=(space.components, 3, space.mesh.dimension))
    return space.interpolate(lambda x: [1, 0.7, 0.4j] @ np.exp(1j * (waves @ x.T + seed)))
