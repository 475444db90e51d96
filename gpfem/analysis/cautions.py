"""Warnings about answers that are converged, but may not be what the user meant."""

from dataclasses import replace

import numpy as np

from gpfem.analysis.wall import Wall
from gpfem.fem.functional import Functional, Point
from gpfem.fem.potential import sample
from gpfem.meshing.field import Field
from gpfem.meshing.parts import occupied
from gpfem.problem.model import SI_ADVICE, looks_like_si
from gpfem.problem.spec import Potential, Problem

_NOTICEABLE_ENERGY = 1e-6


def about_wall(
    functional: Functional, wall: Wall, mean_potential: float, accuracy: float | None
) -> list[str]:
    """A wall is taken as meant, as in a bucket, where the potential has not risen towards it."""
    lowest = min(functional.space.comm.allgather(functional.potential.values.min()))
    trapping = wall.potential - lowest > 1.2 * (mean_potential - lowest) + 1e-9 * (1 + abs(lowest))
    rises = wall.potential.min() - lowest > 1e-9 * (1 + abs(lowest))
    floor = functional.potential.floor
    flung = wall.confining.min() <= floor + 0.2 * abs(lowest - floor) + 1e-9
    if functional.equation.omega and rises and flung:
        return [
            "the rotation is faster than the trap can hold: only the wall keeps the cloud in, "
            "and the result depends on the domain"
        ]
    if (cost := wall.cost[trapping].sum()) > max(accuracy or 0, _NOTICEABLE_ENERGY):
        return [
            f"the trapped cloud touches the wall, which raises its energy by roughly {cost:.0e}; "
            "for free space enlarge the domain or leave out [domain]"
        ]
    return []


def about_mesh(field: Field, healing_length: float | None) -> list[str]:
    if healing_length is None:
        return []
    mesh = occupied(field, 0.3).mesh
    spacing = np.ptp(mesh.points[mesh.vertices], axis=1).max() / field.degree
    if spacing <= healing_length:
        return []
    return [
        f"the mesh is too coarse for the healing length: its nodes are {spacing:.2g} apart, and "
        f"the healing length is {healing_length:.2g}; use more cells, a higher degree, or "
        "discretization.accuracy"
    ]


def about_sampling(functional: Functional, field: Field, accuracy: float | None) -> list[str]:
    """Compares the interpolant of sampled V with a smoother one, to first order in the energy."""
    equation, space, rule = functional.equation, functional.space, functional.rule
    if (spline := equation.potential.spline) is None:
        return []
    smoother = replace(spline, degree=spline.degree + 2)
    potential = Potential(lambda x: smoother(x) / equation.scale, False, "", smoother)
    change = sample(replace(equation, potential=potential), space, rule).values
    change -= functional.potential.values
    density = np.abs(field.on_cells(rule.reference, space.partition.rows)) ** 2
    size = abs(space.comm.allreduce((change * density * rule.weights).sum() / 2))
    if size <= max(accuracy or _NOTICEABLE_ENERGY, 1e-12):
        return []
    if spline.degree == 1:
        return [
            f"linear and cubic interpolation of the samples differ by {size:.1e} in the energy, "
            'which the error estimate leaves out; for a smooth trap set interpolation = "cubic" '
            "in model.potential, or else sample it more finely"
        ]
    return [
        f"the samples leave the energy uncertain by about {size:.1e} even with cubic "
        "interpolation, which the error estimate leaves out; sample the trap more finely"
    ]


def about_frozen_axes(problem: Problem, peak_density: float) -> list[str]:
    if problem.scales is None:
        return []
    equation = problem.equation
    ratio = equation.scale * equation.beta * peak_density / problem.scales.frozen
    if ratio <= 1:
        return []
    return [
        f"the cloud is not quasi-{problem.dimension}D: the interaction's share of the chemical "
        f"potential is {ratio:.3g} times ħω of a frozen axis, which is then far from its ground "
        'state; use experiment.geometry = "3d"'
    ]


def about_units(functional: Functional, point: Point) -> list[str]:
    highest = max(functional.space.comm.allgather(np.abs(functional.potential.values).max()))
    if not looks_like_si(functional.equation, highest, functional.scale(point)):
        return []
    return [f"V and β are too small to have any effect. {SI_ADVICE}"]
