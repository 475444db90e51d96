"""Warnings about answers that are converged, but may not be what the user meant.

Each `about_` function returns a list of one warning or none. Those that take an energy or a state
are collective.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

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

# An effect on the energy below this is worth no warning. It is the default accuracy in 1D and 2D.
_NOTICEABLE_ENERGY = 1e-6
# No accuracy makes an effect below this worth one, since it may be round-off.
_ROUND_OFF = 1e-12
# Relative to V, a smaller difference may be round-off in a V that is flat.
_FLAT = 1e-9
# V traps at the wall where it stands so many times as high there as in the cloud, above its least.
# A cloud that fills a bucket with an uneven floor feels about as much V as the wall has.
_TRAPPING = 1.2
# The rotation flings the cloud to the wall if W there is within this part of its whole dip of its
# least. That least lies in the furthest corner, which no point of the wall's rule meets exactly.
_FLUNG = 0.2
# The mesh must resolve the healing length where |u| reaches this part of its peak. In the thinner
# tail that length is much longer.
_IN_CLOUD = 0.3


@dataclass(frozen=True)
class _Bottom:
    """The least values of one component's potentials in the whole domain."""

    potential: float
    confining: float
    """The least W, which is V − Ω²r²/4 for a rotating trap."""

    @property
    def noise(self) -> float:
        """A difference in V that may be round-off."""
        return _FLAT * (1 + abs(self.potential))


def noticeable_energy(accuracy: float | None) -> float:
    """The least effect of the wall on the energy that matters, given any accuracy that is asked."""
    if accuracy is None:
        return _NOTICEABLE_ENERGY
    return max(accuracy, _NOTICEABLE_ENERGY)


def about_wall(
    energy: Energy, point: Point, walls: list[Wall], accuracy: float | None
) -> list[str]:
    """A warning if the wall holds or squeezes a component that a trap seems meant to hold.

    A wall is taken as meant, as in a bucket, where the potential has not risen towards it.
    """
    for component, wall in enumerate(walls):
        bottom = _bottom(energy, component)
        if _is_flung_to_wall(energy, wall, bottom):
            return [
                "the rotation is faster than the trap can hold: only the wall keeps the cloud in, "
                "and the result depends on the domain"
            ]
        cost = _cost_within_trap(energy, point, component, wall, bottom)
        if cost > noticeable_energy(accuracy):
            return [
                "the trapped cloud touches the wall, which raises its energy by roughly "
                f"{cost:.0e}; for free space enlarge the domain or leave out [domain]"
            ]
    return []


def _bottom(energy: Energy, component: int) -> _Bottom:
    """The least V and W of a component, at the quadrature points of all ranks."""
    potentials = []
    confining = []
    for batch in energy.single_particles():
        potentials.append(batch.potential[component].min())
        confining.append(batch.confining[component].min())
    comm = energy.space.comm
    return _Bottom(smallest(comm, potentials), smallest(comm, confining))


def _is_flung_to_wall(energy: Energy, wall: Wall, bottom: _Bottom) -> bool:
    """Whether V rises to the wall on all sides, and yet the rotation makes W about least there."""
    comm = energy.space.comm
    dip = bottom.potential - bottom.confining
    if not energy.equation.rotates or dip <= bottom.noise:
        return False
    rises = smallest(comm, wall.potential) - bottom.potential > bottom.noise
    above_least = smallest(comm, wall.confining) - bottom.confining
    return rises and above_least <= _FLUNG * dip + bottom.noise


def _cost_within_trap(
    energy: Energy, point: Point, component: int, wall: Wall, bottom: _Bottom
) -> float:
    """The energy that is added by those parts of the wall where V is higher than in the cloud."""
    space = energy.space
    heights = wall.potential - bottom.potential
    if not anywhere(space.comm, heights > bottom.noise):
        return 0.0
    at_nodes = on_each(space.comm, lambda: energy.equation.single_particle(space.points).potential)
    volumes = space.values(energy.manifold.lumped_mass)[component].real
    atoms = volumes * np.abs(space.values(point.u)[component]) ** 2
    all_atoms = total(space.comm, atoms.sum())
    mean_height = 0.0
    if all_atoms > 0:
        mean_height = total(space.comm, atoms @ at_nodes[component]) / all_atoms - bottom.potential
    is_in_trap = heights > _TRAPPING * mean_height + bottom.noise
    return total(space.comm, wall.costs[is_in_trap].sum())


def about_rival_well(cloud: Cloud, centre: Sequence[float]) -> list[str]:
    """A warning if a self-bound state with that centre is in one of two wells that are as good."""
    if cloud.close_rival is None or cloud.bound is None:
        return []
    other = max(cloud.bound.centre, cloud.close_rival, key=partial(math.dist, centre))
    # Adding 0 turns −0 into 0.
    place = ", ".join(f"{x:g}" for x in other.round(1) + 0.0)
    return [
        f"a lower state may be missed: the well near ({place}) binds the cloud about as well as "
        "the one that it is in; give a [domain] that covers both"
    ]


def about_mesh(state: State, healing_length: float | None) -> list[str]:
    """A warning if the nodes in the cloud lie further apart than the healing length."""
    if healing_length is None:
        return []
    mesh = state.occupied(_IN_CLOUD).mesh
    cell_widths = np.ptp(mesh.points[mesh.vertices.T], axis=0)
    spacing = largest(mesh.comm, cell_widths) / state.degree
    if spacing <= healing_length:
        return []
    return [
        f"the mesh is too coarse for the healing length: its nodes are {spacing:.2g} apart, and "
        f"the healing length is {healing_length:.2g}; use more cells, a higher degree, or "
        "discretization.accuracy"
    ]


def about_sampling(energy: Energy, state: State, accuracy: float | None) -> list[str]:
    """A warning if the samples that give some V leave the energy less certain than `accuracy`."""
    noticeable = max(accuracy, _ROUND_OFF) if accuracy else _NOTICEABLE_ENERGY
    for component, potential in enumerate(energy.equation.potentials):
        if potential.spline is None:
            continue
        size = _effect_of_interpolation(potential, state.component(component))
        if size > noticeable:
            return [_sampling_advice(potential.spline.degree, size)]
    return []


def _effect_of_interpolation(potential: Field, state: State) -> float:
    """By how much a smoother spline through V's samples changes the energy, to first order."""
    mesh = state.mesh
    assert potential.spline is not None
    spline = replace(potential.spline, degree=potential.spline.degree + 2)
    smoother = replace(potential, evaluate=lambda x: potential.scale * spline(x), spline=spline)
    rule = Quadrature(mesh, quadrature_degree(mesh, state.degree, factors=4))
    used = sample(potential, state.degree, rule).values
    change = sample(smoother, state.degree, rule).values - used
    return abs(total(mesh.comm, state.weighted_masses(rule, change).sum())) / 2


def _sampling_advice(spline_degree: int, size: float) -> str:
    """The warning that splines of that degree leave the energy uncertain by `size`."""
    if spline_degree == 1:
        return (
            f"linear and cubic interpolation of the samples differ by {size:.1e} in the energy, "
            'which the error estimate leaves out; for a smooth trap set interpolation = "cubic" '
            "in model.potential, or else sample it more finely"
        )
    return (
        f"the samples leave the energy uncertain by about {size:.1e} even with cubic "
        "interpolation, which the error estimate leaves out; sample the trap more finely"
    )


def about_frozen_axes(problem: Problem, peak_density: float) -> list[str]:
    """A warning if an experiment's interaction would excite an axis that it takes as frozen."""
    if problem.units is None:
        return []
    equation = problem.equation
    origin = np.zeros(problem.dimension)
    [mean_field] = mean_field_along(equation, equation.fractions, np.array([peak_density]), origin)
    ratio = equation.to_user * mean_field / problem.units.frozen
    if ratio <= 1:
        return []
    return [
        f"the cloud is not quasi-{problem.dimension}D: the interaction's share of the chemical "
        f"potential is {ratio:.3g} times ħω of a frozen axis, which is then far from its ground "
        'state; use experiment.geometry = "3d"'
    ]


def about_units(energy: Energy, point: Point) -> list[str]:
    """A warning if V and β are so small that they were probably given in SI units."""
    by_component = [np.abs(potential.values).max(initial=0) for potential in energy.potentials]
    highest = largest(energy.space.comm, by_component)
    if not looks_like_si(energy.equation, highest, point.depth):
        return []
    return [f"V and β are too small to have any effect. {SI_ADVICE}"]


def about_metastability(energy: Energy, point: Point, cloud: Cloud) -> list[str]:
    """A warning if a minimum is known or feared to be a local one only."""
    known = "this state is metastable, a local minimum only"
    feared = "this state may be metastable"
    squeezed = shrinking(energy.equation)
    if squeezed is Shrinking.FALLS_BY_PAIRS:
        return [
            f"{known}: with this attraction the energy has no lower bound, and a squeezed cloud "
            "collapses"
        ]
    if squeezed is Shrinking.MAY_FALL:
        return [f"{feared}: with this attraction a squeezed cloud may collapse"]
    if squeezed is Shrinking.FALLS or point.energy > cloud.far_away:
        return [
            f"{feared}: far from the cloud, where the domain may not reach, the terms attract so "
            "strongly that a cloud there has less energy"
        ]
    if point.energy > cloud.escape:
        return [f"{known}: a gas that has spread out has less energy"]
    return []


def about_fractions(equation: Equation) -> list[str]:
    """A warning if the fractions are held where the equation would let them change."""
    if equation.constraints.are_conserved:
        return []
    return [
        "a term moves atoms between components whose fractions are fixed, so this state is not "
        'stationary in real time; model.fractions = "free" gives the one that is'
    ]
