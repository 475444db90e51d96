import csv
import json
import os
import pty
import subprocess

import pytest
from support.commands import SMALL, answer, command, gpfem, python, settings

from gpfem.problem import examples


def test_solve_then_spectrum_then_plot(tmp_path):
    run = gpfem("solve", *SMALL, cwd=tmp_path)
    folder = tmp_path / "paper.gpfem"
    assert run.returncode == 0
    assert (
        run.stderr.startswith("E(u) = ½ ∫")
        and "touches the wall" in run.stderr
        and "\r" not in run.stderr
    )
    summary = json.loads((folder / "summary.json").read_text())
    assert f"{summary['energy']:.11g}" in run.stdout
    with (folder / "history.csv").open() as table:
        rows = list(csv.DictReader(table))
    assert list(rows[0])[:7] == [
        "iteration",
        "energy",
        "chemical_potential",
        "residual",
        "step",
        "unknowns",
        "seconds",
    ]
    assert float(rows[-1]["energy"]) == summary["energy"] and len(rows) == summary["iterations"] + 1

    spectrum = answer(
        "spectrum",
        folder,
        "--operator",
        "hessian",
        "--count",
        2,
        "--rates",
        "--eigenfunctions",
        ranks=2,
    )
    assert spectrum["eigenvalues"][0] == pytest.approx(summary["chemical_potential"], abs=1e-8)
    assert spectrum["rates"]["gap"] == pytest.approx(summary["stability"]["gap"], abs=1e-7)
    assert (folder / "hessian.pvd").exists()

    (folder / "density.png").unlink()
    assert gpfem("plot", folder, ranks=2).returncode == 0
    assert {path.stem for path in folder.glob("*.png")} == {"density", "phase", "convergence"}


def test_one_two_and_three_ranks_agree(tmp_path):
    summaries = [
        answer("solve", *SMALL, "--no-plots", "-o", tmp_path / str(n), ranks=n) for n in (1, 2, 3)
    ]
    for summary in summaries[1:]:
        assert summary["energy"] == pytest.approx(summaries[0]["energy"], abs=1e-12)
        assert summary["chemical_potential"] == pytest.approx(
            summaries[0]["chemical_potential"], abs=1e-8
        )
        assert summary["vortices"]["charges"] == summaries[0]["vortices"]["charges"]


def test_json_is_alone_on_stdout_even_with_petsc_monitors(tmp_path):
    flags = settings(solver_method="gradient", solver_max_iterations=2)
    run = gpfem(
        "solve",
        *SMALL,
        *flags,
        "--json",
        "--no-plots",
        cwd=tmp_path,
        env={"PETSC_OPTIONS": "-gpfem_metric_ksp_monitor"},
    )
    assert run.returncode == 3 and "KSP Residual norm" in run.stderr
    assert json.loads(run.stdout) == json.loads((tmp_path / "paper.gpfem/summary.json").read_text())


@pytest.mark.parametrize(
    ("assignment", "cause", "ranks"),
    [
        ("model.omgea=1", "omega", 1),
        ("model.beta=big", "model.beta", 2),
        ("model.potential=x+", "model.potential", 1),
        ("model.potential=log(5 - x)", "not finite", 2),
        ("solver.initial=0*x", "solver.initial", 2),
        ("domain.file=absent.msh", "domain.file", 2),
    ],
)
def test_bad_input_exits_2_with_one_message(tmp_path, assignment, cause, ranks):
    run = gpfem("solve", *SMALL, "--set", assignment, "--json", cwd=tmp_path, ranks=ranks)
    assert (run.returncode, run.stdout) == (2, "")
    assert (
        run.stderr.count("gpfem: error") == 1
        and cause in run.stderr
        and "Traceback" not in run.stderr
    )


def test_a_failure_on_one_rank_ends_the_job(tmp_path):
    program = """
import sys
from mpi4py import MPI
from gpfem.cli.main import main
from gpfem.run import ground_state
if MPI.COMM_WORLD.rank == 1:
    ground_state.Stages = None
sys.exit(main(sys.argv[1:]))
"""
    run = python(program, "solve", *SMALL, ranks=2, cwd=tmp_path)
    assert run.returncode == 1
    assert run.stderr.count("gpfem: failed on rank 1") == 1 and "Traceback" not in run.stderr


def test_progress_is_one_live_line_on_a_terminal(tmp_path):
    screen, terminal = pty.openpty()
    subprocess.run(
        command("solve", *SMALL, "--no-plots"),
        stderr=terminal,
        stdout=subprocess.DEVNULL,
        cwd=tmp_path,
        check=True,
    )
    shown = os.read(screen, 100_000).decode()
    os.close(screen), os.close(terminal)
    assert "iteration" in shown and shown.count("\r\x1b[K") >= 3


def test_examples_are_listed_and_printed():
    assert [line.split()[0] for line in gpfem("examples").stdout.splitlines()] == list(
        examples.names()
    )
    assert gpfem("examples", "ring", ranks=2).stdout == examples.text("ring")
    assert gpfem("examples", "rign").returncode == 2


def test_a_rank_may_have_no_unknowns(tmp_path):
    (tmp_path / "line.toml").write_text(
        '[model]\nconvention = "henning"\npotential = 0\nbeta = 0\n[domain]\nbounds = [[0, 3]]\n'
        "[discretization]\ncells = 3\ndegree = 1\n"
    )
    # Two hat functions of equal height: the stiffness is 2, and the mass 5/3.
    summary = answer("solve", "line.toml", "--no-plots", cwd=tmp_path, ranks=3)
    assert summary["energy"] == pytest.approx(0.6)
