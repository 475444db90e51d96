"""The cloud of any equation: what the traps hold, and what attraction makes of it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from gpfem.energy.clouds.cloud import Cloud, Mask, merged
from gpfem.energy.clouds.gaussian import Gaussians
from gpfem.energy.clouds.thomas_fermi import WIDEST, Filling, cloud_within, free_cloud, midpoints
from gpfem.energy.collapse import Shrinking, shrinking_at
from gpfem.energy.traits import attracts, has_negative_mean_field
from gpfem.errors import Collapses, InputError, Unbound
from gpfem.problem.equation import Equation
from gpfem.problem.tables.model import SI_ADVICE, looks_like_si

# A Gaussian needs a little more attraction to bind than the true cloud does.
_LENIENT_KINETIC = 0.7
# With no trap to say where, the cloud is looked for within this distance of the origin.
_NEAR = 10.0
# An attraction that varies in space may draw the cloud out of its trap. It is looked for in a box
# so many times as wide as the trap's own. What lies beyond is another experiment, and a warning.
_BESIDE_THE_TRAP = 3.0
# So many places are tried beside those where a coefficient is extreme. More would slow the start.
_PLACES = 400
# The best place is at the edge of the search if it lies beyond this part of `_NEAR`.
_AT_THE_EDGE = 0.95


def cloud_in_domain(equation: Equation, bounds: np.ndarray, inside: Mask | None) -> Cloud:
    """The cloud within a wall. Raises `Collapses` if the energy has no lower bound there."""
    fillings = (Filling(equation, j) for j in range(equation.components))
    parts = [cloud_within(filling, bounds, inside) for filling in fillings]
    _require_lower_bound(equation, bounds, inside)
    return _with_attraction(equation, parts, bounds, inside)


def cloud_in_free_space(equation: Equation, action: float) -> Cloud:
    """The cloud as far as its tail has that action. Raises `Unbound` if nothing holds it."""
    found = [_trapped(equation, j, action) for j in range(equation.components)]
    if (held := next(filter(None, found), None)) and _may_hold_others(equation):
        found = [own or held for own in found]
    if len(parts := list(filter(None, found))) < equation.components:
        return _self_bound(equation)
    box = merged(parts).box(action)
    _require_lower_bound(equation, box, None)
    if not _attraction_varies(equation):
        return _with_attraction(equation, parts, box, None)
    box = box.mean(axis=1)[:, None] + _BESIDE_THE_TRAP * np.diff(box) / 2 * [-1, 1]
    cloud = _with_attraction(equation, parts, box, None)
    is_far = np.any((equation.probes < box[:, 0]) | (equation.probes > box[:, 1]), axis=1)
    # V may overflow that far out.
    with suppress(InputError):
        energies = Gaussians(equation).lowest_energies(_places(equation, equation.probes[is_far]))
        cloud = replace(cloud, far_away=float(np.fmin.reduce(energies, initial=np.inf)))
    return cloud


def _may_hold_others(equation: Equation) -> bool:
    """Whether a trapped component may hold one that has no trap."""
    return not equation.constraints.fix_all or has_negative_mean_field(equation)


def _attraction_varies(equation: Equation) -> bool:
    return attracts(equation) and any(term.local and term.local.names for term in equation.terms)


def _require_lower_bound(equation: Equation, bounds: np.ndarray, inside: Mask | None) -> None:
    """A metastable cloud counts as an answer only where two-body attraction in 3D is the cause."""
    if shrinking_at(equation, _points_in(bounds, inside)) is Shrinking.FALLS:
        raise Collapses(
            "model: the energy has no lower bound, since attraction outgrows the kinetic energy "
            "as the cloud shrinks"
        )


def _trapped(equation: Equation, component: int, action: float) -> Cloud | None:
    """A component's cloud, if its trap holds it. A shallow one may hold only its own atoms."""
    cloud = free_cloud(Filling(equation, component), action)
    if cloud or equation.components == 1:
        return cloud
    return free_cloud(Filling(equation, component, meets_all=False), action)


def _self_bound(equation: Equation) -> Cloud:
    """The cloud that attraction holds where no trap does; else the error that says why not."""
    everywhere, near = (np.tile([-size, size], (equation.dimension, 1)) for size in (WIDEST, _NEAR))
    if attracts(equation) and not equation.rotates:
        _require_lower_bound(equation, near, None)
        centre = _best_place(equation, near, None)
        if not _slides(equation, centre):
            for kinetic in 1, _LENIENT_KINETIC:
                if cloud := Gaussians(equation, kinetic).bound_cloud(centre, everywhere):
                    return replace(cloud, parts=[cloud] * equation.components)
            raise Unbound(
                "model: nothing binds the cloud. No trap holds it, and its attraction leaves no "
                "minimum between spreading and collapse, so there is no ground state in free space."
            )
    highest = np.abs(equation.single_particle(midpoints(near / _NEAR)).potential).max()
    if looks_like_si(equation, highest, 1.0):
        raise InputError(f"model.potential: is far too weak to hold a cloud. {SI_ADVICE}")
    cause = " against the centrifugal force of the rotation" if equation.rotates else ""
    raise Unbound(
        f"model.potential: the trap does not hold the cloud{cause} within {WIDEST:g} of the "
        "origin, and nothing binds it, so there is no ground state in free space. Give a [domain] "
        "if the cloud is meant to have a wall."
    )


def _slides(equation: Equation, centre: np.ndarray) -> bool:
    """Whether the best place lies at the edge of the search, and a place beyond it is better."""
    if abs(centre).max() < _AT_THE_EDGE * _NEAR:
        return False
    here, beyond = _heights(equation, np.outer([1, 1.2], centre))
    return bool(beyond < here)


def _with_attraction(
    equation: Equation, parts: list[Cloud], bounds: np.ndarray, inside: Mask | None
) -> Cloud:
    """The traps' clouds together, fine enough for the shape into which attraction draws them."""
    whole, bound, varies = merged(parts), None, _attraction_varies(equation)
    if attracts(equation):
        near = bounds if varies else np.clip(whole.box(1.0), bounds[:, :1], bounds[:, 1:])
        # V need not be defined outside the domain.
        with suppress(InputError):
            bound = Gaussians(equation).bound_cloud(_best_place(equation, near, inside), bounds)
    if bound is None:
        return replace(whole, parts=parts)
    if varies:
        whole = merged([whole, bound])
    finest = {
        name: np.maximum(getattr(whole, name), getattr(bound, name))
        for name in ("depth", "wavenumber", "wavenumbers")
    }
    return replace(whole, **finest, parts=[replace(part, bound=bound.bound) for part in parts])


def _best_place(equation: Equation, bounds: np.ndarray, inside: Mask | None) -> np.ndarray:
    """Where a small cloud has the least energy. Of several such, the nearest to their middle."""
    points = _points_in(bounds, inside)
    if _attraction_varies(equation):
        lowest_trap = points[Gaussians(equation).potential(points).argmin()]
        points = np.vstack([lowest_trap, _places(equation, points)])
    heights = _heights(equation, points)
    best = points[heights <= heights.min() + 1e-12 * np.ptp(heights)]
    return best[np.linalg.norm(best - best.mean(axis=0), axis=1).argmin()]


def _heights(equation: Equation, points: np.ndarray) -> np.ndarray:
    """What a small cloud's energy at each point depends on."""
    gaussians = Gaussians(equation)
    if _attraction_varies(equation):
        return gaussians.lowest_energies(points)
    return gaussians.potential(points)


def _places(equation: Equation, points: np.ndarray) -> np.ndarray:
    """Some of the points, with those among them at which a coefficient is extreme."""
    if not len(points):
        return points
    some = np.random.default_rng(0).choice(points, min(len(points), _PLACES), replace=False)
    return np.vstack([equation.telling_among(points), some])


def _points_in(bounds: np.ndarray, inside: Mask | None) -> np.ndarray:
    """The middle of a box and a grid in it, as far as they lie in the domain."""
    points = np.vstack([bounds.mean(axis=1), midpoints(bounds)])
    is_inside = np.ones(len(points), dtype=bool) if inside is None else inside(points)
    return points[is_inside] if is_inside.any() else points[:1]
