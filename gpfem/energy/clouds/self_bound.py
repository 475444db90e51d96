"""The cloud where no trap holds it, or else the reason why there is none."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from gpfem.energy.clouds.best_well import rival_well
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
# The search then follows it so many times. A well beyond that shows as a fall of W far out.
_MOST_MOVES = 3
# Relative to V, this is more than the round-off of W = V − |A|².
_ROUND_OFF = 1e-9
# Relative to W's range near the origin, the least fall that counts. In a lattice, a far sample may
# be a little lower only because it lies nearer to the bottom of its well.
_FALL = 0.1


def self_bound_cloud(equation: Equation) -> Cloud:
    """The cloud that attraction holds together. Raises `Unbound` if there is none."""
    falls_away, lower_places = _look_outwards(equation)
    if attracts(equation) and not falls_away:
        points = np.vstack([points_in(_cube(equation, _NEAR), None), *lower_places])
        if attraction_varies(equation):
            points = np.vstack([points, equation.probes])
        centre = best_place(equation, points)
        require_lower_bound(equation, np.vstack([centre, points]))
        slides = _slides(equation, centre, np.abs(points).max())
        resting = _resting_place(equation, centre) if slides else centre
        if resting is not None:
            cloud = _in_best_well(equation, _about(equation, resting))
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
        "if the cloud is meant to have a wall, or if a shallow well may bind it after all."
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


def _in_best_well(equation: Equation, cloud: Cloud) -> Cloud:
    """The cloud, or one in a well nearby that suits its shape better than the deepest does."""
    if attraction_varies(equation) or all(f.is_uniform for f in equation.fields.values()):
        return cloud
    assert cloud.bound is not None
    # V may have no value at some sample, and the other place may not bind.
    with suppress(InputError, Unbound):
        rival = rival_well(equation, cloud.bound, _NEAR)
        if rival and rival.is_surely_better:
            return _about(equation, rival.place)
        if rival and rival.seems_better:
            return replace(_about(equation, rival.place), close_rival=cloud.bound.centre)
        if rival:
            return replace(cloud, close_rival=rival.place)
    return cloud


def _look_outwards(equation: Equation) -> tuple[bool, list[np.ndarray]]:
    """Whether W falls without end away from the origin, and places at which it has fallen."""
    if equation.rotates and not equation.has_users_terms:
        return True, []
    probes = equation.probes[np.abs(equation.probes).max(axis=1) < _NEAR]
    near = equation.single_particle(np.vstack([midpoints(_cube(equation, _NEAR)), probes]))
    lowest, still_falls, places = near.confining.min(), False, []
    if lowest == -np.inf:
        # A negative kinetic energy is a collapse.
        return False, []
    least_fall = _FALL * np.ptp(near.confining, axis=1).max()
    # V may overflow far out.
    with suppress(InputError):
        for size in WIDEST / 100, WIDEST / 10, WIDEST:
            points = midpoints(_cube(equation, size))
            far = equation.single_particle(points)
            confining = (far.confining + _ROUND_OFF * (1 + np.abs(far.potential))).min(axis=0)
            still_falls = confining.min() < lowest - least_fall or confining.min() == -np.inf
            if still_falls:
                # All that have fallen by enough, and at least the lowest if W reaches −∞.
                places += list(points[confining <= max(lowest - least_fall, confining.min())])
                lowest = confining.min()
    if still_falls and not equation.has_users_terms:
        # The built-in terms are judged near the origin, where a metastable soliton may sit.
        return False, []
    return bool(still_falls), places


def _slides(equation: Equation, centre: np.ndarray, reach: float) -> bool:
    """Whether the best place within `reach` lies at its edge, and a place beyond is better."""
    if np.abs(centre).max() < _AT_THE_EDGE * reach:
        return False
    here, beyond = heights(equation, np.outer([1, _FURTHER], centre))
    return bool(beyond < here)


def _resting_place(equation: Equation, start: np.ndarray) -> np.ndarray | None:
    """Where a cloud that slides from `start` comes to rest; None if it slides away."""
    offsets = points_in(_cube(equation, _NEAR), None)
    for _ in range(_MOST_MOVES):
        best = best_place(equation, start + offsets)
        if np.abs(best - start).max() < _AT_THE_EDGE * _NEAR:
            return best
        start = best
    return None


def _cube(equation: Equation, half_width: float) -> np.ndarray:
    """The bounds of a cube about the origin."""
    return np.tile([-half_width, half_width], (equation.dimension, 1)).astype(float)
