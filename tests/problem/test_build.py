import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support.problems import constants

from gpfem.errors import InputError
from gpfem.problem.compare import differences
from gpfem.problem.describe import equation_lines
from gpfem.problem.spec import Box, FreeSpace, OwnMesh, SpaceRequest
from gpfem.problem.tables.keys import KEYS

MESH = SimpleNamespace(geometry=SimpleNamespace(dim=2))
DISC = {"shape": "disc", "radius": 2}
CYLINDER = {"shape": "cylinder", "radius": 2, "height": 3}
LINE = {"domain": {"bounds": [-1, 1]}, "model.potential": "x^2", "discretization": None}
BAO = {"model.convention": "bao", "model.beta": 50, "model.omega": 0.6}


def test_both_conventions_give_the_paper(build):
    bao = build({**BAO, "model.potential": "((0.9*x)^2 + (1.2*y)^2) / 4"})
    for problem in (build(), bao):
        assert (
            constants(problem.equation)["β"].item() / problem.equation.to_user,
            constants(problem.equation)["Ω"].item() / problem.equation.to_user,
        ) == (100, 1.2)
        assert problem.equation.potentials[0].evaluate(np.array([[1.0, 2.0]])) == pytest.approx(
            [3.285]
        )
        assert problem.domain == Box(((-6, 6), (-6, 6)))
    assert "β = 50, Ω = 0.6" in equation_lines(bao)


@pytest.mark.parametrize(
    ("potential", "stated", "dimension"),
    [("x^2", None, 1), ("x^2+y^2", None, 2), ("r^2", None, 2), ("r^2+z^2", None, 3), ("r^2", 3, 3)],
)
def test_free_space(build, potential, stated, dimension):
    model = {"convention": "bao", "potential": potential, "beta": 1}
    problem = build(base={"model": model, "domain": {"dimension": stated}})
    assert (problem.domain, problem.dimension) == (FreeSpace(dimension), dimension)
    assert problem.discretization.accuracy == (1e-4 if dimension == 3 else 1e-6)


@pytest.mark.parametrize(
    ("domain", "discretization", "expected"),
    [
        (
            {"bounds": ((0, 1), (0, 2))},
            {"cells": (4, np.int64(8))},
            ("quadrilateral", (4, 8), 2, None),
        ),
        ({"bounds": np.array([[0, 1]] * 3)}, {"cells": 4}, ("hexahedron", (4, 4, 4), 2, None)),
        (DISC, {"cells": 4}, ("quadrilateral", (4,), 2, None)),
        (DISC, {"degree": 5}, (None, None, 5, 1e-6)),
        (CYLINDER, {"cells": 4}, ("hexahedron", (4, 4, 4), 2, None)),
        (CYLINDER, {"cells": [4, 4, 1]}, ("hexahedron", (4, 4, 1), 2, None)),
        ({"file": Path("ring.msh")}, {}, (None, None, None, 1e-6)),
        ({"file": "ring.msh"}, {"cells": 4}, (None, (4,), 2, None)),
        ({"mesh": MESH}, {}, (None, (1,), 2, None)),
        ({"mesh": MESH}, {"accuracy": 0.1}, (None, None, None, 0.1)),
        (None, {"cells": 4}, ("quadrilateral", (4, 4), 2, None)),
    ],
)
def test_defaults_survive_the_json_form(build, domain, discretization, expected):
    problem = build({"domain": domain, "discretization": discretization})
    rebuilt = build(base=json.loads(json.dumps(problem.tables, allow_nan=False)))
    assert problem.discretization == rebuilt.discretization == SpaceRequest(*expected, 2_000_000)
    assert (rebuilt.tables, rebuilt.solver) == (problem.tables, problem.solver)
    assert rebuilt.domain == (OwnMesh(None) if "mesh" in (domain or {}) else problem.domain)


def test_solver_settings(build):
    table = {
        "method": "Gradient",
        "metric": "H¹",
        "step": 3,
        "initial": "Thomas Fermi",
        "starts": 1,
        "reference": {"result": "absent"},
        "phase_lock": np.True_,
    }
    solver = build({"solver": table}).solver
    assert (solver.metric, solver.step, solver.initial) == ("h1", 3, "thomas-fermi")
    assert (solver.reference, solver.phase_lock) == (Path.cwd() / "absent", True)
    assert build({"solver.starts": "auto"}).solver.starts is None


@pytest.mark.parametrize(
    ("key", "value", "cause", "others"),
    [
        ("model.convention", None, "required", {}),
        ("model.convention", "hening", "Did you mean 'henning'", {}),
        ("model.beta", None, "required", {}),
        ("model.beta", -12, "no ground state at or below β = -11.7008965", {}),
        ("model.beta", True, "expected a number", {}),
        ("model.omega", 1, "1D", LINE),
        ("model.potential", "z", "2D", {}),
        ("experiment", {"atoms": 1}, "in place of", {}),
        ("parameters.pi", 3, "already use", {}),
        ("parameters.a b", 3, "a name is", {}),
        ("domain.radius", 1, "does not apply to a box", {}),
        ("domain.shape", "box", "does not apply", {"domain": {"file": "a.msh"}}),
        ("domain.height", None, "required", {"domain": CYLINDER}),
        ("domain.bounds", [[1, -1]], "smaller", {}),
        ("domain.bounds", [[0, 1]] * 4, "pairs", {}),
        ("domain.dimension", 3, "2D", {}),
        ("domain.dimension", None, "required", {"domain": None, "model.potential": sum}),
        ("domain.file", "meshes\ring.msh", "forward slashes", {"domain": None}),
        ("domain.mesh", "a.msh", "domain.file", {"domain": None}),
        ("discretization.cells", 8, "accuracy", {"discretization.accuracy": 0.1}),
        ("discretization.cells", 8.5, "whole number", {}),
        ("discretization.cells", 1, "no unknown", {}),
        ("discretization.cells", [8], "one per axis", {}),
        ("discretization.cells", 1, "at least 2", {"domain": DISC}),
        ("discretization.cells", [2, 3, 4], "equal", {"domain": CYLINDER, "discretization": None}),
        ("discretization.cells", 3, "power of two", {"domain": {"mesh": MESH}}),
        ("discretization.cell", "hexahedron", "2D", {}),
        ("discretization.degree", 9, "1 to 8", {}),
        ("discretization.max_unknowns", 1000, "only with", {}),
        ("solver.step", 1, "gradient", {}),
        ("solver.step", 2, "(0, 2)", {"solver.method": "gradient"}),
        ("solver.step", 0, "positive", {"solver.method": "gradient", "solver.metric": "l2"}),
        ("solver.starts", 2, "auto", {"solver.method": "cg"}),
        ("solver.initial", "vortx", "Did you mean 'vortex'", {}),
        ("solver.initial", "x + i*z", "2D", {}),
        ("solver.phase_lock", True, "solver.reference", {}),
        ("solver.reference", "folder", "result", {}),
        ("output.checkpoint_seconds", -1, "at least 0", {}),
    ],
)
def test_refusals(build, key, value, cause, others):
    with pytest.raises(InputError, match=f"^{key}: .*{re.escape(cause)}"):
        build({**others, key: value})


@pytest.mark.parametrize("table", ["model", "domain", "discretization", "solver", "output"])
def test_no_key_takes_nonsense(build, table):
    for key in KEYS[table]:
        for value in (float("nan"), float("inf"), 10**400, "", "?", [], [[None]], {"a": 1}, 1j):
            if (key, value) == ("periodic", []):
                continue
            with pytest.raises(InputError, match=f"^{table}\\."):
                build({f"{table}.{key}": value})


def test_differences_name_the_key_and_both_values(build):
    stored = build({"solver.initial": {"result": "/old/run"}}).tables
    same = {
        "model.potential": "0.5*((0.9*x)**2+(1.2*y)**2)",
        "solver.initial": {"result": "/new/run"},
        "solver.tolerance": 1e-3,
        "solver.max_iterations": 5,
        "output.checkpoint_seconds": 0,
    }
    assert differences(stored, build(same).tables) == []
    assert differences(stored, build({**same, "model.beta": 99, "solver.starts": None}).tables) == [
        "model.beta: stored 100.0, now 99.0",
        "solver.starts: stored 1, now not given",
    ]
