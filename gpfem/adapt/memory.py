"""The memory that a job may use: the machine's, less what a scheduler or a container withholds."""

import os
import resource
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import psutil

type Limits = dict[str, int]
"""The bytes that each limit on a process allows, by a name that tells who else shares it."""

_OWN_GROUPS = Path("/proc/self/cgroup")
_ALL_GROUPS = Path("/sys/fs/cgroup")


def memory_of(comm: MPI.Comm) -> int:
    """The bytes that the job may use, on all its nodes together. Collective."""
    nodes: defaultdict[str, list[Limits]] = defaultdict(list)
    for node, limits in comm.allgather((MPI.Get_processor_name(), _own_limits())):
        nodes[node].append(limits)
    return sum(_memory_of_node(ranks) for ranks in nodes.values())


def _memory_of_node(ranks: Sequence[Limits]) -> int:
    """The bytes of one node's ranks: the sum of their tightest limits, within those all share."""
    # A set, so that a limit counts once however many ranks share it.
    tightest = {min(limits.items(), key=lambda limit: limit[1]) for limits in ranks}
    shared = [size for name, size in ranks[0].items() if all(name in limits for limits in ranks)]
    return min(sum(size for _, size in tightest), *shared)


def _own_limits() -> Limits:
    """The limits on this process: the machine's, its control groups', and its address space's."""
    limits = {"machine": psutil.virtual_memory().total}
    for path in _limit_files():
        # A group with no limit has no such file, or the word "max" in it.
        with suppress(OSError, ValueError):
            limits[str(path)] = int(path.read_text())
    addresses, _ = resource.getrlimit(resource.RLIMIT_AS)
    if addresses != resource.RLIM_INFINITY:
        limits[f"process {os.getpid()}"] = addresses
    return limits


def _limit_files() -> list[Path]:
    """The files that may hold a memory limit of this process's control group, or of one above it.

    Slurm limits the whole job, whose group is above that of the process.
    """
    try:
        lines = _OWN_GROUPS.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []
    files = []
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers:  # cgroup v2
            top, name = _ALL_GROUPS, "memory.max"
        elif "memory" in controllers.split(","):  # cgroup v1
            top, name = _ALL_GROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        own = Path(group.lstrip("/"))
        files += [top / folder / name for folder in (own, *own.parents)]
    return files
