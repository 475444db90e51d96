import gc
import os
import signal
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import given, strategies
from support.problems import OPEN_SPACES, PAPER, triangles

import gpfem

# Open MPI starts no more ranks than there are cores, and none as root, unless it is told to.
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT", "1")
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")
# A shell's background job ignores Ctrl-C, and so would the processes that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    # At its first use Hypothesis looks for its generator's owner, which must not be frozen yet.
    given(strategies.none())(lambda _: None)()
    # Each solve collects garbage, which would go through all modules and tests every time.
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def destroyed_spaces():
    yield
    while OPEN_SPACES:
        OPEN_SPACES.pop().destroy()


@pytest.fixture
def folder(tmp_path):
    """A folder that does not exist yet, the same on every rank."""
    return Path(MPI.COMM_WORLD.bcast(tmp_path)) / "result"


@pytest.fixture(scope="session")
def paper_64():
    return gpfem.solve(PAPER, triangles(64), initial="vortex", starts=1)


@pytest.fixture(scope="session")
def seven_vortices():
    return gpfem.solve(gpfem.Model(convention="bao", potential="r^2/2", beta=100, omega=0.8))
