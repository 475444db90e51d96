import os
import subprocess
import sys

import pytest

from gpfem.errors import InputError
from gpfem.problem import examples
from gpfem.problem.file import read_tables
from gpfem.problem.text.decoding import MAX_FILE_BYTES

PAPER = examples.text("paper")
SQUARED = PAPER.replace("^2", "²").replace("*x", "×x")


@pytest.fixture
def saved(tmp_path):
    def save_and_read(content):
        path = tmp_path / "problem.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_tables(path)

    return save_and_read


SPELLINGS = {
    **{
        encoding: SQUARED.encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    },
    "utf-32": SQUARED.encode("utf-32"),
    "crlf": PAPER.replace("\n", "\r\n"),
    "cr": PAPER.replace("\n", "\r"),
    "minus": PAPER.replace("-6", "−6"),
    "curly": PAPER.replace('= "', "= “").replace('"', "”"),
    "curly single": PAPER.replace('= "', "= ‘").replace('"', "’"),
    "no-break spaces": PAPER.replace(" ", "\u00a0"),
    "case": PAPER.replace("[model]", "[Model]").replace("beta", "BETA").replace("box", "Box"),
    "counts": PAPER.replace("256", "2.56e2").replace("degree = 1", "degree = 1.0"),
    "boolean": PAPER + "phase_lock = False",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_files_as_people_save_them(saved, build, spelling):
    assert build(base=saved(SPELLINGS[spelling])).tables == build().tables


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("[model]\nomega = 1,2", "line 2.*decimal point"),
        ("[model]\nomega = .5", "digit on each side"),
        ("[model]\nconvention = bao", "need quotes"),
        ("[experiment]\nmass = 87 u", "need quotes"),
        ('[domain]\nfile = "C:\\meshes"', "forward slashes"),
        ("[model]\nbeta = 1\nBeta = 2", "^model.beta: is given twice"),
        ("[model]\nomgea = 1", "^model.omgea: .*Did you mean 'omega'"),
        ("[discretisation]", "Did you mean 'discretization'"),
        ("beta = 1", r"^beta: .*belongs under \[model\]"),
        ("[[model]]", "^model: must be a table"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("a = " + "9" * 5000, "too long"),
        ("a." * 100_000 + "a = 1", "dots"),
        ("#" * (MAX_FILE_BYTES + 1), "at most"),
        (b"\x89HDF\r\n\x1a\n\0\0\0\0\x08", "not a text file"),
        ("[model]".encode("utf-16")[:-1], "not valid utf-16"),
    ],
    ids=lambda value: ascii(value[:24]),
)
def test_broken_files_name_the_cause(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        saved(content)


def test_paths_are_relative_to_the_file_and_keep_their_signs(saved, tmp_path):
    tables = saved(
        'domain.file = "Bob’s – ring #2².msh"\nmodel.potential.FILE = "v.npy"\n'
        'solver = {initial.result = "/runs/a", reference.result = "../b"}'
    )
    assert tables["domain"]["file"] == str(tmp_path / "Bob’s – ring #2².msh")
    assert tables["model"]["potential"]["file"] == str(tmp_path / "v.npy")
    assert tables["solver"]["initial"]["result"] == "/runs/a"
    assert tables["solver"]["reference"]["result"] == str(tmp_path / "../b")


def test_a_file_hides_an_example_but_a_folder_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "paper").mkdir()
    assert read_tables("paper")["model"]["beta"] == 100
    (tmp_path / "paper").rmdir()
    (tmp_path / "paper").write_text("model.beta = 7")
    assert read_tables("paper")["model"]["beta"] == 7


def test_unknown_example():
    with pytest.raises(InputError, match="Did you mean 'paper'"):
        read_tables("papre")


def test_a_pipe_is_not_opened(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="not a regular file"):
        read_tables(tmp_path / "pipe")


@pytest.mark.parametrize("name", examples.names())
def test_every_example_is_valid_and_has_a_title(build, name):
    assert examples.text(name).startswith(f"# {examples.names()[name]}\n")
    build(base=read_tables(name))


def test_a_model_loads_no_heavy_library():
    script = (
        "import sys; from gpfem.problem import build, file;"
        "build.build_problem(file.read_tables('paper'), mesh_dimension=None);"
        "assert not {'dolfinx', 'mpi4py.MPI', 'petsc4py', 'pint', 'scipy'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
