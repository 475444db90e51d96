"""An estimate of E(u_h) − E(u), from a space of higher degree on the same mesh. Collective.

The state is minimised further in that richer space, and the fall of its energy stands for the
error. A saddle takes Newton steps instead. Where the correction to the state is steep, the mesh is
to blame.
"""

from dataclasses import dataclass, replace
from itertools import islice

from mpi4py import MPI

import numpy as np

from gpfem.adapt.pinning import hidden_pull
from gpfem.adapt.quadrature_error import missed_by_quadrature
from gpfem.adapt.short_descent import ShortDescent, descend
from gpfem.analysis.wells import empty_wells, unresolved_depths
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.linalg import heartbeat
from gpfem.linalg.mpi import anywhere, largest, total
from gpfem.meshing.mesh import Mesh
from gpfem.methods.cg import cg_steps
from gpfem.methods.lbfgs import lbfgs_steps
from gpfem.methods.metrics import ShiftedHessian
from gpfem.methods.settling import settling_steps
from gpfem.methods.stationary import StationaryNewton, stationary_steps
from gpfem.problem.equation import Equation
from gpfem.problem.spec import Target
from gpfem.spaces.choice import is_tensor, space_for_steps
from gpfem.spaces.quadrature import Quadrature
from gpfem.spaces.space import Space, Workload
from gpfem.spaces.state import State

SAFETY = 3.0
"""The factor on each measured error.

The fall of the energy is nearly all of the error for a smooth problem, and more than a third of it
at a re-entrant corner.
"""

# The least degree of the richer space. From here on its operators need no assembled matrix.
_LOWEST_RICHER_DEGREE = 3
# The shift of the metric, over the depth. It keeps the metric definite, and hardly changes the
# short waves that make up most of the correction.
_MARGIN = 0.3
# The descent ends when two steps add this part to the fall so far. `SAFETY` covers the rest.
_NEGLIGIBLE = 0.02
# Newton's method takes two or three steps for that, and more only if a core slips along the mesh.
_MOST_NEWTON_STEPS = 8
# The round-off in an energy, over its size: some hundreds of times that of a single number.
_RELATIVE_ROUND_OFF = 1e-13


@dataclass(frozen=True)
class Estimate:
    """How far a state's energy lies from that of the exact minimiser, and which cells cause it."""

    error: float
    round_off: float
    """The part of `error` that no mesh can remove."""
    indicators: np.ndarray
    """Shares of the error, as [cell of this rank, axis along which the mesh is too coarse]."""
    lower_state: State | None
    """A state of lower energy in the richer space, at a place from which the mesh keeps it."""
    by_descent: float
    """The part of `error` that steps in the richer space showed."""


def richer_degree(mesh: Mesh, degree: int, equation: Equation) -> int:
    """The degree of the space in which the error of that `degree` is estimated."""
    # Two more degrees catch errors of either parity, but in 3D would cost much off a tensor grid.
    extra = 2 if mesh.dimension < 3 or is_tensor(mesh, degree, equation) else 1
    return max(_LOWEST_RICHER_DEGREE, degree + extra)


def estimate_error(energy: Energy, point: Point, truer_mesh: Mesh, target: Target) -> Estimate:
    """The estimated error of the energy of a minimum, or of any stationary state.

    `truer_mesh` has the cells of the space's mesh, but follows a curved wall more closely.
    """
    heartbeat.beat("error estimate")
    space = energy.space
    equation = energy.equation
    state = replace(space.state(point.u), mesh=truer_mesh)
    round_off = _RELATIVE_ROUND_OFF * (abs(point.energy) + point.depth)
    degree = richer_degree(truer_mesh, space.degree, equation)
    with space_for_steps(truer_mesh, degree, equation, space.exact, space.is_real) as richer_space:
        richer = Energy(equation, richer_space)
        start = richer.point(richer_space.receive(state))
        hessian = ShiftedHessian(richer, Workload.FEW_STEPS)
        is_minimum = target is Target.MINIMUM
        go_on = _minimise_nearby if is_minimum else _converge_nearby
        descent = go_on(richer, start, hessian, round_off)
        end = descent.point
        remaining_fall = descent.remaining_fall
        # Better quadrature and a truer wall change the energy of the same state, by either sign.
        error = abs(point.energy - start.energy) + abs(start.energy - end.energy)
        by_descent = SAFETY * (abs(start.energy - end.energy) + remaining_fall)
        correction = end.u - start.u

        wells = empty_wells(richer, richer_space.state(end.u), end.multipliers)
        if not is_minimum:
            # An excited state may well leave a well empty.
            wells = replace(wells, values=np.zeros_like(wells.values))
        # The energy has a factor ½ that the potential has not.
        hidden_gains = unresolved_depths(wells) / 2
        lower = None
        # Wells are tried only once the mesh resolves them all. Until then they count as errors.
        if not anywhere(truer_mesh.comm, hidden_gains) and anywhere(truer_mesh.comm, wells.values):
            other = _minimise_with_wells_filled(richer, end, wells, hessian, error, round_off)
            if other.point.energy < end.energy - error - round_off:
                error = error + end.energy - other.point.energy
                remaining_fall = other.remaining_fall
                lower = other.point.u

        if is_minimum and lower is None and (pull := hidden_pull(energy, point)):
            if pull.gain > error:
                shifted = state.at(truer_mesh.wrapped(richer_space.points - pull.offset))
                lower = richer_space.from_values(shifted)
            error += pull.gain

        lower_state = None
        if lower is not None:
            lower_state = richer_space.state(lower)
            correction = lower - _through_space(lower_state, space, richer_space)
        steepness = steepness_by_cell(richer_space.state(correction))
        by_field = [missed_by_quadrature(richer, name, state) for name in richer.fields]
    whole, indicators = _added_up(
        truer_mesh.comm, error + remaining_fall, steepness, np.sum(by_field, axis=0), hidden_gains
    )
    return Estimate(float(whole + round_off), round_off, indicators, lower_state, by_descent)


def _minimise_nearby(
    energy: Energy, start: Point, hessian: ShiftedHessian, round_off: float
) -> ShortDescent:
    """Descend from `start` until the steps add little to its fall. This updates the `hessian`."""
    hessian.update(start, _MARGIN * start.depth)

    def negligible(reached: float) -> float:
        return _NEGLIGIBLE * (start.energy - reached) + round_off

    if energy.space.takes_single:
        steps = lbfgs_steps(energy, start, hessian.solver.precondition)
    else:
        steps = cg_steps(energy, start, hessian)
    descent = descend(steps, start, negligible)
    # The method's memory is needed for the evaluation in full.
    del steps
    return _in_full(energy, descent)


def _in_full(energy: Energy, descent: ShortDescent) -> ShortDescent:
    return replace(descent, point=energy.in_full(descent.point))


def _converge_nearby(
    energy: Energy, start: Point, hessian: ShiftedHessian, round_off: float
) -> ShortDescent:
    """Take Newton steps from `start` until they change the energy little more.

    Changes of opposite sign may cancel. Their excess over the net change counts as still to come.
    """
    point, changes = start, []
    steps = stationary_steps(StationaryNewton(energy, hessian, energy.round_off(start)), start)
    for reached, _ in islice(steps, _MOST_NEWTON_STEPS):
        changes.append(abs(reached.energy - point.energy))
        point = reached
        if len(changes) > 1 and changes[-1] <= _NEGLIGIBLE * sum(changes) + round_off:
            break
    return ShortDescent(point, max(sum(changes) - abs(point.energy - start.energy), 0))


def _minimise_with_wells_filled(
    energy: Energy,
    minimum: Point,
    wells: State,
    hessian: ShiftedHessian,
    error: float,
    round_off: float,
) -> ShortDescent:
    """Descend from a `minimum` with half its atoms moved to the `wells` that it leaves empty.

    The descent ends when its steps gain little beside the known `error` of the minimum.
    """
    in_wells = energy.space.receive(wells)
    norm = np.sqrt(energy.space.dot(energy.manifold.mass(in_wells), in_wells))
    start = energy.point(minimum.u + in_wells / norm)
    negligible = _NEGLIGIBLE / 2 * error + round_off
    steps = settling_steps(energy, start, hessian)
    return _in_full(energy, descend(steps, start, lambda _: negligible))


def _through_space(state: State, space: Space, richer_space: Space) -> np.ndarray:
    """What a state of the `richer_space` keeps if it is interpolated into `space` and back."""
    coarsened = space.state(space.receive(replace(state, mesh=space.mesh)))
    return richer_space.receive(replace(coarsened, mesh=state.mesh))


def steepness_by_cell(state: State) -> np.ndarray:
    """∫ |∂u/∂xₖ|² over each of this rank's cells, as [cell, axis k]."""
    rule = Quadrature(state.mesh, 2 * state.degree)
    integrals = []
    for batch in rule.batches:
        # As [axis, component, cell, point].
        squares = state.squared_slopes_on_cells(rule.reference, batch)
        integrals.append(np.vecdot(squares, rule.weights(batch)).sum(axis=1).T)
    return np.concatenate(integrals)


def _added_up(
    comm: MPI.Comm,
    of_elements: float,
    steepness: np.ndarray,
    missed: np.ndarray,
    hidden_gains: np.ndarray,
) -> tuple[float, np.ndarray]:
    """The whole error with its safety factor, and its shares as [cell, axis], from three sources.

    The error `of_elements` is shared out by the correction's `steepness`. What the quadrature
    `missed`, and the `hidden_gains` in unresolved wells, are by cell, and count for all axes alike.
    """
    # Errors of integration add up where they are alike, and in squares elsewhere.
    of_quadrature = abs(total(comm, missed.sum())) + np.sqrt(total(comm, missed @ missed))
    # The atoms can move to one well or another, but not to all.
    of_wells = largest(comm, hidden_gains)
    isotropic = _shared_out(comm, of_quadrature, np.abs(missed))
    isotropic += _shared_out(comm, of_wells, hidden_gains)
    axes = steepness.shape[1]
    shares = _shared_out(comm, of_elements, steepness) + isotropic[:, None] / axes
    return SAFETY * (of_elements + of_quadrature) + of_wells, SAFETY * shares


def _shared_out(comm: MPI.Comm, amount: float, weights: np.ndarray) -> np.ndarray:
    """This rank's shares of an amount, in proportion to the weights of all ranks."""
    all_weights = total(comm, weights.sum())
    if all_weights == 0:
        return np.zeros(weights.shape)
    return weights * (amount / all_weights)
