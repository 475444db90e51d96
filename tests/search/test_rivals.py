"""Which rivals of the lowest minimum the search keeps, and the grid that it ranks droplets on."""

import numpy as np
import pytest
from support.problems import accuracy, bao, box, cubes

import gpfem
from gpfem.energy.clouds.expected import cloud_in_free_space
from gpfem.methods.journal import Journal, Record, Stage
from gpfem.methods.stage_names import Phase, StartId
from gpfem.problem.build import problem_or_mesh_file
from gpfem.search.proposals import Proposals
from gpfem.search.rounds import DescentTask

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("steps", "fall", "gives_up"),
    [(100, 1e-3, True), (100, 5e-3, False), (70, 1e-3, False)],
    ids=["too slow", "fast enough", "too early to tell"],
)
def test_a_rival_gives_up_only_if_it_has_had_time_and_cannot_win(steps, fall, gives_up):
    name = StartId(2).stage(Phase.POLISHING)
    rows = [Record(k, 1 - fall * k, 0, 0, 1, 10, 0, str(name)) for k in range(steps)]
    # An attempt that was interrupted has left its rows too.
    journal = Journal(rows[:40] + rows, {str(name): Stage(rows[-1].energy, steps - 1, None)})
    task = DescentTask(np.ones_like, 3000, least_fall=0, window=20, energy_to_beat=0)
    assert task.gave_up(journal, name) == gives_up


def test_a_start_that_rests_on_a_saddle_is_no_rival(monkeypatch):
    # In 1D no round-off of single precision pushes the even state off its saddle.
    def even_starts(self, count, *_):
        self.count += count
        numbers = range(self.count - count + 2, self.count + 2)
        return dict.fromkeys(numbers, lambda x: np.exp(-(x[:, 0] ** 2) / 4))

    monkeypatch.setattr(Proposals, "next", even_starts)
    model = bao("x^2/2 + 4*exp(-x^2)", -2, 0, box(7, 1))
    even = gpfem.solve(
        model, cubes(20, 6), method="gradient", initial="exp(-x^2/4)", tolerance=1e-4
    )
    result = gpfem.solve(model, cubes(20, 6), initial="exp(-(x - 1.5)^2)", starts=2)
    assert even.summary["stability"]["verdict"] == "saddle"
    assert min(abs(result.history["energy"] - even.energy)) < 1e-4
    assert result.summary["minima"] == [result.energy]


@pytest.mark.long
def test_rivals_from_a_trimmed_grid_are_listed_as_minima():
    model = bao("(x^2 + 1.5*y^2)/2", 60, 0.97)
    minima = gpfem.solve(model, accuracy(1e-5)).summary["minima"]
    # From a search on the whole grid. Solved alone, each rival has the verdict of a minimum.
    assert minima == pytest.approx([2.296648, 2.298139, 2.298527], abs=1e-5)


def proposals_for(**keys):
    equation = problem_or_mesh_file({"model": {"convention": "bao", **keys}}).equation
    return Proposals(equation, cloud_in_free_space(equation, 7), 0)


def test_a_flat_trap_with_weak_attraction_asks_for_no_finer_grid():
    proposals = proposals_for(potential="(x^2 + y^2 + 400*z^2)/2", beta=100, dipolar=105, lhy=5)
    assert proposals.droplets.widest > 0.5 * proposals.cloud.box(0.0)[0, 1] / 4
    assert proposals_for(potential="r^2/2", beta=100, dipolar=105).droplets is None


def test_the_first_start_is_a_droplet_too_slender_to_melt():
    proposals = proposals_for(
        potential="(0.16*x^2 + y^2 + 4*z^2)/2", beta=1000, dipolar=1500, lhy=1100
    )
    line = np.linspace(-4, 4, 161)
    across, along = (abs(proposals.droplets.pilot(np.outer(line, e))) ** 2 for e in np.eye(3)[1:])
    assert line**2 @ across / across.sum() < 0.2 * (line**2 @ along / along.sum())


@pytest.mark.long
def test_the_search_has_the_energy_of_a_droplet_that_its_first_grid_would_squeeze():
    model = bao("(x^2 + 2*y^2 + 4*z^2)/2", 500, dipolar=750, lhy=480)
    result = gpfem.solve(model, accuracy(1e-2), starts=2)
    history = result.history
    on_grid = history["energy"][np.char.startswith(history["stage"].astype(str), "start")]
    assert "grid 2" in history["stage"]
    assert on_grid.min() == pytest.approx(result.energy, abs=5e-4)
