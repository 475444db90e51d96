import signal
from dataclasses import replace

import numpy as np
import pytest
from support.evolutions import initial_value_problem
from support.problems import COMM, bao, box, cubes

import gpfem
from gpfem.dynamics.grid import splitting
from gpfem.dynamics.grid.axis import Axis, Ends
from gpfem.dynamics.grid.splitting import Splitting
from gpfem.dynamics.grid.wave import Grid, Wave
from gpfem.errors import Interrupted
from gpfem.linalg import heartbeat
from gpfem.methods.journal import Hooks
from gpfem.problem.editing import with_keys
from gpfem.problem.evolution import Options
from gpfem.run.destination import Destination
from gpfem.run.evolution import EvolutionJob
from gpfem.run.evolution_setup import from_result

pytestmark = pytest.mark.parallel

MODEL = bao("x^2/2", 1, domain=box(6, 1))
MESH = cubes(8, 4)
QUIET = {"resume": True, "plots": False}
RUNS = {
    "problem": lambda model, folder: gpfem.solve(model, MESH, output=folder, **QUIET),
    "sweep": lambda model, folder: gpfem.sweep(
        model, MESH, vary="model.quintic", values=[1], output=folder, **QUIET
    ),
    "evolution": lambda model, folder: gpfem.evolve(
        gpfem.solve(model, MESH), 0.01, every=1, output=folder, **QUIET
    ),
}


def stop(source, folder, is_time, changes, **asked):
    """Evolve into the folder, and signal once `is_time` holds of the attempt and the time."""

    def edit(tables, in_use):
        return with_keys(tables, changes, in_use)

    setup = from_result(source._problem, source._stored, edit, Options(**asked))
    job = EvolutionJob(setup, Destination(folder, plots=False))

    def received():
        is_due = job._pair and is_time(job._attempt.number, job._pair.record.time)
        return signal.SIGTERM if is_due else 0

    with pytest.raises(Interrupted):
        job.run(Hooks(signal=received))
    return gpfem.load(folder)


@pytest.mark.parametrize("subject", RUNS)
def test_a_changed_problem_is_refused_with_the_difference(subject, folder):
    RUNS[subject](MODEL, folder)
    RUNS[subject](MODEL, folder)
    COMM.barrier()
    with pytest.raises(gpfem.InputError, match=f"different {subject}: model.beta: stored 1"):
        RUNS[subject](replace(MODEL, beta=2), folder)


@pytest.mark.parametrize("subject", ["problem", "sweep"])
def test_a_changed_function_is_refused(subject, folder):
    RUNS[subject](replace(MODEL, potential=lambda x: x[0] ** 2), folder)
    with pytest.raises(gpfem.InputError, match=f"different {subject}: the mesh, or the values"):
        RUNS[subject](replace(MODEL, potential=lambda x: x[0] ** 4), folder)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("evolution", "problem", "it holds an evolution"),
        ("problem", "evolution", "evolve.until: stored not given"),
        ("problem", "sweep", "It cannot be resumed"),
        ("sweep", "evolution", "It cannot be resumed"),
    ],
)
def test_another_kind_of_run_is_not_resumed(first, second, message, folder):
    RUNS[first](MODEL, folder)
    with pytest.raises(gpfem.InputError, match=message):
        RUNS[second](MODEL, folder)


@pytest.mark.parametrize("mesh", [None, cubes(8, 6)], ids=["grid", "elements"])
def test_a_resumed_evolution_remembers_when_it_reached_the_wall(mesh, folder):
    source = gpfem.solve(MODEL, mesh)
    asked = {"until": 3, "every": 1, "accuracy": 1e-2, "changes": {"model.potential": 0}}
    stopped = stop(source, folder, lambda attempt, time: time >= 2, **asked)
    resumed = gpfem.evolve(source, **asked, output=folder, **QUIET).summary
    whole = gpfem.evolve(source, **asked).summary
    assert "reaches the wall" in stopped.summary["warnings"][0]
    assert (resumed["warnings"], resumed["steps"]) == (whole["warnings"], whole["steps"])
    assert resumed["seconds"]["total"] > stopped.summary["seconds"]["total"]
    assert gpfem.load(folder)._stored.progress is None


def test_an_evolution_resumes_in_a_later_attempt(folder):
    source = gpfem.solve(MODEL, MESH)
    asked = {"until": 0.2, "every": 0.1, "accuracy": 1e-6, "changes": {"model.beta": 30}}
    stopped = stop(source, folder, lambda attempt, time: attempt == 2 and time > 0, **asked)
    resumed = gpfem.evolve(source, **asked, output=folder, **QUIET).summary
    whole = gpfem.evolve(source, **asked).summary
    assert stopped._stored.progress.attempt.tightening > 1 and resumed["steps"] == whole["steps"]
    radii = [np.ravel(summary["series"]["rms_radii"]) for summary in (resumed, whole)]
    assert radii[0] == pytest.approx(radii[1], abs=1e-9)


def test_a_large_grid_looks_for_a_signal_after_each_part_of_a_step(monkeypatch):
    def looks():
        beats = []
        ivp = initial_value_problem(bao("x^2/2", 1), start="exp(-x^2)")
        grid = Grid((Axis(Ends.OPEN, -8, 0.25, 64),), COMM)
        with heartbeat.listening(beats.append):
            Splitting(ivp).advance(Wave(grid, np.ones((1, *grid.shape), complex)), 0.0, 0.1, 2)
        return len(beats)

    assert looks() == 1
    monkeypatch.setattr(splitting, "_LARGE_GRID", 63)
    assert looks() > 24


def test_a_flight_resumes_with_its_carrier_and_its_loss(folder):
    source = gpfem.solve(bao("x^2/2", 5))
    asked = {"until": 20, "every": 5, "loss": "0.1*n", "observe": {"pairs": "n^2"}}
    asked |= {"imprint": "exp(3*i*x)", "changes": {"model.potential": 0}}
    stopped = stop(source, folder, lambda attempt, time: time > 6, **asked)
    assert stopped._stored.progress.snapshots.record.axes[0]["chirp"] > 0
    resumed = gpfem.evolve(source, **asked, output=folder, **QUIET).summary["series"]
    whole = gpfem.evolve(source, **asked).summary["series"]
    for name in "norm", "centre", "pairs":
        assert np.ravel(resumed[name]) == pytest.approx(np.ravel(whole[name]), abs=1e-7)
    COMM.barrier()
    with pytest.raises(gpfem.InputError, match=r"evolve\.loss: stored"):
        gpfem.evolve(source, **asked | {"loss": "n"}, output=folder, **QUIET)
