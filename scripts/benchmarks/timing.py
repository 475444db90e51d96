"""Timing a process, and printing rows of a table."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

BIN = Path(sys.executable).parent
MPIRUN = shutil.which("mpirun", path=BIN) or "mpirun"
BASELINES = Path(__file__).absolute().parents[1] / "baselines"


@dataclass(frozen=True)
class Run:
    answer: dict[str, Any]
    seconds: float
    gigabytes: float
    """The peak of the largest process."""


def timed(*command: object, **variables: str) -> Run:
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | variables
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        started = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=err,
            env=environment,
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = (
            time.perf_counter() - started,
            os.waitstatus_to_exitcode(status),
        )
        out.seek(0), err.seek(0)
        if process.returncode not in (0, 3):
            raise SystemExit(err.read())
        return Run(json.load(out), seconds, usage.ru_maxrss / 1e6)


def solve(problem: str, *changes: str, ranks: int = 1, **variables: str) -> Run:
    launcher = [MPIRUN, "-n", ranks] if ranks > 1 else []
    flags = [word for change in changes for word in ("--set", change)]
    return timed(
        *launcher,
        BIN / "gpfem",
        "solve",
        problem,
        *flags,
        "-o",
        "result",
        "--force",
        "--no-plots",
        "--json",
        **variables,
    )


def trap(potential: str, beta: float, omega: float) -> str:
    """Write a problem in free space, and return its path."""
    keys = f'convention = "bao"\npotential = "{potential}"\nbeta = {beta}\nomega = {omega}'
    Path("trap.toml").write_text(f"[model]\n{keys}\n")
    return "trap.toml"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def head(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))
