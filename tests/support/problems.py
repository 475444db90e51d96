"""Problems that many tests share. docs/validation.md gives the origin of each known value."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

import gpfem
from gpfem.energy.energy import Energy
from gpfem.meshing.distribution import scattered
from gpfem.meshing.grid import grid
from gpfem.problem.assembly import equation_of
from gpfem.problem.field import Field
from gpfem.problem.formulas.parser import parse_formula
from gpfem.problem.probes import probes
from gpfem.problem.spec import FreeSpace
from gpfem.problem.terms.built_in import Coefficients
from gpfem.problem.terms.statement import UsersTerm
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


EVERY_KIND = {
    "variable mass": "0.2 * exp(-r^2) * abs(px(u1) - 0.5*py(u2))^2",
    "gauge field": "real(conj(u1) * (sin(y)*px(u1) + 0.3*x*py(u1)))",
    "spin-orbit coupling": "imag(conj(u1) * py(u2))",
    "Raman coupling": "real(exp(2*i*x) * conj(u1) * u2)",
    "pair tunnelling": "(3 + x) * real(conj(u1)^2 * u2^2)",
    "saturation": "(2 + y) * n1 / (1 + n) + log(1 + cosh(x)*n2^2)",
}
"""A term of each kind, for two components in 2D."""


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


def equation_with(
    dimension, potential=None, beta=30.0, omega=0.9, fractions=(1.0,), terms=None, **more
):
    """In the henning convention. `more` has further `Coefficients`, such as `masses` or `rabi`."""
    beta = np.atleast_2d(beta)
    count = len(beta)
    potential = potential or Field(lambda x: x[:, 0] ** 2 + 0.3 * x.sum(axis=1) + 2, True)
    omegas = np.broadcast_to(omega if dimension > 1 else 0.0, count).tolist()
    masses = more.pop("masses", [1.0] * count)
    coefficients = Coefficients([potential] * count, omegas, masses, beta, **more)
    users = [
        UsersTerm(
            name, name, parse_formula(name, text, {}, allow_complex=True, components=count), text
        )
        for name, text in (terms or {}).items()
    ]
    fractions = None if "rabi" in more else fractions
    return equation_of(
        "henning", coefficients, fractions, probes(FreeSpace(dimension), dimension), users
    )


def constants(equation):
    """The coefficients that the start of a run shows, in the user's convention."""
    return {name: value for term in equation.terms for name, value in term.constants.items()}


def energy_on(mesh, degree, *coefficients, **more):
    """The arguments after the degree are those of `equation_with`."""
    equation = equation_with(mesh.dimension, *coefficients, **more)
    make = TensorLagrangeSpace if equation.kernels else LagrangeSpace
    OPEN_SPACES.append(make(shared(mesh), degree, equation.components))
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
