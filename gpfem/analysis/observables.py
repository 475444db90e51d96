"""What a physicist reads off a state. Values here do not depend on the convention."""

from typing import Any

import numpy as np

from gpfem.fem.functional import Functional, Point
from gpfem.fem.parallel import on_each, total
from gpfem.forms import energy, observables
from gpfem.meshing.elements import lagrange
from gpfem.meshing.field import Field
from gpfem.meshing.parts import occupied


def energy_terms(functional: Functional, point: Point) -> dict[str, float]:
    forms = energy.energy_terms(functional.setting, functional.state)
    terms = dict(zip(forms, functional.integrals(point.u, list(forms.values())), strict=True))
    names = ("kinetic", "potential", "rotation", "interaction")
    return {name: float(terms.get(name, 0.0)) + 0.0 for name in names}


def angular_momentum(functional: Functional, point: Point) -> float:
    if functional.space.cells.dimension == 1:
        return 0.0
    return functional.space.dot(functional.angular_momentum(point.u), point.u)


def shape_of_cloud(functional: Functional, point: Point, field: Field) -> dict[str, Any]:
    forms = observables.moments(functional.setting, functional.state)
    means, squares = functional.integrals(point.u, forms).reshape(2, -1)
    peak, beta = _peak_density(field), functional.equation.beta
    return {
        "centre": means.tolist(),
        "rms_radii": np.sqrt(np.maximum(squares - means**2, 0)).tolist(),
        "peak_density": peak,
        "healing_length": float(1 / np.sqrt(beta * peak)) if beta else None,
    }


def _peak_density(field: Field) -> float:
    """Looks between the nodes too, where the peak of a high degree mostly lies."""
    peak = float(np.abs(field.values).max() ** 2)
    if field.degree == 1:
        return peak
    mesh, top = field.mesh, occupied(field, 0.9)
    between = lagrange(
        mesh.cell, (40, 24, 10)[mesh.dimension - 1] // (1 + (len(top.mesh) > 500))
    ).points
    for first in range(0, len(top.mesh), 500):
        peak = max(peak, float(np.abs(top.on_cells(between, slice(first, first + 500))).max() ** 2))
    return peak


def virial_defect(functional: Functional, field: Field, terms: dict[str, float]) -> float:
    """(2 kinetic + d interaction − ½ ∫ x·∇V |u|²) / (2 kinetic + d interaction).

    It is the energy's slope under a dilation, so it vanishes for a smooth V and a cloud that does
    not feel the wall. Rotation does not enter, since L₃ commutes with dilations.
    """
    rule, space, step = functional.rule, functional.space, 1e-5
    evaluate, dimension = functional.equation.potential.evaluate, space.cells.dimension

    def integrate() -> np.ndarray:
        work = np.zeros(())
        for batch in rule.batches:
            x = rule.points(batch).reshape(-1, dimension)
            slope = (evaluate((1 + step) * x) - evaluate((1 - step) * x)) / (2 * step)
            density = np.abs(field.on_cells(rule.reference, space.partition.rows[batch])) ** 2
            work += slope @ (density * rule.weights[batch]).ravel() / 2
        return work

    pressure = 2 * terms["kinetic"] + dimension * terms["interaction"]
    return float(1 - total(space.comm, on_each(space.comm, integrate)) / pressure)
