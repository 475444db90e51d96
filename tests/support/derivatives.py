"""Holding the derivatives of an energy against its values."""

import numpy as np
from support.problems import wavy

from gpfem.forms import operators
from gpfem.methods.line_search import Line


def energy_of(energy, u):
    """E(u) as the sum of its terms, for any vector."""
    local = energy.integrals(operators.energy_by_term, u).sum()
    return local + sum(kernel.evaluate(u)[0] for kernel in energy.kernels)


def gradient_at(energy, point):
    return point.residual + energy.manifold.scaled(point.multipliers, point.mass)


def taylor_orders(energy):
    """Those of the remainders after E, E′ and E″, which are 1, 2 and 3 if all are right."""
    space = energy.space
    point, v = energy.point(wavy(space, 1)), 0.2 * wavy(space, 2)
    slope = space.dot(gradient_at(energy, point), v)
    curvature = space.dot(energy.hessian(point.u, 0)(v), v)
    steps = np.array([2e-3, 1e-3])
    changes = np.array([energy_of(energy, point.u + t * v) for t in steps]) - point.energy
    remainders = changes - np.cumsum([0 * steps, steps * slope, steps**2 / 2 * curvature], axis=0)
    return np.log2(remainders[:, 0] / remainders[:, 1])


def downhill(energy):
    """A point, and the line from it against its L² gradient."""
    point = energy.point(wavy(energy.space, 1))
    direction = -0.1 * point.residual / energy.manifold.lumped_mass / point.eigenvalue
    return point, Line(energy, point, direction)
