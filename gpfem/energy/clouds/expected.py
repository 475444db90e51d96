"""The cloud of any equation: what the traps hold, and what attraction makes of it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from gpfem.energy.clouds.cloud import Cloud, Mask, merged
from gpfem.energy.clouds.gaussian import Gaussians
from gpfem.energy.clouds.places import (
    attraction_varies,
    best_place,
    places,
    points_in,
    require_lower_bound,
)
from gpfem.energy.clouds.self_bound import self_bound_cloud
from gpfem.energy.clouds.thomas_fermi import Filling, cloud_within, free_cloud
from gpfem.energy.traits import attracts, has_negative_mean_field
from gpfem.errors import InputError
from gpfem.problem.equation import Equation

# An attraction that varies in space may draw the cloud out of its trap. It is looked for in a box
# so many times as wide as the trap's own. What lies beyond is another experiment, and a warning.
_BESIDE_THE_TRAP = 3.0


def cloud_in_domain(equation: Equation, bounds: np.ndarray, inside: Mask | None) -> Cloud:
    """The cloud within a wall. Raises `Collapses` if the energy has no lower bound there."""
    fillings = (Filling(equation, j) for j in range(equation.components))
    parts = [cloud_within(filling, bounds, inside) for filling in fillings]
    require_lower_bound(equation, points_in(bounds, inside))
    return _with_attraction(equation, parts, bounds, inside)


def cloud_in_free_space(equation: Equation, action: float) -> Cloud:
    """The cloud as far as its tail has that action. Raises `Unbound` if nothing holds it."""
    found = [_trapped(equation, j, action) for j in range(equation.components)]
    if (held := next(filter(None, found), None)) and _may_hold_others(equation):
        found = [own or held for own in found]
    if len(parts := list(filter(None, found))) < equation.components:
        return self_bound_cloud(equation)
    box = merged(parts).box(action)
    require_lower_bound(equation, points_in(box, None))
    if not attraction_varies(equation):
        return _with_attraction(equation, parts, box, None)
    box = box.mean(axis=1)[:, None] + _BESIDE_THE_TRAP * np.diff(box) / 2 * [-1, 1]
    cloud = _with_attraction(equation, parts, box, None)
    is_far = np.any((equation.probes < box[:, 0]) | (equation.probes > box[:, 1]), axis=1)
    # V may overflow that far out.
    with suppress(InputError):
        energies = Gaussians(equation).lowest_energies(places(equation, equation.probes[is_far]))
        cloud = replace(cloud, far_away=float(np.fmin.reduce(energies, initial=np.inf)))
    return cloud


def _may_hold_others(equation: Equation) -> bool:
    """Whether a trapped component may hold one that has no trap."""
    return not equation.constraints.fix_all or has_negative_mean_field(equation)


def _trapped(equation: Equation, component: int, action: float) -> Cloud | None:
    """A component's cloud, if its trap holds it. A shallow one may hold only its own atoms."""
    cloud = free_cloud(Filling(equation, component), action)
    if cloud or equation.components == 1:
        return cloud
    return free_cloud(Filling(equation, component, meets_all=False), action)


def _with_attraction(
    equation: Equation, parts: list[Cloud], bounds: np.ndarray, inside: Mask | None
) -> Cloud:
    """The traps' clouds together, fine enough for the shape into which attraction draws them."""
    whole, bound, varies = merged(parts), None, attraction_varies(equation)
    if attracts(equation):
        near = bounds if varies else np.clip(whole.box(1.0), bounds[:, :1], bounds[:, 1:])
        # V need not be defined outside the domain.
        with suppress(InputError):
            centre = best_place(equation, points_in(near, inside))
            bound = Gaussians(equation).bound_cloud(centre, bounds)
    if bound is None:
        return replace(whole, parts=parts)
    if varies:
        whole = merged([whole, bound])
    finest = {
        name: np.maximum(getattr(whole, name), getattr(bound, name))
        for name in ("depth", "wavenumber", "wavenumbers")
    }
    return replace(
        whole,
        **finest,
        wave_profiles={},
        parts=[replace(part, bound=bound.bound) for part in parts],
    )
