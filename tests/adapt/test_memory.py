"""Limits on the memory, in a mock of the files of Linux's control groups."""

import pytest
from support.commands import python
from support.problems import COMM, PAPER, triangles

import gpfem
from gpfem.adapt import memory

GIB = 2**30
STEP = "slurm/job_7/step_0"


@pytest.fixture
def confine(tmp_path, monkeypatch):
    def within(groups, files):
        (tmp_path / "cgroup").write_text(groups)
        for name, limit in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{limit}\n")

    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_ALL_GROUPS", tmp_path)
    return within


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        (f"0::/{STEP}\n", {"slurm/job_7/memory.max": GIB, f"{STEP}/memory.max": "max"}),
        (f"0::/{STEP}\n", {"slurm/memory.max": 2 * GIB, f"{STEP}/memory.max": GIB}),
        (
            f"5:cpu,cpuacct:/\n4:memory:/{STEP}\n0::/\n",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/slurm/job_7/memory.limit_in_bytes": GIB,
            },
        ),
        ("4:memory:/docker/1f\n", {"memory/memory.limit_in_bytes": GIB}),
    ],
    ids=["job", "step", "version 1", "container"],
)
def test_the_tightest_group_above_the_process_counts(confine, groups, files):
    confine(groups, files)
    with pytest.raises(gpfem.InputError, match=r"the job has 1\.0 GiB"):
        gpfem.solve(PAPER, triangles(1000))


@pytest.mark.parallel
@pytest.mark.parametrize(("job", "task"), [(3, 1), (3, 2), (1, 2)])
def test_ranks_add_their_own_limits_and_share_the_job_s(monkeypatch, job, task):
    limits = {"machine": 99, "job": job, f"task {COMM.rank}": task}
    monkeypatch.setattr(memory, "_own_limits", lambda: limits)
    assert memory.memory_of(COMM) == min(job, COMM.size * task)


def test_a_limit_on_the_addresses_counts():
    program = f"""
import resource
from gpfem.adapt.memory import MPI, memory_of
resource.setrlimit(resource.RLIMIT_AS, ({GIB}, {GIB}))
print(memory_of(MPI.COMM_SELF))
"""
    assert python(program).stdout.split() == [str(GIB)]
