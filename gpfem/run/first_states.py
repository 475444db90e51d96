"""The states that the first level begins with: the user's start, or the best minima of a search."""

from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np

from gpfem.adapt.first_mesh import Planner
from gpfem.adapt.layouts import Layout, whole_mesh
from gpfem.analysis.vortices.census import is_empty
from gpfem.energy.energy import Energy
from gpfem.energy.traits import attracts
from gpfem.methods.journal import Journal, Monitor, Stage
from gpfem.methods.stage_names import (
    NEIGHBOUR,
    USERS_START,
    CandidateStage,
    FoundStage,
    GridStage,
    LevelStage,
    OldFoundStage,
    StageName,
    StartId,
)
from gpfem.methods.stages import Stages, Start
from gpfem.methods.tolerances import Tolerances
from gpfem.problem.constraints import Constraints
from gpfem.problem.spec import FreeSpace, Problem
from gpfem.run.inputs import Inputs, continues_a_state
from gpfem.search.candidates import Candidate
from gpfem.search.checked_minimum import settling_method
from gpfem.search.collocation import fit_grid
from gpfem.search.multistart import Found, Multistart, SearchPlan, final_energies, resolution
from gpfem.search.proposals import Proposals
from gpfem.search.real_states import space_for_starts
from gpfem.search.rounds import ON_A_GRID, ON_ELEMENTS, ON_REAL_ELEMENTS, Schedule
from gpfem.search.start_pool import StartPool
from gpfem.spaces.choice import is_tensor, space_for_solves, space_for_steps
from gpfem.spaces.space import Space, has_one_sign
from gpfem.spaces.state import State
from gpfem.spaces.tensor.sine_grid import SineGrid

# Above this many unknowns the ranks share the search's elements rather than its starts, since each
# would hold a factorisation of its own.
_LARGEST_PRIVATE_SPACE = 120_000
# A fixed mesh serves for the search itself, unless the coarse one has less than this part of it.
_WORTH_A_COARSE_SPACE = 0.6
# The accuracy that the search aims at when the mesh is fixed, and so the user has named none.
_USUAL_ACCURACY = 1e-5
# A start's droplets may first merge, and take about so many steps to form again.
_DROPLET_STEPS = 100
# A state that a mesh is fitted to must be truer than that mesh: so many nodes for each grid point.
_NODES_FOR_FITTING = 2.1
# An empty component is seeded with this part of the others. The constraints then set its size.
_SEED_AMPLITUDE = 0.1


def first_states(
    planner: Planner, first: Layout, proposals: Proposals, inputs: Inputs, monitor: Monitor
) -> list[Candidate]:
    """The candidates for the `first` level, the most promising first. Collective.

    They are the minima of a search, which is run unless the journal has them. If no search is
    needed, there is only the start itself.
    """
    journal = monitor.journal
    plan = _plan_search(planner.problem, proposals, inputs)
    if not _needs_search(planner.problem, plan, proposals, inputs):
        return [Candidate(next(iter(plan.given.values())))]
    found = _stored_minima(journal)
    if not found:
        found = _Search(planner, proposals, monitor).run(plan, first)
        _store_minima(journal, found)
    ends = np.array(final_energies(journal))
    if len(ends) == 1 and inputs.neighbour is None:
        # A lone start has reached the result whatever becomes of it, and need not be followed.
        return [Candidate(state, energy) for state, energy in found]
    candidates = []
    for state, energy in found:
        has_reached_it = abs(ends - energy) < resolution(planner.cloud)
        candidates.append(Candidate(state, energy, reached_by=int(has_reached_it.sum())))
    return candidates


def _plan_search(problem: Problem, proposals: Proposals, inputs: Inputs) -> SearchPlan:
    """The starts that the user and a sweep have given, and how many to add to them."""
    initial = inputs.initial or problem.solver.initial
    start = proposals.named(initial) if isinstance(initial, str) else initial
    assert callable(start) or isinstance(start, State)
    given: dict[StartId, Start] = {}
    if inputs.fresh_starts:
        given[USERS_START] = start
    if inputs.neighbour is not None:
        given[NEIGHBOUR] = inputs.neighbour
    for name, state in given.items():
        if isinstance(state, State):
            given[name] = _fit_for_constraints(state, problem.equation.constraints)
    symmetric = set(given)
    if initial == "auto":
        # gpfem's own lattice is shaken, so that no symmetry holds it.
        symmetric.discard(USERS_START)
    return SearchPlan(given, symmetric, _further_starts(problem, proposals, inputs))


def _fit_for_constraints(state: State, constraints: Constraints) -> State:
    """A result of another magnetisation, with atoms in its empty components if it needs some."""
    if constraints.imbalance is None:
        return state
    is_filled = np.array([not is_empty(state, j) for j in range(len(state.values))])
    if constraints.can_be_met(is_filled):
        return state
    seeds = _SEED_AMPLITUDE * np.outer(~is_filled, state.amplitudes)
    return replace(state, values=state.values + seeds)


def _further_starts(problem: Problem, proposals: Proposals, inputs: Inputs) -> int | None:
    """How many starts to try after the user's, or None to let the search decide."""
    if not inputs.fresh_starts:
        return 0
    if problem.solver.starts is not None:
        return problem.solver.starts - 1
    if continues_a_state(problem, inputs) or not proposals.needs_search:
        return 0
    return None


def _needs_search(problem: Problem, plan: SearchPlan, proposals: Proposals, inputs: Inputs) -> bool:
    """Whether to descend on a cheap space first, which may pay even for a single start."""
    if problem.solver.method != "auto":
        return False
    if plan.further_starts != 0:
        return True
    if continues_a_state(problem, inputs) and inputs.neighbour is None:
        return False
    if proposals.droplets and USERS_START in plan.symmetric:
        # The user's droplets would melt on a first mesh that is planned for the smooth cloud.
        return True
    at_rest = not problem.equation.has_gauge_field
    # At rest no vortex has far to go, and a first level that gpfem chose is coarse enough itself.
    easy = at_rest and (problem.discretization.accuracy is not None or problem.dimension == 1)
    return not easy


def _store_minima(journal: Journal, found: list[Found]) -> None:
    """Put the search's minima in the journal. The lowest goes last, for a checkpoint to show it."""
    for number in range(len(found), 0, -1):
        state, energy = found[number - 1]
        journal.put(FoundStage(number), Stage(energy, 0, state))


def _stored_minima(journal: Journal) -> list[Found]:
    """The search's minima, lowest first, if the run that is being resumed got so far."""
    names = sorted(journal.names(FoundStage), key=attrgetter("number"))
    if names:
        return [Found(journal.state(name), journal[name].energy) for name in names]
    # Earlier releases did not keep the minima's energies. Only that of the lowest can be told.
    lowest = min(final_energies(journal), default=np.inf)
    return [
        Found(journal.state(name), lowest if place == 0 else np.inf)
        for place, name in enumerate(_minima_of_earlier_release(journal))
    ]


def _minima_of_earlier_release(journal: Journal) -> list[StageName]:
    """The stages in which an earlier release has left the search's minima, lowest first."""
    stored = journal.names(OldFoundStage)
    if stored:
        return sorted(stored, key=attrgetter("number"))
    # Format 1 has them only as the states of its first level.
    candidates = [name for name in journal.names(CandidateStage) if name.level == 1]
    if candidates:
        return sorted(candidates, key=attrgetter("number"))
    if LevelStage(1) in journal:
        return [LevelStage(1)]
    return []


def _on_smooth_elements(energy: Energy, state: State) -> State:
    """A grid's state on elements. A real one loses the signs that parts far apart have taken."""
    grid = energy.space
    assert isinstance(grid, SineGrid)
    u = grid.receive(state)
    if grid.is_real and not has_one_sign(grid.comm, grid.values(u)):
        u = np.abs(u)
    if attracts(energy.equation):
        return grid.smooth_state(u, _NODES_FOR_FITTING)
    return grid.smooth_state(u)


@dataclass(frozen=True)
class _Search:
    """Chooses the space for a search, and runs it there. Collective."""

    planner: Planner
    proposals: Proposals
    monitor: Monitor

    def run(self, plan: SearchPlan, first: Layout) -> list[Found]:
        """The best few minima, lowest first. `first` is the first level's mesh and degree."""
        problem = self.planner.problem
        coarse = self.planner.coarse()
        is_fixed = problem.discretization.accuracy is None
        if is_fixed and coarse.unknowns > _WORTH_A_COARSE_SPACE * first.unknowns:
            # A coarse mesh has minima of its own, which no other space would rank rightly.
            return self._on_elements(plan, first)
        if problem.dimension > 1:
            found = self._on_a_grid(plan)
            if found is not None:
                return found
        return self._on_elements(plan, first if coarse.unknowns > first.unknowns else coarse)

    def _on_a_grid(self, plan: SearchPlan) -> list[Found] | None:
        """Search on a collocation grid, or give None if none will do."""
        fitted = self._fit_grid(plan)
        if fitted is None:
            return None
        energy, plan = fitted
        with energy.space:
            return [
                Found(_on_smooth_elements(energy, found.state), found.energy)
                for found in self._multistart(plan, energy, ON_A_GRID)
            ]

    def _fit_grid(self, plan: SearchPlan) -> tuple[Energy, SearchPlan] | None:
        """The energy on a grid, and the plan with any start that was relaxed in fitting it.

        The grid resolves the plan's first start, or a pilot if other starts will have droplets.
        """
        planner, equation = self.planner, self.planner.problem.equation
        bounds = planner.bounds
        if isinstance(planner.problem.domain, FreeSpace) and attracts(equation):
            bounds = np.full_like(bounds, [-np.inf, np.inf])
        starts, leader = list(plan.given.values()), next(iter(plan.given))
        steps, width, replaces_leader = ON_A_GRID.first_screening_steps, None, True
        if droplets := self.proposals.droplets:
            steps, width = _DROPLET_STEPS, droplets.widest
            if plan.further_starts != 0:
                starts.insert(0, droplets.pilot)
                # At rest, gpfem's own first start is that droplet.
                replaces_leader = leader not in plan.symmetric and not equation.rotates
        relax = partial(self._relax_briefly, steps=steps)
        comm, periodic = self.monitor.comm, planner.problem.periodic
        fitted = fit_grid(
            equation, planner.cloud, bounds, planner.inside, starts, relax, comm, periodic, width
        )
        if fitted is None:
            return None
        energy, relaxed = fitted
        if replaces_leader:
            plan = replace(plan, given={**plan.given, leader: relaxed})
        return energy, plan

    def _on_elements(self, plan: SearchPlan, layout: Layout) -> list[Found]:
        """Search on finite elements. If they are few, each rank has them all and its own starts."""
        equation = self.planner.problem.equation
        is_small = self.planner.capacity.unknowns(layout) <= _LARGEST_PRIVATE_SPACE
        if is_small or layout.mesh.count < self.monitor.comm.size:
            mesh = whole_mesh(layout)
        else:
            mesh = layout.mesh

        def make_space(is_real: bool) -> Space:
            if is_real and is_tensor(mesh, layout.degree, equation):
                return space_for_steps(mesh, layout.degree, equation, may_be_real=True)
            # Vortices have soft modes, for which a factorisation pays if there is room for one.
            return space_for_solves(mesh, layout.degree, equation)

        with space_for_starts(make_space, equation, plan.given.values()) as space:
            schedule = ON_REAL_ELEMENTS if space.is_real else ON_ELEMENTS
            return self._multistart(plan, Energy(equation, space), schedule)

    def _multistart(self, plan: SearchPlan, energy: Energy, schedule: Schedule) -> list[Found]:
        """The best few minima of this energy, lowest first."""
        problem = self.planner.problem
        accuracy = problem.discretization.accuracy
        if accuracy is None:
            accuracy = _USUAL_ACCURACY
        pool = StartPool(energy, problem.solver, self.monitor)
        return Multistart(plan, self.proposals, pool, schedule, accuracy).run()

    def _relax_briefly(self, energy: Energy, name: GridStage, start: Start, steps: int) -> State:
        """The start after so many steps on a grid, enough to show its shortest waves."""
        settings = self.planner.problem.solver
        pool = StartPool(energy, settings, self.monitor)
        start = pool.interpolated(start)

        def task(stages: Stages, name: StageName) -> None:
            point = stages.begin(name, start)
            tolerance = Tolerances(settings.tolerance).residual(energy, point)
            stages.run(name, point, settling_method(stages), tolerance, steps)

        pool.run({name: task})
        return pool.state(name)
