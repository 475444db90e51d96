"""Signal a cold `gpfem solve paper` at random moments, and check its status and its resumption."""

import argparse
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

BIN = Path(sys.executable).parent
MPIRUN = shutil.which("mpirun", path=BIN) or "mpirun"
ENERGY = 1.6454713214


def start(folder: Path, ranks: int) -> subprocess.Popen[str]:
    """In a process group of its own, as under a terminal, and with the folder as its only cache."""
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    return subprocess.Popen(
        [*launcher, BIN / "gpfem", "solve", "paper", "-o", folder / "result", "--resume", "--json"],
        env=os.environ | {"XDG_CACHE_HOME": str(folder / "cache")},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def energy_of(process: subprocess.Popen[str]) -> float:
    out, err = process.communicate()
    if process.returncode:
        raise SystemExit(err)
    return json.loads(out)["energy"]


def trial(ranks: int, number: signal.Signals, moment: float) -> bool | None:
    """Whether all went well, or None if the solve had given its answer before that moment."""
    with tempfile.TemporaryDirectory() as scratch:
        process = start(Path(scratch), ranks)
        time.sleep(moment)
        if process.poll() is None:
            os.killpg(process.pid, number)
        sent = time.perf_counter()
        answer, messages = process.communicate()
        waited = time.perf_counter() - sent
        if process.returncode == 0 and answer and waited < 0.5:
            return None
        # As a shell shows it: in its first moments Python itself dies of the signal.
        status = process.returncode if process.returncode >= 0 else 128 - process.returncode
        energy = energy_of(start(Path(scratch), ranks))
    is_right = status == 128 + number and abs(energy - ENERGY) < 1e-10
    print(
        f"{ranks} rank(s), {number.name} at {moment:5.2f} s: status {status} after {waited:.1f} s, "
        f"then E = {energy:.10f}" + ("" if is_right else f"  WRONG\n{messages}"),
        flush=True,
    )
    return is_right


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--moments", type=int, default=20)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--signals", nargs="+", default=["SIGINT", "SIGTERM", "SIGUSR1"])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng, failed = random.Random(options.seed), False
    for ranks in options.ranks:
        with tempfile.TemporaryDirectory() as scratch:
            began = time.perf_counter()
            energy_of(start(Path(scratch), ranks))
            duration = time.perf_counter() - began
        outcomes: list[bool] = []
        while len(outcomes) < options.moments:
            number = signal.Signals[rng.choice(options.signals)]
            if (outcome := trial(ranks, number, rng.uniform(0, duration))) is not None:
                outcomes.append(outcome)
        print(f"{ranks} rank(s): {sum(outcomes)} of {len(outcomes)} right", flush=True)
        failed |= not all(outcomes)
    sys.exit(failed)


if __name__ == "__main__":
    main()
