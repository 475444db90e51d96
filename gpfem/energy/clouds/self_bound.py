"""The cloud where no trap holds it, or else the reason why there is none."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from gpfem.energy.clouds.cloud import Cloud
from gpfem.energy.clouds.gaussian import Gaussians
from gpfem.energy.clouds.places import (
    attraction_varies,
    best_place,
    heights,
    points_in,
    require_lower_bound,
)
from gpfem.energy.clouds.thomas_fermi import WIDEST, midpoints
from gpfem.energy.traits import attracts
from gpfem.errors import InputError, Unbound
from gpfem.problem.equation import Equation
from gpfem.problem.tables.model import SI_ADVICE, looks_like_si

# A Gaussian needs a little more attraction to bind than the true cloud does.
_LENIENT_KINETIC = 0.7
# With no trap to say where, the cloud is looked for within this distance of the origin.
_NEAR = 10.0
# The best place is at the edge of that search if it lies beyond this part of the way.
_AT_THE_EDGE = 0.95
# It slides outwards if a place so many times as far out is better still.
_FURTHER = 1.2
# Relative to the potential, a fall of W that is more than the round-off of V − |A|².
_FALL = 1e-9


def self_bound_cloud(equation: Equation) -> Cloud:
    """The cloud that attraction holds together. Raises `Unbound` if there is none."""
    # The built-in terms are left to the cloud's own place, where a metastable soliton may sit.
    falls_away = _falls_away(equation) if equation.has_users_terms else equation.rotates
    if attracts(equation) and not falls_away:
        points = points_in(_cube(equation, _NEAR), None)
        if attraction_varies(equation):
            points = np.vstack([points, equation.probes])
        centre = best_place(equation, points)
        require_lower_bound(equation, np.vstack([centre, points]))
        if not _slides(equation, centre, np.abs(points).max()):
            cloud = _about(equation, centre)
            return replace(cloud, parts=[cloud] * equation.components)
    elif equation.interaction_varies and not falls_away:
        raise InputError(
            "domain: no trap holds the cloud. A repulsion that grows outwards may do so, but gpfem "
            "cannot size a box for that. Give a [domain]."
        )
    highest = np.abs(equation.single_particle(midpoints(_cube(equation, 1))).potential).max()
    if looks_like_si(equation, highest, 1.0):
        raise InputError(f"model.potential: is far too weak to hold a cloud. {SI_ADVICE}")
    cause = " against the centrifugal force of the rotation" if equation.rotates else ""
    raise Unbound(
        f"model.potential: the trap does not hold the cloud{cause} within {WIDEST:g} of the "
        "origin, and nothing binds it, so there is no ground state in free space. Give a [domain] "
        "if the cloud is meant to have a wall."
    )


def _about(equation: Equation, centre: np.ndarray) -> Cloud:
    """The best Gaussian about a centre, or a first guess if only a solve can tell."""
    everywhere = _cube(equation, WIDEST)
    for kinetic in () if equation.rotates else (1, _LENIENT_KINETIC):
        if cloud := Gaussians(equation, kinetic).bound_cloud(centre, everywhere):
            return cloud
    # A Gaussian knows nothing of these, and each can bind a cloud that it would let spread.
    if equation.has_gauge_field or attraction_varies(equation):
        return Gaussians(equation).guessed_cloud(centre, everywhere)
    raise Unbound(
        "model: nothing binds the cloud. No trap holds it, and its attraction leaves no "
        "minimum between spreading and collapse, so there is no ground state in free space."
    )


def _falls_away(equation: Equation) -> bool:
    """Whether W lies lower far from the origin than it does near it."""
    lowest = equation.single_particle(midpoints(_cube(equation, _NEAR))).confining.min()
    # V may overflow far out.
    with suppress(InputError):
        for size in 10 * _NEAR, WIDEST:
            far = equation.single_particle(midpoints(_cube(equation, size)))
            if np.any(far.confining < lowest - _FALL * (1 + np.abs(far.potential))):
                return True
    return False


def _slides(equation: Equation, centre: np.ndarray, reach: float) -> bool:
    """Whether the best place within `reach` lies at its edge, and a place beyond is better."""
    if np.abs(centre).max() < _AT_THE_EDGE * reach:
        return False
    here, beyond = heights(equation, np.outer([1, _FURTHER], centre))
    return bool(beyond < here)


def _cube(equation: Equation, half_width: float) -> np.ndarray:
    """The bounds of a cube about the origin."""
    return np.tile([-half_width, half_width], (equation.dimension, 1)).astype(float)
