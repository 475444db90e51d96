"""Signals at the moments when no solver is running. Each test makes its moment itself."""

import os
import shlex
import signal
import subprocess
import sysconfig

import psutil
import pytest
from support.commands import answer, command, gpfem, python

LINE = '[model]\nconvention="bao"\npotential="x^2/2"\nbeta=0\n[discretization]\ncells=200\n'
SOLVE = ["solve", "line.toml", "-o", "result"]
COMMAND_LINE = "import sys; from gpfem.cli.main import main; sys.exit(main(sys.argv[1:]))"
ON_IMPORT = """
import os, sys
def look(event, arguments):
    if event == "import" and arguments[0] == {module!r}:
        os.kill(os.getpid(), {number})
sys.addaudithook(look)
"""
NEW_NAMESPACE = ["unshare", "--user", "--map-root-user", "--pid", "--fork", "--kill-child"]


@pytest.fixture
def line(tmp_path):
    (tmp_path / "line.toml").write_text(LINE)
    return tmp_path


def assert_stopped_and_resumes(run, number, folder):
    assert run.returncode == 128 + number, run.stderr
    assert run.stderr.count("gpfem: stopped by signal") == 1
    assert "compile" not in run.stderr and "PETSC" not in run.stderr
    resumed = answer(*SOLVE, "--resume", "--no-plots", cwd=folder)
    assert resumed["energy"] == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGINT, 1), (signal.SIGUSR1, 2)])
def test_a_signal_that_also_reaches_the_compiler(line, number, ranks):
    compiler, once = line / "cc", shlex.quote(str(line / "signalled"))
    compiler.write_text(
        f"#!/bin/sh\nmkdir {once} 2>/dev/null && kill -{number:d} 0\n"
        f'exec {sysconfig.get_config_var("CC")} "$@"\n'
    )
    compiler.chmod(0o755)
    cold = {"CC": str(compiler), "XDG_CACHE_HOME": str(line / "cache")}
    run = gpfem(*SOLVE, ranks=ranks, env=cold, cwd=line, start_new_session=True)
    assert_stopped_and_resumes(run, number, line)


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    "module", ["h5py", "gpfem.output.pictures.charts"], ids=["imports", "last pictures"]
)
def test_a_signal_before_or_after_the_solve(line, module, ranks):
    program = ON_IMPORT.format(module=module, number=int(signal.SIGTERM)) + COMMAND_LINE
    run = python(program, *SOLVE, ranks=ranks, cwd=line)
    assert_stopped_and_resumes(run, signal.SIGTERM, line)


def test_a_closed_pipe_on_the_rank_that_prints_holds_up_no_other(line):
    closing = "import os; reader, writer = os.pipe(); os.close(reader); os.dup2(writer, 1)\n"
    run = python(closing + COMMAND_LINE, *SOLVE, "--no-plots", ranks=2, cwd=line)
    assert run.returncode == 128 + signal.SIGPIPE


def test_info_does_not_ignore_a_signal():
    program = ON_IMPORT.format(module="petsc4py", number=int(signal.SIGUSR1)) + COMMAND_LINE
    assert python(program, "info").returncode == 128 + signal.SIGUSR1


@pytest.mark.skipif(
    subprocess.run(
        shlex.join([*NEW_NAMESPACE, "true"]), shell=True, capture_output=True
    ).returncode,
    reason="this user cannot make a namespace of processes",
)
@pytest.mark.parametrize(
    ("arguments", "number"),
    [
        (["spectrum"], signal.SIGTERM),
        (["plot"], signal.SIGINT),
        (["export", "--points", 9, "-o", "psi.npz"], signal.SIGTERM),
    ],
    ids=str,
)
def test_process_1_of_a_container(line, arguments, number):
    # The command has started in full once it asks for the state, which here never comes.
    (line / "result").mkdir()
    os.mkfifo(line / "waiting")
    (line / "sitecustomize.py").write_text(
        "import pathlib\nis_file = pathlib.Path.is_file\npathlib.Path.is_file = lambda path: "
        "open('waiting').read() if path.name == 'state.h5' else is_file(path)"
    )
    container = subprocess.Popen(
        [*NEW_NAMESPACE, *command(arguments[0], "result", *arguments[1:])],
        cwd=line,
        env=os.environ | {"PYTHONPATH": str(line)},
    )
    try:
        with (line / "waiting").open("w"):
            psutil.Process(container.pid).children()[0].send_signal(number)
            assert container.wait(10) == 128 + number
    finally:
        container.kill()


CALLER = """
import os, signal, sys
import gpfem
number = int(sys.argv[1])
{prelude}
def callback(record):
    if record.iteration == 2:
        os.kill(os.getpid(), number)
try:
    gpfem.solve("line.toml", method="gradient", initial="1", callback=callback,
                output="result", checkpoint_seconds=0, plots=False)
except KeyboardInterrupt:
    print("interrupted after", gpfem.load("result").summary["iterations"])
"""


@pytest.mark.parametrize(
    ("number", "prelude", "status", "printed"),
    [
        (signal.SIGINT, "", 0, "interrupted after 1"),
        (signal.SIGTERM, "", -signal.SIGTERM, ""),
        (signal.SIGTERM, "signal.signal(number, lambda *_: print('mine'))", 0, "mine"),
    ],
    ids=["Ctrl-C", "default", "own handler"],
)
def test_a_python_caller_keeps_its_own_handling(line, number, prelude, status, printed):
    run = python(CALLER.format(prelude=prelude), int(number), cwd=line)
    assert (run.returncode, run.stdout.strip(), run.stderr) == (status, printed, "")
