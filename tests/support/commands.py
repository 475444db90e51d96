"""Running the command as a user does."""

import json
import os
import subprocess
import sys
from pathlib import Path

BIN = Path(sys.executable).parent
SMALL = ["paper", "--set", "discretization.cells=24"]


def command(*arguments, ranks=1):
    launcher = [BIN / "mpirun", "-n", ranks] if ranks > 1 else []
    return [str(word) for word in (*launcher, BIN / "gpfem", *arguments)]


def gpfem(*arguments, ranks=1, env=None, **options):
    return subprocess.run(
        command(*arguments, ranks=ranks),
        capture_output=True,
        stdin=subprocess.DEVNULL,
        encoding="utf-8",
        timeout=150,
        env=os.environ | (env or {}),
        **options,
    )


def answer(*arguments, status=0, **options):
    run = gpfem(*arguments, "--json", **options)
    assert run.returncode == status, run.stderr
    return json.loads(run.stdout)


def settings(**keys):
    """`--set` flags, from keywords like solver_method."""
    return [
        word
        for key, value in keys.items()
        for word in ("--set", f"{key.replace('_', '.', 1)}={value}")
    ]
