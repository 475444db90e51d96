import json
import signal
import subprocess
import time

import numpy as np
import pytest
import scipy.io
from support.commands import answer, command, gpfem, send

PROBLEM = '[model]\nconvention = "bao"\npotential = "(x^2 + 1.3*y^2)/2"\nbeta = 40\nomega = 0.7\n'
STIRRED = [
    "--until",
    "3",
    "--every",
    "0.5",
    "--no-plots",
    "--set",
    "model.potential=r^2/2 + 0.3*x*sin(t)",
]


@pytest.fixture(scope="module")
def ground(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ground")
    (folder / "trap.toml").write_text(PROBLEM)
    return folder, answer("solve", "trap.toml", "--no-plots", cwd=folder)


@pytest.fixture(scope="module")
def unbroken(ground):
    summary = answer("evolve", "trap.gpfem", *STIRRED, cwd=ground[0])
    return summary, samples(ground[0] / "trap-evolution.gpfem")


def samples(folder):
    from gpfem import load

    x = np.linspace(-8, 8, 161)
    return 0.1 * load(folder).sample(x, x)


def saved_time(folder):
    return json.loads((folder / "summary.json").read_text())["time"]


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGKILL, 1), (signal.SIGTERM, 2)])
def test_a_killed_evolution_resumes_on_other_ranks(ground, unbroken, tmp_path, number, ranks):
    flags = ["evolve", ground[0] / "trap.gpfem", *STIRRED, "-o", tmp_path]
    arguments = command(*flags, "--set", "output.checkpoint_seconds=0.2", ranks=ranks)
    process = subprocess.Popen(arguments, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while not (tmp_path / "frames/frame-00002.vtu").exists() or saved_time(tmp_path) == 0:
        assert process.poll() is None
        time.sleep(0.01)
    send(process, number)
    assert process.wait(60) == (-number if number == signal.SIGKILL else 128 + number)
    stopped = json.loads((tmp_path / "summary.json").read_text())
    assert stopped["stop_reason"] == "interrupted" and 0 < stopped["time"] < 3

    resumed = answer(*flags, "--resume", ranks=3 - ranks)
    assert resumed["series"]["time"] == unbroken[0]["series"]["time"]
    assert resumed["series"]["energy"][:1] == stopped["series"]["energy"][:1]
    assert np.linalg.norm(samples(tmp_path) - unbroken[1]) < 1e-4
    assert gpfem("plot", tmp_path).returncode == 0 and (tmp_path / "density.gif").exists()


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_exported_state_comes_back(ground, tmp_path, ranks):
    folder, summary = ground
    for name in "psi.npz", "psi.mat":
        run = gpfem(
            "export", folder / "trap.gpfem", "--points", "61,50", "-o", tmp_path / name, ranks=ranks
        )
        assert run.returncode == 0
    arrays = np.load(tmp_path / "psi.npz")
    assert arrays["psi"].shape == (61, 50)
    assert np.array_equal(scipy.io.loadmat(tmp_path / "psi.mat")["psi"], arrays["psi"])
    bounds = [arrays[axis][[0, -1]].tolist() for axis in "xy"]
    assert bounds == summary["space"]["bounds"]

    np.save(tmp_path / "psi.npy", arrays["psi"])
    source = [f"file = 'psi.npy', bounds = {bounds}", "file = 'psi.npz'"][ranks - 1]
    initial = f"solver.initial={{{source}}}"
    again = answer(
        "solve", folder / "trap.toml", "--set", initial, "--no-plots", cwd=tmp_path, ranks=ranks
    )
    assert again["energy"] == pytest.approx(summary["energy"], abs=1e-6)
    positions = np.array(again["vortices"]["positions"])
    assert len(positions) and positions == pytest.approx(
        np.array(summary["vortices"]["positions"]), abs=1e-2
    )


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.ones(9), "needs a 2D array"),
        (np.ones((5, 5, 5)), "extra first axis"),
        (np.diag([1, np.nan]), r"index [1, 1] is not finite"),
    ],
)
def test_bad_samples_exit_2_with_the_cause(ground, tmp_path, array, cause):
    np.save(tmp_path / "psi.npy", array)
    initial = "solver.initial={file = 'psi.npy', bounds = [[-4, 4], [-4, 4]]}"
    run = gpfem("solve", ground[0] / "trap.toml", "--set", initial, cwd=tmp_path)
    assert run.returncode == 2 and cause in run.stderr


@pytest.mark.parametrize(
    ("points", "name", "cause"),
    [
        ("9,9,9", "a.npz", "one for each of 2 axes"),
        ("9", "a.txt", ".npz or .mat"),
        ("9", "mine.npz", "--force"),
    ],
)
def test_a_bad_export_exits_2_and_loses_nothing(ground, tmp_path, points, name, cause):
    (tmp_path / "mine.npz").write_text("mine")
    run = gpfem("export", ground[0] / "trap.gpfem", "--points", points, "-o", tmp_path / name)
    assert run.returncode == 2 and cause in run.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_problem_evolves_with_every_flag(tmp_path):
    (tmp_path / "pair.toml").write_text(
        '[model]\nconvention = "bao"\npotential = "x^2/2"\nbeta = [[1, 0], [0, 1]]\n'
    )
    flags = ["--start", "exp(-x^2/2)", "--start", "0", "--set", "model.rabi=2*t", "--loss", "0.5"]
    flags += ["--damping", "1e-6", "--observe", "second=n2", "--observe", "all = n", "--no-plots"]
    answer("evolve", "pair.toml", "--until", 1, "--every", 1, *flags, cwd=tmp_path)
    table = np.genfromtxt(tmp_path / "pair-evolution.gpfem/series.csv", delimiter=",", names=True)
    assert table["norm"] == pytest.approx([1, np.exp(-0.5)]) and table["all"] == pytest.approx(1)
    assert table["second"] == pytest.approx(table["fractions_2"])
    assert table["second"][1] == pytest.approx(np.sin(0.5) ** 2, abs=0.01)
    assert table["components_2_rms_radii_x"][0] == 0 < table["components_2_rms_radii_x"][1]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--damping", "-1"], "cannot be negative"), (["--observe", "x^2*n"], "NAME=FORMULA")],
)
def test_a_bad_flag_exits_2_before_any_folder_is_made(ground, tmp_path, flags, cause):
    run = gpfem("evolve", ground[0] / "trap.gpfem", "--until", 1, *flags, cwd=tmp_path)
    assert run.returncode == 2 and cause in run.stderr and not any(tmp_path.iterdir())
