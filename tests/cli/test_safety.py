import json
import os
import resource
import signal
import subprocess
import time

import pytest
from support.commands import SMALL, answer, command, gpfem, send, settings

SLOW = [*SMALL, *settings(solver_method="gradient", model_omega=0.9), "--no-plots"]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    return answer("solve", *SLOW, cwd=tmp_path_factory.mktemp("whole"))


def running(folder, *flags, ranks=1):
    """A solve that has written its first checkpoint."""
    arguments = command(
        "solve", *flags, "-o", folder, *settings(output_checkpoint_seconds=0), ranks=ranks
    )
    process = subprocess.Popen(
        arguments, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    while not (folder / "history.csv").exists():
        assert process.poll() is None
        time.sleep(0.01)
    return process


@pytest.mark.parametrize(
    ("number", "ranks"),
    [(signal.SIGINT, 1), (signal.SIGTERM, 2), (signal.SIGUSR1, 2), (signal.SIGKILL, 1)],
)
def test_a_signal_loses_nothing(tmp_path, uninterrupted, number, ranks):
    process = running(tmp_path, *SLOW, ranks=ranks)
    send(process, number)
    process.communicate(timeout=60)
    assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
    assert json.loads((tmp_path / "summary.json").read_text())["stop_reason"] == "interrupted"
    first_row = (tmp_path / "history.csv").read_text().splitlines()[1]

    resumed = answer("solve", *SLOW, "-o", tmp_path, "--resume", ranks=3 - ranks)
    assert resumed["energy"] == pytest.approx(uninterrupted["energy"], abs=1e-11)
    assert resumed["iterations"] == pytest.approx(uninterrupted["iterations"], rel=0.05)
    assert (tmp_path / "history.csv").read_text().splitlines()[1] == first_row
    assert not list(tmp_path.glob(".*"))


def test_finished_starts_are_not_run_again(tmp_path):
    flags = [*SMALL, *settings(solver_starts=8), "--no-plots"]
    whole = answer("solve", *flags, "-o", tmp_path / "whole")
    process = running(tmp_path / "cut", *flags)
    process.kill()
    process.communicate()
    resumed = answer("solve", *flags, "-o", tmp_path / "cut", "--resume", ranks=2)
    assert resumed["minima"] == pytest.approx(whole["minima"], abs=1e-9)
    assert resumed["iterations"] == pytest.approx(whole["iterations"], abs=2)


def test_a_result_is_replaced_only_on_request(tmp_path):
    flags = ["solve", *SMALL, "-o", tmp_path, "--no-plots"]
    first = answer(*flags)
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "density.png").write_text("of the old state")

    assert "--force" in gpfem(*flags).stderr
    refused = gpfem(*flags, "--resume", *settings(model_beta=90))
    assert refused.returncode == 2 and "model.beta: stored 100.0, now 90.0" in refused.stderr
    assert gpfem(*flags, "--force", *settings(model_potential="log(x)")).returncode == 2
    assert json.loads((tmp_path / "summary.json").read_text()) == first

    assert answer(*flags, "--force", *settings(model_beta=90))["energy"] < first["energy"]
    assert (tmp_path / "notes.txt").exists() and not (tmp_path / "density.png").exists()


def test_an_unwritable_folder_is_found_before_the_solve(tmp_path):
    (tmp_path / "file").touch()
    run = gpfem("solve", "paper", "-o", tmp_path / "file" / "result", ranks=2)
    assert (
        run.returncode == 2 and "cannot be written" in run.stderr and "iteration" not in run.stderr
    )


def test_a_full_disk_leaves_the_last_checkpoint(tmp_path):
    flags = ["solve", *SLOW, "-o", tmp_path]
    answer(*flags, *settings(solver_max_iterations=3), status=3)
    checkpoint = (tmp_path / "state.h5").read_bytes()

    arguments = command(*flags, "--resume", *settings(output_checkpoint_seconds=0))
    process = subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True)
    # MPI needs large files to start, so the limit comes once the equation has been printed.
    process.stderr.readline()
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (len(checkpoint) // 2,) * 2)
    message = process.stderr.read()
    assert process.wait(timeout=60) == 1 and "writing failed: File too large" in message
    assert answer("spectrum", tmp_path, "--count", 1)["warnings"]
    assert not list(tmp_path.glob(".*"))


def test_jobs_share_a_cold_cache_that_a_killed_compile_has_littered(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    problem = tmp_path / "line.toml"
    problem.write_text(
        '[model]\nconvention="bao"\npotential="x^2/2"\nbeta=0\n[discretization]\ncells=50\n'
    )

    def start(name):
        arguments = command("solve", problem, "-o", tmp_path / name, "--no-plots", "--json")
        return subprocess.Popen(
            arguments, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )

    killed = start("killed")
    while not list(tmp_path.glob("cache/gpfem/*/*/*.c")):
        assert killed.poll() is None
        time.sleep(0.005)
    killed.kill()
    killed.communicate()
    for job in [start("a"), start("b")]:
        assert json.loads(job.communicate(timeout=100)[0])["energy"] == pytest.approx(0.5, abs=1e-4)


ENDLESS = {
    # No tolerance is met, so one linear solve or one eigensolve runs for hours.
    "linear solver": "-gpfem_metric_pc_type none -gpfem_metric_ksp_type richardson "
    "-gpfem_metric_ksp_richardson_scale 1e-9 -gpfem_metric_ksp_max_it 1000000000",
    "eigensolver": "-gpfem_eigen_eps_tol 1e-300 -gpfem_eigen_eps_max_it 1000000000 "
    "-gpfem_eigen_eps_conv_abs -gpfem_eigen_eps_true_residual",
}


def busy_process(activity, *arguments, ranks):
    process = subprocess.Popen(
        command(*arguments, ranks=ranks),
        stdin=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"PETSC_OPTIONS": ENDLESS[activity]},
    )
    try:
        assert any(f"working: {activity}" in line for line in process.stderr)
    finally:
        send(process, signal.SIGTERM)
    process.communicate(timeout=60)
    return process


@pytest.mark.timeout(100)
def test_a_long_linear_solve_shows_progress_and_answers_a_signal(tmp_path, uninterrupted):
    process = busy_process("linear solver", "solve", *SLOW, "-o", tmp_path, ranks=2)
    assert process.returncode == 128 + signal.SIGTERM
    resumed = answer("solve", *SLOW, "-o", tmp_path, "--resume")
    assert resumed["energy"] == pytest.approx(uninterrupted["energy"], abs=1e-11)


@pytest.mark.timeout(100)
def test_a_long_eigensolve_shows_progress_and_answers_a_signal(tmp_path):
    answer("solve", *SMALL, "--no-plots", "-o", tmp_path)
    process = busy_process("eigensolver", "spectrum", tmp_path, ranks=2)
    assert process.returncode == 128 + signal.SIGTERM
