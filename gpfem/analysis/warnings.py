"""Warnings about answers that are converged, but may not be what the user meant."""

from dataclasses import replace

import numpy as np

from gpfem.analysis.wall import Wall
from gpfem.energy.clouds.cloud import Cloud
from gpfem.energy.collapse import Shrinking, shrinking
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.energy.uniform_gas import mean_field_along
from gpfem.linalg.mpi import anywhere, largest, on_each, smallest, total
from gpfem.problem.equation import Equation
from gpfem.problem.field import Field
from gpfem.problem.spec import Problem
from gpfem.problem.tables.model import SI_ADVICE, looks_like_si
from gpfem.spaces.fields import sample
from gpfem.spaces.quadrature import Quadrature, quadrature_degree
from gpfem.spaces.state import State

NOTICEABLE_ENERGY = 1e-6
# V traps at the wall where it stands this much higher there than in the cloud, above its least.
_TRAPPING = 1.2
# The rotation flings the cloud to the wall if W is that near its least there.
_FLUNG = 0.2


def about_wall(
    energy: Energy, point: Point, walls: list[Wall], accuracy: float | None
) -> list[str]:
    notes = (_about_wall(energy, point, j, wall, accuracy) for j, wall in enumerate(walls))
    return next(filter(None, notes), [])


def _about_wall(
    energy: Energy, point: Point, index: int, wall: Wall, accuracy: float | None
) -> list[str]:
    """A wall is taken as meant, as in a bucket, where the potential has not risen towards it."""
    space, comm = energy.space, energy.space.comm
    least = [
        (b.potential[index].min(), b.confining[index].min()) for b in energy.single_particles()
    ]
    lowest, floor = smallest(comm, np.reshape(least, (-1, 2)), axis=0)
    noise = 1e-9 * (1 + abs(lowest))
    rises = smallest(comm, wall.potential) - lowest > noise
    flung = smallest(comm, wall.confining) <= floor + _FLUNG * abs(lowest - floor) + noise
    if energy.equation.rotates and floor < lowest - noise and rises and flung:
        return [
            "the rotation is faster than the trap can hold: only the wall keeps the cloud in, "
            "and the result depends on the domain"
        ]
    if not anywhere(comm, wall.potential - lowest > noise):
        return []
    potential = on_each(comm, lambda: energy.equation.single_particle(space.points).potential)
    masses = space.values(energy.manifold.lumped_mass)[index].real
    masses = masses * np.abs(space.values(point.u)[index]) ** 2
    weighted, mass = total(comm, np.array([masses @ potential[index], masses.sum()]))
    mean_potential = weighted / mass if mass else lowest
    trapping = wall.potential - lowest > _TRAPPING * (mean_potential - lowest) + noise
    if (cost := total(comm, wall.costs[trapping].sum())) > max(accuracy or 0, NOTICEABLE_ENERGY):
        return [
            f"the trapped cloud touches the wall, which raises its energy by roughly {cost:.0e}; "
            "for free space enlarge the domain or leave out [domain]"
        ]
    return []


def about_mesh(state: State, healing_length: float | None) -> list[str]:
    if healing_length is None:
        return []
    mesh = state.occupied(0.3).mesh
    spacing = largest(mesh.comm, np.ptp(mesh.points[mesh.vertices.T], axis=0)) / state.degree
    if spacing <= healing_length:
        return []
    return [
        f"the mesh is too coarse for the healing length: its nodes are {spacing:.2g} apart, and "
        f"the healing length is {healing_length:.2g}; use more cells, a higher degree, or "
        "discretization.accuracy"
    ]


def about_sampling(energy: Energy, state: State, accuracy: float | None) -> list[str]:
    potentials = enumerate(energy.equation.potentials)
    notes = (_about_sampling(v, state.component(j), accuracy) for j, v in potentials)
    return next(filter(None, notes), [])


def _about_sampling(potential: Field, state: State, accuracy: float | None) -> list[str]:
    """Compares the interpolant of sampled V with a smoother one, to first order in the energy."""
    mesh = state.mesh
    if (spline := potential.spline) is None:
        return []
    smoother = replace(spline, degree=spline.degree + 2)
    other = replace(potential, evaluate=lambda x: potential.scale * smoother(x), spline=smoother)
    rule = Quadrature(mesh, quadrature_degree(mesh, state.degree, 4))
    first, second = (sample(v, state.degree, rule) for v in (potential, other))
    size = (
        abs(total(mesh.comm, state.weighted_masses(rule, second.values - first.values).sum())) / 2
    )
    if size <= max(accuracy or NOTICEABLE_ENERGY, 1e-12):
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
    if problem.units is None:
        return []
    equation = problem.equation
    origin = np.zeros(problem.dimension)
    [field] = mean_field_along(equation, equation.fractions, np.array([peak_density]), origin)
    ratio = equation.to_user * field / problem.units.frozen
    if ratio <= 1:
        return []
    return [
        f"the cloud is not quasi-{problem.dimension}D: the interaction's share of the chemical "
        f"potential is {ratio:.3g} times ħω of a frozen axis, which is then far from its ground "
        'state; use experiment.geometry = "3d"'
    ]


def about_units(energy: Energy, point: Point) -> list[str]:
    highest = largest(
        energy.space.comm, [np.abs(v.values).max(initial=0) for v in energy.potentials]
    )
    if not looks_like_si(energy.equation, highest, point.depth):
        return []
    return [f"V and β are too small to have any effect. {SI_ADVICE}"]


def about_metastability(energy: Energy, point: Point, cloud: Cloud) -> list[str]:
    """A warning if a minimum is known or feared to be a local one only."""
    squeezed = shrinking(energy.equation)
    if squeezed is Shrinking.FALLS_BY_PAIRS:
        cause = "with this attraction the energy has no lower bound, and a squeezed cloud collapses"
    elif squeezed is Shrinking.MAY_FALL:
        return ["this state may be metastable: with this attraction a squeezed cloud may collapse"]
    elif squeezed is Shrinking.FALLS or point.energy > cloud.far_away:
        return [
            "this state may be metastable: far from the cloud, where the domain may not reach, the "
            "terms attract so strongly that a cloud there has less energy"
        ]
    elif point.energy > cloud.escape:
        cause = "a gas that has spread out has less energy"
    else:
        return []
    return [f"this state is metastable, a local minimum only: {cause}"]


def about_fractions(equation: Equation) -> list[str]:
    """A warning if the fractions are held where the equation would let them change."""
    if equation.constraints.are_conserved:
        return []
    return [
        "a term moves atoms between components whose fractions are fixed, so this state is not "
        'stationary in real time; model.fractions = "free" gives the one that is'
    ]
