"""The part of an energy that has changed since t = 0."""

from dataclasses import replace

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.forms import operators


class Drive:
    """The terms that depend on time, as they are then, less what they were at first. Collective."""

    def __init__(self, energy: Energy) -> None:
        self._energy = energy
        space, equation, u = energy.space, energy.equation, energy.u
        self._symbols = {
            name: space.sampled(energy.fields[name], energy.factors)
            for name, field in equation.fields.items()
            if field.later
        }
        if not self._symbols:
            return
        terms = [term for term in equation.terms if term.fields & self._symbols.keys()]
        first = replace(energy.setting, terms=terms)
        now = replace(first, fields={**first.fields, **self._symbols})
        value = operators.energy(now, u) - operators.energy(first, u)
        gradient = operators.gradient(now, u, space.test) - operators.gradient(first, u, space.test)
        self._assemble = space.assembler([value, gradient], u)

    def evaluate(self, u: np.ndarray, time: float) -> tuple[float, np.ndarray]:
        """E(u, t) − E(u, 0), and its gradient."""
        if not self._symbols:
            return 0.0, np.zeros_like(u)
        energy, space = self._energy, self._energy.space
        for name, symbol in self._symbols.items():
            now = space.sample(energy.equation.fields[name].at(time), energy.factors)
            space.resample(symbol, now, energy.factors)
        value, gradient = self._assemble(u)
        return float(value), gradient
