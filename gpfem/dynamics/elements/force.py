"""The right side of the equation of motion on a space, as a linear form. Collective."""

from dataclasses import replace

import numpy as np

from gpfem.energy.energy import Energy
from gpfem.energy.kernel import KernelTerm
from gpfem.forms import operators
from gpfem.forms.dissipation import loss_form
from gpfem.problem.constraints import fitted
from gpfem.problem.evolution import Dissipation


class Force:
    """M ∂u/∂t = −(i + G)(H − μ)u − rate × u/2, for an energy that holds at t = 0.

    With damping, μ is what keeps the sum of each of the constraints' `rows`. Without it μ is a
    constant, and only makes the phases turn slowly.
    """

    def __init__(self, energy: Energy, dissipation: Dissipation, rows: np.ndarray) -> None:
        self._energy, self._rows = energy, rows
        self.damping = dissipation.damping
        space, equation, u = energy.space, energy.equation, energy.u
        self._changing = {
            name: field
            for name, field in {**equation.fields, **dissipation.fields}.items()
            if field.later
        }
        own = {**dissipation.fields, **self._changing}
        self._symbols = {
            name: space.sampled(space.sample(field, energy.factors), energy.factors)
            for name, field in own.items()
        }
        first = replace(energy.setting, terms=[t for t in equation.terms if t.fields & own.keys()])
        now = replace(first, fields={**first.fields, **self._symbols})
        self._drive = self._loss = None
        if first.terms:
            change = operators.gradient(now, u, space.test) - operators.gradient(
                first, u, space.test
            )
            self._drive = space.assembler([change], u)
        if dissipation.losses:
            self._loss = space.assembler([loss_form(now, dissipation.losses, u, space.test)], u)
        self._changing_kernels = [
            (kernel, KernelTerm(space, replace(kernel, strength=1.0), energy.factors))
            for kernel in equation.kernels
            if kernel.changes
        ]

    def __call__(self, u: np.ndarray, time: float, multipliers: np.ndarray) -> np.ndarray:
        """M ∂u/∂t as a complex array. The `multipliers` stand for μ if there is no damping."""
        manifold = self._energy.manifold
        gradient, mass = self._gradient(u, time), manifold.mass(u)
        if self.damping:
            multipliers = self._quotients(u, gradient, mass)
        gradient -= manifold.scaled(multipliers, mass)
        force = -(1j + self.damping) * self._energy.equation.to_user * gradient.view(complex)
        if self._loss:
            force -= self._loss(u)[0].view(complex) / 2
        return force

    def multipliers(self, u: np.ndarray, time: float) -> np.ndarray:
        """For each component, the μ that leaves the rows' sums alone under damping."""
        return self._quotients(u, self._gradient(u, time), self._energy.manifold.mass(u))

    def kernel_energy(self, u: np.ndarray, time: float) -> float:
        """That of all terms that are not local."""
        at_first = sum(term.evaluate(u)[0] for term in self._energy.kernels)
        return at_first + sum(
            (kernel.strength_at(time) - kernel.strength) * unit.evaluate(u)[0]
            for kernel, unit in self._changing_kernels
        )

    def _quotients(self, u: np.ndarray, gradient: np.ndarray, mass: np.ndarray) -> np.ndarray:
        dots = self._energy.manifold.dots
        return fitted(self._rows, dots(mass, u), dots(gradient, u))

    def _gradient(self, u: np.ndarray, time: float) -> np.ndarray:
        """E′(u) at that time. It leaves the fields' symbols at that time too."""
        energy, space = self._energy, self._energy.space
        for name, field in self._changing.items():
            now = space.sample(field.at(time), energy.factors)
            space.resample(self._symbols[name], now, energy.factors)
        gradient = sum((part.evaluate(u)[1] for part in energy.nonlinear), energy.a0(u))
        if self._drive:
            gradient += self._drive(u)[0]
        for kernel, unit in self._changing_kernels:
            gradient += (kernel.strength_at(time) - kernel.strength) * unit.evaluate(u)[1]
        return gradient
