"""The tutorial's commands and code, and the numbers in its text."""

import json
import os
import re
import subprocess

import numpy as np
import pytest
from support.commands import BIN
from support.manual import TUTORIAL, blocks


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
