"""Running the command as a user does."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import psutil

BIN = Path(sys.executable).parent
MPIRUN = shutil.which("mpirun", path=BIN) or shutil.which("mpirun")
"""The wheel's stands beside Python, and a system's on PATH."""
SMALL = ["paper", "--set", "discretization.cells=24"]


def command(*arguments, ranks=1):
    launcher = [MPIRUN, "-n", ranks] if ranks > 1 else []
    return [str(word) for word in (*launcher, BIN / "gpfem", *arguments)]


def gpfem(*arguments, ranks=1, env=None, **options):
    return _run(command(*arguments, ranks=ranks), env, **options)


def python(program, *arguments, ranks=1, env=None, **options):
    launcher = [MPIRUN, "-n", ranks] if ranks > 1 else []
    return _run([*launcher, sys.executable, "-c", program, *arguments], env, **options)


def _run(words, env, **options):
    return subprocess.run(
        list(map(str, words)),
        capture_output=True,
        stdin=subprocess.DEVNULL,
        encoding="utf-8",
        timeout=150,
        env=os.environ | (env or {}),
        **options,
    )


def send(process, number):
    """Signal a command. Open MPI's launcher passes on SIGUSR1 alone, so others go to the ranks."""
    is_open_mpi = process.args[0] == MPIRUN and MPI.get_vendor()[0] == "Open MPI"
    if is_open_mpi and number != signal.SIGUSR1:
        for rank in psutil.Process(process.pid).children():
            rank.send_signal(number)
    else:
        process.send_signal(number)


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
