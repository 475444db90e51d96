"""The set-up script, in a copy of the checkout, with a stand-in for pip."""

import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PIP = """
import pathlib, sys, time
if "install" in sys.argv:
    print("pip ran")
    time.sleep(0.2)
    command = pathlib.Path(sys.prefix, "bin", "gpfem")
    command.write_text('#!/bin/sh\\necho "$PWD" "$1"; exit 3')
    command.chmod(0o755)
"""


@pytest.fixture
def checkout(tmp_path):
    root = tmp_path / "a checkout"
    shutil.copytree(ROOT / "scripts", root / "scripts")
    for name in ("pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, root)
    return root


@pytest.fixture
def own_pip(checkout):
    """A file in an environment that the script did not make."""
    venv.create(checkout / ".venv", symlinks=True)
    module = next(checkout.glob(".venv/lib/*/site-packages")) / "pip.py"
    module.write_text(PIP)
    return module


def start(checkout, **variables):
    return subprocess.Popen(
        [checkout / "scripts" / "run", "two words"],
        cwd=checkout.parent,
        env=os.environ | {"GPFEM_PYTHON": sys.executable} | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def test_two_runs_install_once_and_pass_everything_through(checkout, own_pip):
    runs = [start(checkout), start(checkout)]
    outputs, messages = zip(*(run.communicate() for run in runs), strict=True)
    assert [run.returncode for run in runs] == [3, 3]
    assert set(outputs) == {f"{checkout.parent} two words\n"}
    assert "".join(messages).count("pip ran") == 1
    assert own_pip.exists()


def test_only_new_pins_install_again(checkout, own_pip):
    start(checkout).communicate()
    assert start(checkout).communicate()[1] == ""
    (checkout / "constraints.txt").write_text("numpy==2.0.0\n")
    assert "pip ran" in start(checkout).communicate()[1]


@pytest.mark.parametrize(
    ("variables", "advice"),
    [({"GPFEM_PYTHON": "/no/python"}, "3.12 or newer"), ({"CC": "/no/compiler"}, "install gcc")],
)
def test_missing_tool_is_named(checkout, variables, advice):
    run = start(checkout, **variables)
    output, message = run.communicate()
    assert (run.returncode, output) == (1, "")
    assert advice in message
