"""Time gpfem beside the baselines, and on growing meshes. Prints docs/performance.md's tables.

Run it on an idle machine. Every process has one thread.
"""

import argparse
import os
import platform
import tempfile

from benchmarks.droplets import droplets, start_up
from benchmarks.ground_states import fourier, hard, large, paper, scaling, steps
from benchmarks.modes import modes, supersolid
from benchmarks.real_time import draw, everyday, quench
from benchmarks.spinors import spinors


def main() -> None:
    # Real time is last, since it loads gpfem here, and a child's peak memory counts its parent's.
    in_order = (
        paper,
        fourier,
        droplets,
        spinors,
        start_up,
        hard,
        large,
        steps,
        scaling,
        modes,
        supersolid,
        quench,
        everyday,
        draw,
    )
    parts = {part.__name__: part for part in in_order}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", choices=[[], *parts], metavar="PART", help=", ".join(parts)
    )
    chosen = parser.parse_args().parts or parts
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for name in filter(chosen.__contains__, parts):
            parts[name]()


if __name__ == "__main__":
    main()
