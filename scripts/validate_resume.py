"""Kill a solve and a sweep at random moments, resume on alternating ranks, and compare the ends."""

import argparse
import contextlib
import json
import random
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

BIN = Path(sys.executable).parent
MPIRUN = shutil.which("mpirun", path=BIN) or "mpirun"
# A round trap in free space: several starts, a turning mode and refinement all come into play.
PROBLEM = """
[model]
convention = "bao"
potential = "r^2 / 2"
beta = 50
omega = 0.75
[discretization]
accuracy = 1e-7
[solver]
starts = 6
[output]
checkpoint_seconds = 0.1
"""
JOBS = {"solve": [], "sweep": ["--vary", "model.omega=0.45:0.75:3"]}


def attempt(job: str, folder: Path, ranks: int, seconds: float | None) -> list[float] | None:
    """The energies, or None if the job had to be killed."""
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    flags = [*JOBS[job], "-o", folder, "--resume", "--no-plots", "--json"]
    process = subprocess.Popen(
        [*launcher, BIN / "gpfem", job, folder.with_name("problem.toml"), *flags],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        out, err = process.communicate(timeout=seconds)
    except subprocess.TimeoutExpired:
        for member in [*psutil.Process(process.pid).children(recursive=True), process]:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        process.communicate()
        return None
    if process.returncode:
        raise SystemExit(err)
    answer = json.loads(out)
    return [point["energy"] for point in answer.get("points", [answer])]


def worst_difference(job: str, scratch: Path, kills: int, rng: random.Random) -> tuple[float, int]:
    """Also returns how many runs reached their end."""
    started = time.perf_counter()
    expected = attempt(job, scratch / job, 1, None) or []
    duration, worst, runs = time.perf_counter() - started, 0.0, 0
    while kills > 0:
        runs += 1
        folder, energies = scratch / f"{job}-{runs}", None
        while energies is None:
            seconds = rng.uniform(1.0, 1.5 + duration / 2) if kills > 0 else None
            energies = attempt(job, folder, 1 + kills % 2, seconds)
            kills -= energies is None
        worst = max(worst, *(abs(a - b) for a, b in zip(energies, expected, strict=True)))
    return worst, runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    options, failed = parser.parse_args(), False
    with tempfile.TemporaryDirectory() as scratch:
        (Path(scratch) / "problem.toml").write_text(PROBLEM)
        for job in JOBS:
            worst, runs = worst_difference(
                job, Path(scratch), options.kills, random.Random(options.seed)
            )
            print(
                f"{job}: {options.kills} kills in {runs} runs; worst difference {worst:.0e}",
                flush=True,
            )
            failed |= worst > 1e-9
    sys.exit(failed)


if __name__ == "__main__":
    main()
