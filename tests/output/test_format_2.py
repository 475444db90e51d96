"""Files that ae10944 wrote. Never regenerate them: they stand for those that users hold."""

import shutil
from pathlib import Path

import pytest
from support.problems import COMM

import gpfem
from gpfem.linalg.mpi import on_root

pytestmark = pytest.mark.parallel

DATA = Path(__file__).parent / "data" / "format-2"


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
