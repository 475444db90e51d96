"""The spectrum at a stored state, with error estimates: solve, compare, refine. Collective."""

import gc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from gpfem.adapt.capacity import Capacity
from gpfem.adapt.error_estimate import SAFETY, richer_degree
from gpfem.adapt.layouts import GridLayout, Layout, evenly_refined
from gpfem.adapt.mode_box import BoxErrors, box_errors
from gpfem.adapt.mode_errors import MeshErrors, changes_of_values, mesh_errors
from gpfem.adapt.next_mesh import WIDEST, finer_within_capacity
from gpfem.adapt.rough_modes import rough_modes
from gpfem.adapt.stored_layout import layout_like
from gpfem.analysis.eigenmodes import Eigenmode, find_eigenmodes
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.linalg import heartbeat
from gpfem.meshing.mesh import Mesh
from gpfem.methods.polishing import Polished, polished
from gpfem.problem.spec import FreeSpace, Problem, Target
from gpfem.spaces.choice import space_for_solves
from gpfem.spaces.space import Space
from gpfem.spaces.state import State

WORTH_MENDING = 0.3
"""The box is widened, or the mesh refined, if that alone causes this part of the error allowed."""

# The eigensolver and the state's convergence may each take this part of the accuracy.
_SOLVERS_SHARE = 0.05
# The round-off in an eigenvalue, over the depth and its own size.
_ROUND_OFF = 1e-11
# Until a mode's sensitivity is known, it is taken to be this.
_USUAL_SENSITIVITY = 5.0
# Two degrees may err alike by chance. So their difference counts as at least this part of how far
# the richer one's value has moved since the last mesh.
_FASTEST_FALL = 0.1
# The next mesh aims at this part of the accuracy.
_AIM = 0.3
# A space must have so many unknowns for each mode. With fewer, the highest are all error.
_UNKNOWNS_PER_MODE = 8
# One that has fewer is refined for this part of its error.
_REDUCTION_FOR_COUNT = 1e-4
# Refining ends once so many levels in a row have not halved the largest estimate.
_PATIENCE = 4


class Limit(Enum):
    """What ended the refinement short of the accuracy."""

    CAPACITY = auto()
    BOX = auto()
    """No wider box could be made, or is worth trying."""
    NO_GAIN = auto()
    STATE = auto()
    """The state could not be converged on a finer space."""


@dataclass(frozen=True)
class Solution:
    """The modes on one space."""

    space: Space
    state: State
    energy: float
    depth: float
    modes: list[Eigenmode]
    """Those that were asked for, in the order in which they count."""
    spare_modes: list[Eigenmode]
    solver_errors: np.ndarray
    """By mode, what the eigensolver and the state's own convergence have left."""
    warnings: Sequence[str]
    symmetries: int
    """How many symmetries have their modes left out."""

    @property
    def guesses(self) -> list[Eigenmode]:
        """All the modes that were found, from which a search on another space may set out."""
        return self.modes + self.spare_modes


@dataclass(frozen=True)
class Estimated:
    """A solution with an estimate of each eigenvalue's error, if there is any."""

    solution: Solution
    errors: np.ndarray | None = None
    limit: Limit | None = None
    are_free: np.ndarray | None = None
    """By mode, whether nothing but the box holds it, once that has been widened at need."""


@dataclass(frozen=True)
class _Comparison:
    """A solution, and what the one in the richer space says of it."""

    richer: Solution
    of_mesh: MeshErrors
    of_box: BoxErrors | None

    def errors(self, factor: float) -> np.ndarray:
        """By mode, all errors, with so many times the change from one space to the other."""
        of_box = self.of_box.errors if self.of_box else 0
        return self.of_mesh.total(factor) + self.richer.solver_errors + of_box

    def after(self, earlier: Sequence[Eigenmode]) -> "_Comparison":
        """With changes that allow for how far the richer space's modes are from `earlier` ones."""
        least = _FASTEST_FALL * changes_of_values(earlier, self.richer.modes)
        of_mesh = replace(self.of_mesh, changes=np.maximum(self.of_mesh.changes, least))
        return replace(self, of_mesh=of_mesh)


@dataclass(frozen=True)
class SpectrumSolver:
    """Finds `count` modes of an operator for a problem, on one space after another."""

    problem: Problem
    target: Target
    """What the state is, and must stay on other spaces."""
    exact_quadrature: bool
    """False if the state was found with a reduced quadrature, whose error the estimates cover."""
    operator: str
    count: int
    accuracy: float
    """Times max(1, |value|), the error that `refined` allows. It sets the solvers' tolerances."""
    report: Callable[[int, float], None]
    """Told the unknowns of each richer space, and the largest estimate there."""

    def at(self, energy: Energy, point: Point, guesses: Sequence[Eigenmode] = ()) -> Solution:
        """The modes at a point, as it is."""
        tolerance = _SOLVERS_SHARE * self.accuracy * min(1, point.depth)
        if self.operator == "bogoliubov" and not guesses:
            guesses = rough_modes(energy, point, self.target, self.count, tolerance)
        found = find_eigenmodes(energy, point, self.operator, self.count, tolerance, guesses)
        modes, spare = found.modes[: self.count], found.modes[self.count :]
        errors = [
            mode.solver_error + _ROUND_OFF * (point.depth + abs(mode.value)) for mode in modes
        ]
        state = energy.space.state(point.u)
        return Solution(
            energy.space,
            state,
            point.energy,
            point.depth,
            modes,
            spare,
            np.array(errors),
            found.warnings,
            found.symmetries,
        )

    def converged(self, energy: Energy, start: State, guesses: Sequence[Eigenmode]) -> Polished:
        """The stationary state nearest the start, as closely as modes like the guesses need it."""
        tolerance = _SOLVERS_SHARE * self.accuracy
        sensitivity = max((mode.sensitivity for mode in guesses), default=_USUAL_SENSITIVITY)
        u = energy.space.receive(start)
        return polished(energy, u, tolerance, self.target, tolerance / sensitivity)

    def at_converged(
        self, energy: Energy, state: Polished, guesses: Sequence[Eigenmode]
    ) -> Solution:
        """The modes at such a state, with what its own error adds to theirs."""
        solution = self.at(energy, state.point, guesses)
        sensitivities = np.array([mode.sensitivity for mode in solution.modes])
        sizes = self.allowed(solution.modes) / self.accuracy
        of_state = SAFETY * (state.error * sizes + state.force * sensitivities)
        return replace(solution, solver_errors=solution.solver_errors + of_state)

    def estimated(self, solution: Solution) -> Estimated:
        """The solution with the estimates of its own errors."""
        comparison = self._compared(solution, layout_like(self.problem, solution.state))
        if comparison is None:
            return Estimated(solution, limit=Limit.STATE)
        return Estimated(solution, comparison.errors(SAFETY) + solution.solver_errors)

    def refined(self, stored: State) -> Estimated | None:
        """The modes on a space that meets the accuracy, or the best that can be had.

        None if the state does not converge even on the first pair of spaces.
        """
        layout, state = layout_like(self.problem, stored), stored
        capacity = Capacity(self.problem, stored.mesh.comm)
        while capacity.unknowns(layout) < _UNKNOWNS_PER_MODE * self.count:
            layout = evenly_refined(layout, _REDUCTION_FOR_COUNT)
        best, excesses = None, []
        guesses: list[Eigenmode] = []
        while True:
            solution = self._solved_on(layout.mesh, layout.degree, state, guesses)
            comparison = None if solution is None else self._compared(solution, layout)
            if comparison is None:
                return best and replace(best, limit=Limit.STATE)
            if guesses:
                comparison = comparison.after(guesses[: self.count])
            # The richer space's values are kept. At worst they have twice the change left to go.
            errors, of_box = comparison.errors(SAFETY - 1), comparison.of_box
            are_free = None if of_box is None else of_box.are_free
            best = Estimated(comparison.richer, errors, are_free=are_free)
            allowed = self.allowed(best.solution.modes)
            excesses.append((errors / allowed).max())
            if excesses[-1] <= 1:
                return best
            finer = self._next_layout(layout, comparison, allowed, capacity, stored.mesh.bounds)
            if isinstance(finer, Limit):
                return replace(best, limit=finer)
            is_wider = not np.allclose(finer.mesh.bounds, layout.mesh.bounds)
            if is_wider:
                excesses.clear()
            elif len(excesses) > _PATIENCE and excesses[-1] > excesses[-1 - _PATIENCE] / 2:
                return replace(best, limit=Limit.NO_GAIN)
            # A search from the old modes would miss new ones, in a wider box or a narrow well.
            may_gain_modes = is_wider or comparison.of_mesh.of_wells.any()
            guesses = [] if may_gain_modes else best.solution.guesses
            layout, state = finer, best.solution.state

    def allowed(self, modes: Sequence[Eigenmode]) -> np.ndarray:
        """By mode, the error that meets the accuracy."""
        return self.accuracy * np.maximum(1, np.abs([mode.value for mode in modes]))

    def _solved_on(
        self, mesh: Mesh, degree: int, start: State, guesses: Sequence[Eigenmode]
    ) -> Solution | None:
        """The modes on a new space, which lasts only for its functions."""
        with self.new_space(mesh, degree) as space:
            return self._polished_and_solved(Energy(self.problem.equation, space), start, guesses)

    def new_space(self, mesh: Mesh, degree: int) -> Space:
        """The space that suits the solvers. The caller destroys it."""
        # The last space's DOLFINx objects hold memory and communicators until they are collected.
        gc.collect()
        heartbeat.beat("mesh")
        return space_for_solves(mesh, degree, self.problem.equation, self.exact_quadrature)

    def _polished_and_solved(
        self, energy: Energy, start: State, guesses: Sequence[Eigenmode]
    ) -> Solution | None:
        """The modes at the stationary state nearest the start; None if that does not converge."""
        state = self.converged(energy, start, guesses)
        return None if state.residual is not None else self.at_converged(energy, state, guesses)

    def _compared(self, solution: Solution, layout: Layout) -> _Comparison | None:
        """Solve in the layout's richer space; None if the state does not converge there."""
        equation, mesh, start = self.problem.equation, layout.truer_mesh, solution.state
        degree = richer_degree(mesh, layout.degree, equation)
        with self.new_space(mesh, degree) as space:
            energy = Energy(equation, space)
            richer = self._polished_and_solved(energy, start, solution.guesses)
            if richer is None:
                return None
            of_mesh = mesh_errors(
                solution.modes,
                richer.modes,
                richer.spare_modes,
                energy,
                richer.state,
                layout.degree,
            )
        of_box = None
        if isinstance(self.problem.domain, FreeSpace):
            of_box = box_errors(equation, richer.modes, self.allowed(richer.modes), richer.depth)
        comparison = _Comparison(richer, of_mesh, of_box)
        self.report(space.unknowns, float(comparison.errors(SAFETY).max()))
        return comparison

    def _next_layout(
        self,
        layout: Layout,
        comparison: _Comparison,
        allowed: np.ndarray,
        capacity: Capacity,
        first_box: np.ndarray,
    ) -> Layout | Limit:
        """A finer or wider layout, or why there is none that would help."""
        of_mesh, of_box = comparison.of_mesh, comparison.of_box
        box, of_wall = None, np.zeros(self.count)
        if of_box is not None and np.any(of_box.errors > WORTH_MENDING * allowed):
            widening = np.ptp(layout.mesh.bounds, axis=1) / np.ptp(first_box, axis=1)
            if isinstance(layout, GridLayout) and widening.max() < WIDEST[len(widening)]:
                box = of_box.box
            of_wall = of_box.errors
        # No mesh need be much better than the box, while that is still to grow or never can.
        goals = np.maximum(allowed, WORTH_MENDING * of_wall)
        excesses = of_mesh.total(SAFETY) / goals
        needs_finer = excesses.max() > (1 if of_wall.any() else WORTH_MENDING)
        if box is None and not needs_finer:
            return Limit.BOX if of_wall.any() else Limit.NO_GAIN
        indicators = np.tensordot(excesses, of_mesh.shares, axes=1)
        fields = self.problem.equation.fields.values()

        def widened(finer: GridLayout) -> GridLayout:
            return finer if box is None else finer.covering(box, fields)

        reduction = _AIM / excesses.max() if needs_finer else 1.0
        finer = finer_within_capacity(capacity, layout, indicators, reduction, widened)
        return Limit.CAPACITY if finer is None else finer
