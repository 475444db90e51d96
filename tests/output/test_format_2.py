"""Files that ae10944 wrote. Never regenerate them: they stand for those that users hold.

These were made on one rank, in the `bao` convention, and only state.h5 was kept. In them `box` is
[-6, 6], and `cubes` is `Discretization(cells=12, degree=5)`.

mixture
    `solve` of potential ["x^2/2", "x^2"], beta [[9, 3], [3, 5]], masses [1, 2] and fractions
    [0.6, 0.4], in free space.
rabi-function
    `solve` of potential `lambda x: x[0]**2 / 2`, the same beta and rabi 1, with `box` and `cubes`.
evolution-on-grid/source, evolution-on-elements/source
    `solve` of potential "x^2/2" and beta 10: the first in free space, the second with `box` and
    `cubes`.
evolution-on-grid/stopped, evolution-on-elements/stopped
    The evolution `DRIVEN` of that source, whose `Hooks.signal` gave SIGTERM from t = 0.5 on.

The energies and eigenvalues here are those that ae10944 gave, without a break.
"""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.problems import COMM

import gpfem
from gpfem.dynamics.progress import ElementRecord, GridRecord, Trouble
from gpfem.linalg.mpi import on_root
from gpfem.output import state_file

pytestmark = pytest.mark.parallel

DATA = Path(__file__).parent / "data" / "format-2"
DRIVEN = {"until": 1, "every": 0.25, "changes": {"model.potential": "x^2/2 - x*sin(2*t)"}}
LINE = np.linspace(-6, 6, 481)


def test_a_result_opens_whole():
    old = gpfem.load(DATA / "searched")
    assert old.energy == old.history["energy"][-1] == 0.25674978095460954
    assert old.stability() == pytest.approx(old.summary["stability"], abs=1e-6)


@pytest.mark.parametrize("name", ["searched", "in-ranking"])
def test_a_run_resumes_to_what_it_reached_without_a_break(name, folder):
    whole = gpfem.load(DATA / "searched").summary
    old = gpfem.load(on_root(COMM, lambda: shutil.copytree(DATA / name, folder)))
    resumed = gpfem.solve(old._stored.tables, output=folder, resume=True, plots=False).summary
    assert resumed["minima"] == pytest.approx(whole["minima"], abs=1e-9)
    assert resumed["search"] == whole["search"]


@pytest.mark.parametrize(
    ("name", "energy", "hessian", "bogoliubov"),
    [
        (
            "mixture",
            1.442264354774576,
            [1.9517548465, 2.4058777180, 2.5546114333, 2.8031269360],
            [0.8134974966, 1.0000000931, 1.6226028410],
        ),
        (
            "rabi-function",
            0.778526486469007,
            [1.4319750788, 1.9575943130, 2.4618169489, 2.7463703917],
            [0.9999999984, 1.4337868117, 1.8163151256],
        ),
    ],
)
def test_a_mixture_opens_whole_and_survives_saving(name, energy, hessian, bogoliubov, folder):
    old = gpfem.load(DATA / name)
    old.save(folder, plots=False)
    for result in old, gpfem.load(folder):
        assert result.converged and result.summary == old.summary
        assert result.energy == result.history["energy"][-1] == energy
        fractions = [component["fraction"] for component in result.summary["components"]]
        masses = np.trapezoid(abs(result.sample(LINE)) ** 2, LINE)
        assert masses == pytest.approx(fractions, abs=1e-6)
        assert result.stability() == pytest.approx(result.summary["stability"], abs=1e-6)
        assert result.spectrum("hessian", 4).eigenvalues == pytest.approx(hessian, abs=1e-6)
        assert result.spectrum("bogoliubov", 3).eigenvalues == pytest.approx(bogoliubov, abs=1e-6)


@pytest.mark.parametrize("scheme", ["grid", "elements"])
def test_a_stopped_evolution_opens_whole(scheme):
    stopped = gpfem.load(DATA / f"evolution-on-{scheme}" / "stopped")
    assert (stopped.summary["stop_reason"], stopped.summary["time"]) == ("interrupted", 0.5)
    assert stopped.summary["series"]["time"] == [0, 0.25, 0.5]
    assert "progress" not in stopped.summary and stopped._stored.journal.stages == {}
    # The centre moves like a classical particle.
    density = abs(stopped.sample(LINE)) ** 2
    centre = np.trapezoid(LINE * density, LINE) / np.trapezoid(density, LINE)
    assert centre == pytest.approx((2 * np.sin(0.5) - np.sin(1)) / 3, abs=1e-3)


@pytest.mark.parametrize("is_saved_again", [False, True], ids=["as stored", "saved again"])
@pytest.mark.parametrize(
    ("scheme", "energy"), [("grid", 1.9491754256659506), ("elements", 1.9491754289936267)]
)
def test_a_stopped_evolution_resumes_to_what_it_reaches_without_a_break(
    scheme, energy, is_saved_again, folder
):
    data = DATA / f"evolution-on-{scheme}"
    stopped = gpfem.load(data / "stopped")
    if is_saved_again:
        stopped.save(folder, plots=False)
    else:
        on_root(COMM, lambda: shutil.copytree(data / "stopped", folder))
    resumed = gpfem.evolve(data / "source", **DRIVEN, output=folder, resume=True, plots=False)
    whole = gpfem.evolve(data / "source", **DRIVEN)

    distance = np.sqrt(np.trapezoid(abs(resumed.sample(LINE) - whole.sample(LINE)) ** 2, LINE))
    assert resumed.converged and distance < whole.summary["error_estimate"]
    assert resumed.energy == pytest.approx(energy, abs=1e-6)
    assert resumed.summary["warnings"] == []
    series = resumed.summary["series"]
    assert series["time"] == whole.summary["series"]["time"]
    earlier = stopped.summary["series"]
    assert {name: series[name][:3] for name in earlier} == earlier
    # What that release did not record stays unknown.
    assert series["peak_density"][:3] == [None] * 3
    assert np.ravel(series["momentum"][3:]) == pytest.approx(
        np.ravel(whole.summary["series"]["momentum"][3:]), abs=1e-4
    )
    # It did not begin again, or it would have written the first frames too.
    frames = sorted(path.name for path in folder.glob("frames/*.vtu"))
    assert frames == ["frame-00003.vtu", "frame-00004.vtu"]


@pytest.mark.parametrize(
    ("scheme", "own_notes", "own_record"),
    [
        (
            "grid",
            {"spacings": [0.5], "floor": 1e-3, "step": 0.02, "wall": 1e-9},
            GridRecord(roughness=1e-3 / 3, step=0.02, first_mass_at_wall=1e-9, lost_mass=1e-7**2),
        ),
        (
            "elements",
            {"step": 0.02, "wall": 1e-9, "radians": 0.1},
            ElementRecord(base_step=0.02, first_wall_cost=1e-9, first_change_per_node=0.1),
        ),
    ],
)
def test_every_note_of_a_run_finds_its_field(scheme, own_notes, own_record, monkeypatch):
    times = {"at_wall": 0.1, "out_of_room": 0.2, "outgrown": 0.0, "unseen": 0.4}
    notes = {"steps": 9, "missed": 1e-7, "unpolished": 1e-5} | times | own_notes
    upgraded = state_file.upgraded

    def with_these_notes(contents, version):
        old = contents["summary"]["progress"]
        old |= {"attempt": 2, "level": 1, "error": 3e-5, "notes": [old["notes"][0], notes]}
        return upgraded(contents, version)

    monkeypatch.setattr(state_file, "upgraded", with_these_notes)
    progress = gpfem.load(DATA / f"evolution-on-{scheme}" / "stopped")._stored.progress
    assert progress.attempt.number == 2 and progress.attempt.tightening >= 5
    troubles = {
        Trouble.REACHED_WALL: 0.1,
        Trouble.OUT_OF_ROOM: 0.2,
        Trouble.OUTGREW_MESH: 0.0,
        Trouble.UNRESOLVED_POTENTIAL: 0.4,
    }
    assert progress.snapshots.record == replace(
        own_record,
        time=0.5,
        error=3e-5,
        history=[[0.5, 3e-5]],
        steps=9,
        first_residual=1e-5,
        troubles=troubles,
    )
