"""The script that recomputes the paper's tables and figures."""

import json
import subprocess
import sys

import pytest
from support.manual import ROOT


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
