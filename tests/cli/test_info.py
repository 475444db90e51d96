"""`gpfem info`, in environments that are mocked by a folder on the path or a changed attribute."""

import pytest
from support.commands import gpfem, python

INFO = """
import sys
from gpfem.cli import info, main
# The trial solves have their own test, and take most of the time.
info._trial = info._files = lambda: ""
sys.exit(main.main(["info"]))
"""


def record(folder, name, version):
    """What pip leaves of a distribution."""
    (folder / f"{name.replace('-', '_')}-{version}.dist-info").mkdir()
    (folder / f"{name.replace('-', '_')}-{version}.dist-info" / "METADATA").write_text(
        f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
    )


def assert_names(run, *causes):
    assert run.returncode == 1 and "Nothing is wrong" not in run.stdout, run.stderr
    for cause in causes:
        assert cause in run.stdout


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_sound_installation(ranks):
    run = gpfem("info", ranks=ranks)
    assert run.returncode == 0 and run.stdout.count("Nothing is wrong") == 1, run.stdout


def test_a_missing_compiler(tmp_path):
    run = gpfem("info", env={"CC": "no-such-cc", "XDG_CACHE_HOME": str(tmp_path)})
    assert_names(run, "no-such-cc is missing")


def test_a_second_fenicsx_of_another_version(tmp_path):
    (tmp_path / "dolfinx").mkdir()
    (tmp_path / "dolfinx" / "__init__.py").write_text("__version__ = '0.10.0'")
    run = gpfem("info", env={"PYTHONPATH": str(tmp_path)})
    assert_names(run, f"two FEniCSx share this environment: dolfinx is in {tmp_path} and in")
    assert_names(run, "DOLFINx is 0.10.0, and gpfem needs 0.11")


def test_two_distributions_in_one_folder_and_a_library_that_is_too_old(tmp_path):
    record(tmp_path, "fenics-dolfinx", "0.11.0")
    record(tmp_path, "dolfinx-solver-real", "0.11.0")
    record(tmp_path, "Pint", "0.24.3")
    run = python(INFO, env={"PYTHONPATH": str(tmp_path)})
    assert_names(run, "dolfinx-solver-real and fenics-dolfinx are both installed")
    assert_names(run, "pint is 0.24.3, and gpfem needs pint>=0.24.4")


@pytest.mark.parametrize("scalar", ["complex128", "float32"])
def test_another_scalar_type_is_named_and_solves_nothing(scalar, tmp_path):
    mock = f"import gpfem, numpy, petsc4py.PETSc as PETSc; PETSc.ScalarType = numpy.{scalar}\n"
    assert_names(python(mock + INFO), f"PETSc is built for {scalar}")
    run = python(mock + INFO.replace('"info"', '"solve", "paper"'), cwd=tmp_path)
    assert run.returncode == 1 and f"gpfem: error: this PETSc is built for {scalar}" in run.stderr


def test_files_that_cannot_be_written():
    mock = "import h5py; h5py.Group.create_dataset = None\n"
    run = python(mock + INFO.replace("info._trial = info._files", "info._trial"))
    assert_names(run, "Faulty: files, pictures.")
