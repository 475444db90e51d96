"""The states that the first level begins with: the user's start, or the best minima of a search."""

from functools import partial

import numpy as np

from gpfem.adapt.first_mesh import Planner
from gpfem.adapt.layouts import Layout, whole_mesh
from gpfem.energy.energy import Energy
from gpfem.methods.journal import Journal, Monitor, Stage
from gpfem.methods.stages import Stages, Start
from gpfem.run.inputs import Inputs
from gpfem.search.candidates import Candidate
from gpfem.search.checked_minimum import settling_steps
from gpfem.search.collocation import fit_grid
from gpfem.search.multistart import (
    ON_A_GRID,
    ON_ELEMENTS,
    Found,
    Multistart,
    final_energies,
    resolution,
)
from gpfem.search.proposals import Proposals
from gpfem.search.start_pool import Heats
from gpfem.spaces.choice import space_for_solves
from gpfem.spaces.state import State
from gpfem.spaces.tensor.sine_grid import SineGrid

# Above this many unknowns the ranks share the search's elements rather than its starts.
_LARGEST_PRIVATE_SPACE = 120_000
# A fixed mesh serves for the search itself, unless the coarse one has less than this part of it.
_WORTH_A_COARSE_SPACE = 0.6
# The accuracy that the search aims at when the mesh is fixed.
_USUAL_ACCURACY = 1e-5
# With a number from 1, the stage of the journal that holds a minimum of the search.
_FOUND = "found "


def first_states(
    planner: Planner, first: Layout, proposals: Proposals, inputs: Inputs, monitor: Monitor
) -> list[Candidate]:
    """The most promising first."""
    problem, settings, journal = planner.problem, planner.problem.solver, monitor.journal
    initial = inputs.initial or settings.initial
    start = proposals.named(initial) if isinstance(initial, str) else initial
    assert callable(start) or isinstance(start, State)
    given: dict[str, Start] = {"start 1": start} if inputs.fresh_starts else {}
    if inputs.neighbour is not None:
        given["neighbour"] = inputs.neighbour
    continued = isinstance(start, State) or isinstance(problem.tables["solver"]["initial"], dict)
    at_rest = not problem.equation.rotates
    number = settings.starts or (1 if continued or not proposals.needs_search else None)
    more = 0 if not inputs.fresh_starts else number and number - 1
    # At rest no vortex has far to go, and a first level that gpfem chose is coarse enough itself.
    easy = at_rest and (problem.discretization.accuracy is not None or problem.dimension == 1)
    if settings.method != "auto" or (more == 0 and (easy or (continued and not inputs.neighbour))):
        return [Candidate(next(iter(given.values())))]
    if not (found := _already_found(journal)):
        symmetric = set(given) - ({"start 1"} if initial == "auto" else set())
        found = _search(planner, first, proposals, given, symmetric, more, monitor)
        for number, (state, energy) in reversed(list(enumerate(found, 1))):
            journal.put(f"{_FOUND}{number}", Stage(energy, 0, state))
    ends, same = np.array(final_energies(journal.stages)), resolution(planner.cloud)
    return [
        Candidate(state, energy, reached_by=int(np.sum(abs(ends - energy) < same)))
        for state, energy in found
    ]


def _already_found(journal: Journal) -> list[Found]:
    """The search's minima, lowest first, if the run that is being resumed got so far."""

    def stored(prefix: str) -> list[Found]:
        names = sorted(name for name in journal.stages if name.startswith(prefix))
        stages = [journal.stages[name] for name in names]
        return [(stage.state, stage.energy) for stage in stages if stage.state]

    if found := stored(_FOUND):
        return found
    # Earlier releases kept them under other names, and without their energies in the search.
    found = stored("minimum ") or stored("level 1, candidate ") or stored("level 1")[:1]
    lowest = min(final_energies(journal.stages), default=np.inf)
    return [(state, np.inf if place else lowest) for place, (state, _) in enumerate(found)]


def _search(
    planner: Planner,
    first: Layout,
    proposals: Proposals,
    given: dict[str, Start],
    symmetric: set[str],
    more: int | None,
    monitor: Monitor,
) -> list[Found]:
    problem, (leader, start) = planner.problem, next(iter(given.items()))
    equation, accuracy = problem.equation, problem.discretization.accuracy

    def relax(energy: Energy, name: str, start: Start) -> State:
        heats = Heats(energy, problem.solver, monitor)
        heats.run({name: partial(_first_lap, heats.at_hand(start))})
        return heats.state(name)

    def search(energy: Energy, on_a_grid: bool) -> list[Found]:
        heats, pace = (
            Heats(energy, problem.solver, monitor),
            ON_A_GRID if on_a_grid else ON_ELEMENTS,
        )
        return Multistart(heats, pace, proposals, accuracy or _USUAL_ACCURACY).run(
            given, symmetric, more
        )

    coarse = planner.coarse()
    # A coarse mesh has minima of its own, which no other space would rank rightly.
    is_coarse = accuracy is None and coarse.unknowns > _WORTH_A_COARSE_SPACE * first.unknowns
    if (
        problem.dimension > 1
        and not is_coarse
        and (
            fitted := fit_grid(
                equation,
                planner.cloud,
                planner.bounds,
                planner.inside,
                start,
                relax,
                monitor.comm,
                problem.periodic,
            )
        )
    ):
        energy, given[leader] = fitted
        with energy.space as grid:
            assert isinstance(grid, SineGrid)
            return [
                (grid.smooth_state(grid.receive(state)), reached)
                for state, reached in search(energy, True)
            ]

    if is_coarse or coarse.unknowns > first.unknowns:
        coarse = first
    alone = (
        planner.unknowns(coarse) <= _LARGEST_PRIVATE_SPACE or coarse.mesh.count < monitor.comm.size
    )
    mesh = whole_mesh(coarse) if alone else coarse.mesh
    with space_for_solves(mesh, coarse.degree, equation) as space:
        return search(Energy(equation, space), False)


def _first_lap(start: Start, stages: Stages, name: str) -> None:
    point = stages.begin(name, start)
    stages.run(name, point, settling_steps, stages.tolerance(point), ON_A_GRID.lap)
