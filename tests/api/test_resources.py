"""What a solve takes from the process, it gives back."""

import subprocess
import sys

from mpi4py import MPI

import pytest
from support.communicators import spare_communicators
from support.problems import bao, box, cubes

import gpfem

MODEL = bao("r^2/2", 10, 0.3, box(4))


def solve(folder):
    gpfem.solve(MODEL, cubes(4, 3), starts=2).spectrum("bogoliubov", 1)


def solve_on_a_copy(folder):
    comm = MPI.COMM_WORLD.Dup()
    result = gpfem.solve(MODEL, cubes(4, 3), starts=1, comm=comm)
    result.rates()
    comm.Free()


def fail_on_a_copy(folder):
    def callback(record):
        if record.stage == "level 1" and record.step:
            raise gpfem.InputError("enough")

    comm = MPI.COMM_WORLD.Dup()
    with pytest.raises(gpfem.InputError):
        gpfem.solve(MODEL, cubes(4, 3), method="newton", comm=comm, callback=callback)
    comm.Free()


def sweep(folder):
    options = {"output": folder, "force": True, "plots": False, "starts": 1}
    gpfem.sweep(MODEL, cubes(4, 3), vary="model.beta", values=[5, 6, 7], **options)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "job", [solve, solve_on_a_copy, fail_on_a_copy, pytest.param(sweep, marks=pytest.mark.long)]
)
def test_no_communicator_is_lost(job, folder):
    job(folder)
    before = spare_communicators()
    job(folder)
    assert spare_communicators() == before


@pytest.mark.parametrize("module", ["dolfinx", "petsc4py.PETSc", "slepc4py.SLEPc"])
def test_importing_gpfem_lets_the_libraries_load_and_starts_no_mpi(module):
    program = f"import gpfem, sys; assert 'mpi4py.MPI' not in sys.modules; import {module}"
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    "keys",
    ["potential='x^2/2', beta=100", "potential='r^2/2', beta=40, omega=0.7"],
    ids=["1D", "vortices"],
)
def test_an_everyday_solve_does_not_wait_for_scipy(keys):
    program = (
        f"import gpfem, sys; gpfem.solve(gpfem.Model(convention='bao', {keys}), starts=1);"
        "assert not {'scipy.linalg', 'scipy.sparse', 'scipy.ndimage', 'pint'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
