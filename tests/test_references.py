"""The cheapest cases of scripts/references, which gives the other tests their known values."""

import subprocess
import sys
from pathlib import Path

import pytest

RECOMPUTE = Path(__file__).parents[1] / "scripts" / "references" / "recompute.py"


def recompute(*arguments):
    return subprocess.run([sys.executable, RECOMPUTE, *arguments], capture_output=True, text=True)


@pytest.mark.parametrize(
    "case",
    [
        "free-space",
        "paper-32",
        "l-shape",
        "varying-beta",
        "spin-orbit",
        "bose-bose-droplet",
        "two-nodes",
        "antiferromagnetic",
        "spin-2-stripes",
        "spin-mixing",
    ],
)
def test_a_tabulated_value_is_recomputed(case):
    run = recompute(case)
    assert run.returncode == 0 and case in run.stdout, run.stdout + run.stderr


def test_a_value_that_differs_is_a_failure():
    run = recompute("line", "--refine", "0.1")
    assert run.returncode == 1 and "DIFFERS" in run.stdout
