"""What the project declares that it needs. scripts/test-minimums runs the oldest versions."""

import ast
import re
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
FENICSX = {"basix", "dolfinx", "dolfinx_solver", "ffcx", "petsc4py", "slepc4py", "ufl"}


def declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    return [wanted for wanted in map(Requirement, project["dependencies"]) if not wanted.marker]


def imported():
    for path in [*ROOT.glob("gpfem/**/*.py"), *ROOT.glob("forms/*.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.partition(".")[0]


def test_every_import_is_declared():
    others = set(imported()) - sys.stdlib_module_names - FENICSX - {"gpfem"}
    assert "numpy" in others and others <= {wanted.name for wanted in declared()}


def test_conda_and_debian_get_the_same_packages():
    conda = (ROOT / "docker/environment.yml").read_text().replace("matplotlib-base", "matplotlib")
    assert set(map(str, declared())) <= set(re.findall(r"- (\S+)", conda))
    debian = (ROOT / "docker/debian-packages.txt").read_text().split()
    # PyVista is optional there.
    assert [w.name for w in declared() if f"python3-{w.name}" not in debian] == ["pyvista"]
