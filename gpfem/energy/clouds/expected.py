"""The cloud of any equation: what the traps hold, and what attraction makes of it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from gpfem.energy.clouds.cloud import Cloud, Mask, merged
from gpfem.energy.clouds.gaussian import bound_cloud
from gpfem.energy.clouds.thomas_fermi import WIDEST, cloud_within, free_cloud, midpoints
from gpfem.errors import InputError
from gpfem.problem.attraction import attracts
from gpfem.problem.spec import Equation
from gpfem.problem.tables.model import SI_ADVICE, looks_like_si

# A Gaussian needs a little more attraction to bind than the true cloud does.
_LENIENT_KINETIC = 0.7
# With no trap to say where, the cloud is looked for within this distance of the origin.
_NEAR = 10.0


def cloud_in_domain(equation: Equation, bounds: np.ndarray, inside: Mask | None) -> Cloud:
    parts = [
        cloud_within(equation.alone(j), bounds, inside) for j in range(len(equation.components))
    ]
    return _with_attraction(equation, parts, bounds, inside)


def cloud_in_free_space(equation: Equation, dimension: int, action: float) -> Cloud:
    found = [_trapped(equation, j, dimension, action) for j in range(len(equation.components))]
    if held := next(filter(None, found), None):
        # A trapped component may hold another.
        follows = (equation.couplings["beta"] < 0).any(axis=1) | bool(equation.rabi)
        found = [own or (held if may else None) for own, may in zip(found, follows, strict=True)]
    everywhere, near = (np.tile([-size, size], (dimension, 1)) for size in (WIDEST, _NEAR))
    if len(parts := list(filter(None, found))) == len(found):
        return _with_attraction(equation, parts, merged(parts).box(action), None)
    is_candidate = attracts(equation) and not equation.rotates
    if is_candidate and not _slides(equation, centre := _deepest_point(equation, near, None)):
        for kinetic in 1, _LENIENT_KINETIC:
            if cloud := bound_cloud(equation, centre, everywhere, kinetic):
                return replace(cloud, parts=[cloud] * len(found))
        raise InputError(
            "model: nothing binds the cloud. No trap holds it, and its attraction leaves no "
            "minimum between spreading and collapse, so there is no ground state in free space."
        )
    points = midpoints(near / _NEAR)[2]
    values = np.array([potential.evaluate(points) for potential in equation.potentials])
    if looks_like_si(equation, np.abs(values).max(), 1.0):
        raise InputError(f"model.potential: is far too weak to hold a cloud. {SI_ADVICE}")
    cause = " against the centrifugal force of model.omega" if equation.rotates else ""
    raise InputError(
        f"model.potential: the trap does not hold the cloud{cause} within {WIDEST:g} of the "
        "origin, and nothing binds it, so there is no ground state in free space. Give a [domain] "
        "if the cloud is meant to have a wall."
    )


def _trapped(equation: Equation, index: int, dimension: int, action: float) -> Cloud | None:
    """A shallow trap may hold a component's own atoms, and not those of all."""
    cloud = free_cloud(alone := equation.alone(index), dimension, action)
    if cloud or len(equation.components) == 1:
        return cloud
    own = max(equation.couplings["beta"][index, index], 0) * equation.fractions[index]
    return free_cloud(replace(alone, couplings={"beta": np.array([[own]])}), dimension, action)


def _slides(equation: Equation, centre: np.ndarray) -> bool:
    """Whether V goes on falling beyond the region that was searched."""
    if abs(centre).max() < 0.95 * _NEAR:
        return False
    points = np.outer([1, 1.2], centre)
    here, beyond = equation.fractions @ [v.evaluate(points) for v in equation.potentials]
    return bool(beyond < here)


def _with_attraction(
    equation: Equation, parts: list[Cloud], bounds: np.ndarray, inside: Mask | None
) -> Cloud:
    whole, bound = merged(parts), None
    if attracts(equation):
        near = np.clip(whole.box(1.0), bounds[:, :1], bounds[:, 1:])
        # V need not be defined outside the domain.
        with suppress(InputError):
            bound = bound_cloud(equation, _deepest_point(equation, near, inside), bounds)
    if bound is None:
        return replace(whole, parts=parts)
    # Only its resolution and its shape are new, since the traps' clouds hold it.
    finest = {
        name: np.maximum(getattr(whole, name), getattr(bound, name))
        for name in ("depth", "wavenumber", "wavenumbers")
    }
    return replace(whole, **finest, parts=[replace(part, bound=bound.bound) for part in parts])


def _deepest_point(equation: Equation, bounds: np.ndarray, inside: Mask | None) -> np.ndarray:
    """Where V is least. Of several such places, the one nearest to their middle."""
    points = np.vstack([bounds.mean(axis=1), midpoints(bounds)[2]])
    points = points if inside is None else points[inside(points)]
    heights = equation.fractions @ [potential.evaluate(points) for potential in equation.potentials]
    deepest = points[heights <= heights.min() + 1e-12 * np.ptp(heights)]
    return deepest[np.linalg.norm(deepest - deepest.mean(axis=0), axis=1).argmin()]
