"""Results that are made by hand, from closed forms."""

import numpy as np

from gpfem.api.result import Result
from gpfem.methods.journal import Journal
from gpfem.output.state_file import StoredState
from gpfem.problem.build import build_problem
from gpfem.problem.spec import Moment


def result_of(state, carrier=None, tables=None, **summary):
    """By default of a harmonic trap in free space. `tables` add to those or replace them."""
    dimension, count = state.mesh.dimension, len(state.values)
    potential = "+".join(f"{x}^2/2" for x in "xyz"[:dimension])
    beta = 0 if count == 1 else np.eye(count).tolist()
    given = tables or {}
    if "experiment" not in given:
        given = {"model": {"convention": "bao", "potential": potential, "beta": beta}} | given
    problem = build_problem(given, mesh_dimension=lambda _: dimension, moment=Moment())
    summary = {"energy": None, "converged": True, "stop_reason": "tolerance"} | summary
    stored = StoredState(dict(problem.tables), state, Journal(), summary, carrier=carrier)
    return Result(problem, stored)


class Packet:
    """A Gaussian of norm 1 along one axis, times exp(i (momentum s + chirp s²/2)) in s = x − at."""

    def __init__(self, width=1.0, at=0.0, momentum=0.0, chirp=0.0):
        self.width, self.at, self.momentum, self.chirp = width, at, momentum, chirp

    def envelope(self, x):
        return np.exp(-(((x - self.at) / self.width) ** 2) / 2) / (np.pi * self.width**2) ** 0.25

    def __call__(self, x):
        s = x - self.at
        return self.envelope(x) * np.exp(1j * (self.momentum * s + self.chirp * s**2 / 2))

    def transform(self, k):
        a = self.width**-2 - 1j * self.chirp
        gaussian = np.exp(-((k - self.momentum) ** 2) / (2 * a) - 1j * k * self.at)
        return gaussian / np.sqrt(a) / (np.pi * self.width**2) ** 0.25


def product(*factors):
    """The function of (x, y, ...) with one factor for each axis."""
    return lambda *x: np.prod([f(own) for f, own in zip(factors, x, strict=True)], axis=0)


def on_axes(function, *axes):
    return function(*np.meshgrid(*axes, indexing="ij"))


def without_estimates(result, monkeypatch):
    """Spare a result's spectra their richer space, as a large fixed mesh would."""
    monkeypatch.setitem(result.summary, "energy_error_estimate", None)
