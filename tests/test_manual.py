"""The manual's examples, the built-in ones, and the paper's script."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support.commands import BIN

import gpfem
from gpfem.problem import examples
from gpfem.problem.build import problem_or_mesh_file
from gpfem.problem.file import read_tables

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs/tutorial.md"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page != TUTORIAL],
    ids=lambda page: page.name,
)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    assert page.name != "README.md" or re.fullmatch(r"3\.19037\d+ 7\n", capsys.readouterr().out)


def test_problem_files_are_valid():
    texts = [text for page in PAGES for text in blocks(page, "toml") if text.startswith("[")]
    assert len(texts) > 3
    assert all(problem_or_mesh_file(tomllib.loads(text)).equation for text in texts)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(
            r'(?:\]\(|src=")(?!http)([^)"]+)', page.read_text(encoding="utf-8")
        ):
            name, _, anchor = target.partition("#")
            path = page.parent / name if name else page
            assert path.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
                assert anchor in [
                    re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings
                ], (page, target)


def test_the_tutorial(tmp_path, monkeypatch):
    script = "\n".join(blocks(TUTORIAL, "sh"))
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    run = subprocess.run(
        ["sh", "-ec", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    lattice = json.loads((tmp_path / "lattice.gpfem/summary.json").read_text())
    assert (round(lattice["energy"], 6), lattice["vortices"]["count"]) == (5.353601, 19)
    assert re.search(r" 0\.(4000|3999)", run.stdout)
    assert (tmp_path / "lattice.gpfem/density.png").exists()
    assert (tmp_path / "lattice-sweep.gpfem/sweep.png").exists()

    stirred = json.loads((tmp_path / "stirred/summary.json").read_text())
    counts = stirred["series"]["vortices"]
    assert (counts[0], counts[-1]) == (0, 10)
    assert stirred["energy"] == pytest.approx(2.965, abs=1e-3)
    assert (tmp_path / "stirred/density.gif").exists()

    monkeypatch.chdir(tmp_path)
    picture = {}
    exec("\n".join(blocks(TUTORIAL, "python")), picture)
    picture["plt"].close()
    x, z, column = picture["x"], picture["z"], picture["column"]
    atoms = column * (x[1] - x[0]) * (z[1] - z[0])
    assert atoms.sum() == pytest.approx(1e5, rel=1e-3)
    # The radii in the trap, scaled by the Thomas-Fermi law of Castin and Dum (1996).
    squares = np.array([x**2 @ atoms.sum(axis=1), z**2 @ atoms.sum(axis=0)]) / atoms.sum()
    assert np.sqrt(squares) == pytest.approx([32.76, 15.95], rel=5e-3)


@pytest.mark.parametrize("name", examples.names())
def test_examples_are_valid(name):
    assert problem_or_mesh_file(read_tables(name)).dimension == (
        3 if name == "cigar" or "droplet" in name else 2
    )


@pytest.mark.parallel
def test_a_ring_reports_its_winding():
    summary = gpfem.solve("ring", gpfem.Discretization(accuracy=1e-4)).summary
    assert (
        summary["vortices"]["winding"] == 3 == pytest.approx(summary["angular_momentum"], abs=1e-3)
    )


def test_the_paper_is_reproduced_in_quick_mode(tmp_path):
    script = [sys.executable, ROOT / "scripts/reproduce_paper.py", "--quick", "-o", tmp_path]
    subprocess.run(
        script,
        check=True,
        capture_output=True,
        stdin=subprocess.DEVNULL,
    )
    values = json.loads((tmp_path / "cells-64/values.json").read_text())
    assert values["energy"] == pytest.approx(1.6722016016, abs=1e-9)
    assert values["rate"] == pytest.approx(0.992425511, abs=1e-4)
    assert (
        values["iterations"]["optimal"]
        < values["iterations"]["inverse"]
        < values["iterations"]["h1"]
    )
    assert len(list(tmp_path.glob("cells-64/paper-*.png"))) == 3
    assert (
        "computing" not in subprocess.run(script, check=True, capture_output=True, text=True).stdout
    )
