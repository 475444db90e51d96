"""The commands and their flags."""

import argparse
from pathlib import Path

from gpfem.problem.evolution import DEFAULT_ACCURACY
from gpfem.problem.spec import OPERATORS


def parser() -> argparse.ArgumentParser:
    # Abbreviated flags would become ambiguous, and break scripts, as flags are added.
    top = argparse.ArgumentParser(
        prog="gpfem",
        description="Ground states of rotating Bose-Einstein condensates.",
        epilog="Exit status: 0 done, 2 bad input, 3 not converged, 1 failed, 128+n signal n.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="store_true", help="print the version")
    commands = top.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, job: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=job, description=job, allow_abbrev=False)

    solve = command("solve", "find a ground state, or an excited one")
    _add_problem(solve, "NAME.gpfem")

    sweep = command("sweep", "find ground states along a parameter")
    sweep.add_argument(
        "--vary",
        required=True,
        metavar="KEY=START:STOP:COUNT",
        help="for example model.omega=0:0.8:9",
    )
    _add_problem(sweep, "NAME-sweep.gpfem")

    spectrum = command("spectrum", "eigenvalues at a stored state")
    spectrum.add_argument("folder", type=Path, metavar="DIR")
    spectrum.add_argument(
        "--operator", choices=OPERATORS, default="hessian", help="default: hessian"
    )
    spectrum.add_argument("--count", type=int, default=6, metavar="N", help="default: 6")
    spectrum.add_argument(
        "--accuracy",
        type=float,
        metavar="A",
        help="refine to this error, times max(1, |value|); for bogoliubov 1e-4, or in 3D 1e-3",
    )
    spectrum.add_argument(
        "--eigenfunctions",
        action="store_true",
        help="write them to DIR/OPERATOR.pvd, with a picture of each and a chart of the spectrum",
    )
    spectrum.add_argument("--no-plots", action="store_true", help="skip those pictures")
    spectrum.add_argument(
        "--rates", action="store_true", help="add the gradient method's predicted rates"
    )
    _add_json(spectrum)

    evolve = command("evolve", "follow a stored state or a problem's start in real time")
    evolve.add_argument(
        "folder", type=Path, metavar="SOURCE", help="a result's folder, a TOML file, or an example"
    )
    evolve.add_argument(
        "--until", required=True, metavar="T", help="a number; for an experiment also '20 ms'"
    )
    evolve.add_argument("--every", metavar="DT", help="the time between outputs; default: T/40")
    evolve.add_argument(
        "--accuracy",
        type=float,
        default=DEFAULT_ACCURACY,
        metavar="A",
        help="the wanted L2 error at T; default: 1e-4",
    )
    evolve.add_argument(
        "--start",
        action="append",
        metavar="FORMULA",
        help="the state at t = 0, which may use the stored u; once for each component",
    )
    evolve.add_argument("--imprint", metavar="FORMULA", help="multiply the state by this first")
    evolve.add_argument(
        "--damping", type=float, default=0.0, metavar="G", help="lose energy, and keep the norm"
    )
    evolve.add_argument(
        "--loss",
        action="append",
        metavar="FORMULA",
        help="the rate at which atoms are lost, in n, the coordinates and t",
    )
    evolve.add_argument(
        "--observe",
        action="append",
        default=[],
        metavar="NAME=FORMULA",
        help="add the integral of this density to the series",
    )
    _add_run(evolve, "NAME-evolution.gpfem")

    export = command("export", "write a stored state as arrays on an even grid")
    export.add_argument("folder", type=Path, metavar="DIR")
    export.add_argument("--points", required=True, type=counts, metavar="N[,N[,N]]")
    export.add_argument(
        "-o", "--output", required=True, type=Path, metavar="FILE", help=".npz or .mat"
    )
    export.add_argument("--momentum", action="store_true", help="take the Fourier transform")
    export.add_argument(
        "--column", choices=("x", "y", "z"), help="write the density, integrated along this axis"
    )
    export.add_argument("--force", action="store_true", help="replace FILE")

    plot = command("plot", "draw the pictures of a stored result, sweep or evolution")
    plot.add_argument("folder", type=Path, metavar="DIR")

    examples = command("examples", "list the built-in examples, or print one to start from")
    examples.add_argument("name", nargs="?", metavar="NAME")

    command("info", "show versions and check the installation")
    return top


def counts(text: str) -> list[int]:
    return [int(word) for word in text.split(",")]


def _add_problem(command: argparse.ArgumentParser, default_folder: str) -> None:
    command.add_argument(
        "problem", metavar="PROBLEM", help="a TOML file, or the name of an example"
    )
    _add_run(command, default_folder)


def _add_run(command: argparse.ArgumentParser, default_folder: str) -> None:
    command.add_argument(
        "-o", "--output", type=Path, metavar="DIR", help=f"default: {default_folder}"
    )
    command.add_argument(
        "--set", action="append", default=[], metavar="table.key=VALUE", help="change a key"
    )
    command.add_argument("--resume", action="store_true", help="go on from what DIR holds")
    command.add_argument("--force", action="store_true", help="replace the result in DIR")
    command.add_argument("--no-plots", action="store_true", help="skip the pictures")
    _add_json(command)


def _add_json(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--json", action="store_true", help="print one JSON object, and nothing else, on stdout"
    )
