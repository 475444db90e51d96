"""Which rivals of the lowest minimum the search keeps, and the grid that it ranks droplets on."""

import numpy as np
import pytest
from support.problems import accuracy, bao, box, cubes

import gpfem
from gpfem.methods.journal import Journal, Record, Stage
from gpfem.methods.stage_names import Phase, StartId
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
def test_the_search_has_the_energy_of_droplets_that_its_first_grid_would_squeeze():
    model = bao("(x^2 + 9*y^2 + 25*z^2)/2", 1000, dipolar=1550, lhy=1050)
    result = gpfem.solve(model, accuracy(1e-2), starts=3)
    history = result.history
    on_grid = history["energy"][np.char.startswith(history["stage"].astype(str), "start")]
    assert "grid 2" in history["stage"]
    assert on_grid.min() == pytest.approx(result.energy, abs=1e-3)
