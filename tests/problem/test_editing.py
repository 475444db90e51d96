from pathlib import Path

import numpy as np
import pytest

from gpfem.errors import InputError
from gpfem.problem.editing import override, parse_range, with_keys, with_value
from gpfem.problem.file import read_tables

PAPER = read_tables("paper")
TILTED = override(PAPER, ["model.potential=r^2 + tilt*x", "parameters.tilt=1"])
TRAP = {"experiment": {"scattering_length": "5.3 nm", "trap_frequencies": ["1 Hz", "2kHz", "3 Hz"]}}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e3", 1000),
        ("−.5", -0.5),
        ('"x"', "x"),
        ("x^2 + (y >= 0)", "x^2 + (y >= 0)"),
        ("[1, 2]", [1, 2]),
        ("true", True),
    ],
)
def test_values(text, value):
    assert override(PAPER, [f"Model.Potential = {text}"])["model"]["potential"] == value
    assert read_tables("paper") == PAPER


def test_paths_are_relative_to_the_working_directory():
    tables = override(PAPER, ["solver.initial.result=2024", 'solver.reference={result = "b"}'])
    assert tables["solver"]["initial"] == {"result": str(Path.cwd() / "2024")}
    assert tables["solver"]["reference"] == {"result": str(Path.cwd() / "b")}


def test_keys_of_the_file_give_way(build):
    accurate = override(PAPER, ["discretization.accuracy=1e-5"])
    assert accurate["discretization"] == {"accuracy": 1e-5}
    assert (
        build(base=override(accurate, ["discretization.cells=8"])).discretization.accuracy is None
    )
    meshed = override(PAPER, ["domain.file=ring.msh"])
    assert meshed["domain"] == {"file": str(Path.cwd() / "ring.msh")}
    for tables in (PAPER, meshed):
        disc = override(tables, ["domain.radius=2", "domain.shape=disc"])
        assert disc["domain"] == {"shape": "disc", "radius": 2}


def test_conflicting_assignments_do_not_give_way(build):
    with pytest.raises(InputError, match="Keep one"):
        build(base=override(PAPER, ["discretization.accuracy=1e-5", "discretization.cells=8"]))


@pytest.mark.parametrize(
    ("assignment", "cause"),
    [
        ("model.beta", "expected table.key=VALUE"),
        ("beta=1", "Did you mean 'model.beta'"),
        ("model.bta=1", "Did you mean 'beta'"),
        ("model.beta.real=1", "unknown key"),
        ("parameters.tlit=1", "no formula uses.*Did you mean 'tilt'"),
        ("solver.initial={result=a}", "need quotes"),
    ],
)
def test_bad_assignments(assignment, cause):
    with pytest.raises(InputError, match=cause):
        override(TILTED, [assignment])


def test_with_value():
    assert with_value(PAPER, "model.omega", 0.3)["model"]["omega"] == 0.3
    assert with_value(TILTED, "tilt", 2)["parameters"] == {"tilt": 2}
    assert with_value(TILTED, "parameters.tilt", 2) == with_value(TILTED, "tilt", 2)
    assert repr(with_value(PAPER, "discretization.cells", 8.0)["discretization"]["cells"]) == "8"


@pytest.mark.parametrize(
    ("key", "expected"),
    [
        ("scattering_length", "4.0 nm"),
        ("rotation_frequency", "4.0 Hz"),
        ("trap_frequencies.y", ["1 Hz", "4.0 kHz", "3 Hz"]),
    ],
)
def test_quantities_keep_their_unit(key, expected):
    assert with_value(TRAP, f"experiment.{key}", 4)["experiment"][key.split(".")[0]] == expected
    assert TRAP["experiment"]["trap_frequencies"][1] == "2kHz"


@pytest.mark.parametrize(
    "key", ["discretization.cells", "solver.method", "experiment.mass", "parameters.unused"]
)
def test_keys_that_cannot_take_the_value(key):
    with pytest.raises(InputError, match=f"^{key}: "):
        with_value(PAPER, key, 2.5)


def test_ranges_hold_the_numbers_that_one_would_type():
    assert parse_range("model.omega=0:0.8:9") == ("model.omega", [n / 10 for n in range(9)])
    assert parse_range("a=0.2:−0.1:4") == ("a", [0.2, 0.1, 0, -0.1])
    assert parse_range("a=1e-25:1e-25:1") == ("a", [1e-25])


@pytest.mark.parametrize(
    "numbers", ["", "0:1", "0:b:3", "0:1:0", "0:1:1", "1:1:3", "0:1:2.5", "0:1:1e9", "0:nan:3"]
)
def test_bad_ranges(numbers):
    with pytest.raises(InputError, match=r"^a: "):
        parse_range(f"a={numbers}")


PAIR = override(PAPER, ["model.beta=[[3, 1], [1, 2]]", "model.potential=r^2"])
THREE_STATES = {"scattering_length": [["5 nm"] * 3] * 3, "species": "87Rb"}
ONE_TRAP = {"experiment": THREE_STATES | {"trap_frequencies": ["1 Hz", "2 Hz", "3 Hz"]}}
THREE_TRAPS = {"experiment": THREE_STATES | {"trap_frequencies": [["1 Hz", "2 Hz", "3 Hz"]] * 3}}
UNCHANGED, CHANGED = ["1 Hz", "2 Hz", "3 Hz"], ["1 Hz", "4.0 Hz", "3 Hz"]


@pytest.mark.parametrize(
    ("tables", "key", "value", "expected"),
    [
        (ONE_TRAP, "experiment.trap_frequencies.y", "4.0 Hz", CHANGED),
        (ONE_TRAP, "Experiment.Trap_Frequencies.Y", "4.0 Hz", CHANGED),
        (ONE_TRAP, "experiment.trap_frequencies.2", "4.0 Hz", CHANGED),
        (ONE_TRAP, "experiment.trap_frequencies.1.y", "4.0 Hz", [CHANGED, UNCHANGED, UNCHANGED]),
        (THREE_TRAPS, "experiment.trap_frequencies.y", "4.0 Hz", [CHANGED] * 3),
        (THREE_TRAPS, "experiment.trap_frequencies.3.y", "4.0 Hz", [UNCHANGED, UNCHANGED, CHANGED]),
        (PAIR, "model.potential.1", 4, [4, "r^2"]),
        (PAIR, "model.omega.2", 4, [1.2, 4]),
        (PAIR, "model.beta.1.2", 4, [[3, 4], [4, 2]]),
        (PAPER, "model.potential.1", 4, [4]),
        (PAPER, "discretization.cells.2", 4, [256, 4]),
    ],
)
def test_set_vary_and_python_reach_the_same_entry(tables, key, value, expected):
    table, name = key.lower().split(".")[:2]
    assert override(tables, [f"{key}={value}"])[table][name] == expected
    assert with_keys(tables, {key: value})[table][name] == expected
    assert with_value(tables, key, 4)[table][name] == expected


def test_an_entry_is_one_of_what_the_earlier_assignments_made(build):
    changes = ["model.beta=[[3, 1], [1, 2]]", "model.potential.2=2*r^2", "model.potential.1=r^2"]
    equation = build(base=override(PAPER, changes)).equation
    assert [potential.description for potential in equation.potentials] == ["r^2", "2*r^2"]
    species = override(ONE_TRAP, ["experiment.species.2=41K", "experiment.potential.3=x"])
    assert species["experiment"]["species"] == ["87Rb", "41K", "87Rb"]
    assert species["experiment"]["potential"] == [0, 0, "x"]
    own_trap = override(ONE_TRAP, [f"experiment.trap_frequencies.2={CHANGED}"])
    assert own_trap["experiment"]["trap_frequencies"] == [UNCHANGED, CHANGED, UNCHANGED]


@pytest.mark.parametrize(
    ("tables", "key", "cause"),
    [
        (PAIR, "model.potential.3", "no entry 3. They count from 1 to 2"),
        (PAIR, "model.potential.0", "no entry 0"),
        (PAIR, "solver.seed.1", "is not given"),
        (PAPER, "model.beta.1.1", "not a list"),
        (PAIR, "model.beta.1", "takes two numbers"),
        (ONE_TRAP, "solver.initial.2", "set it as a whole"),
        (PAIR, "model.omega.x", "unknown key"),
        (ONE_TRAP, "experiment.trap_frequencies.4.x", "no entry 4"),
        (ONE_TRAP, "experiment.trap_frequencies.w", "unknown key"),
    ],
)
def test_entries_that_are_not_there(tables, key, cause):
    with pytest.raises(InputError, match=cause):
        override(tables, [f"{key}=1"])


@pytest.mark.parametrize("word", ["free", "Free"])
def test_an_entry_of_free_fractions_starts_from_equal_ones(word):
    three = with_keys(PAIR, {"model.beta": np.eye(3), "model.fractions": [0.1, 0.1, 0.8]})
    free = override(three, [f"model.fractions={word}"])
    assert free["model"]["fractions"] == word
    for tables in (
        override(free, ["model.fractions.1=0.3"]),
        override(three, [f"model.fractions={word}", "model.fractions.1=0.3"]),
        with_value(free, "model.fractions.1", 0.3),
    ):
        assert tables["model"]["fractions"] == pytest.approx([0.3, 0.35, 0.35])


SAMPLES = {"file": "/a.npy", "bounds": [[-6, 6], [-6, 6]]}


@pytest.mark.parametrize("potential", [SAMPLES, [SAMPLES, SAMPLES]])
@pytest.mark.parametrize(
    ("assignment", "changed"),
    [
        ("model.potential.2.file=2024", {"file": str(Path.cwd() / "2024")}),
        ("Model.Potential.2.Interpolation=cubic", {"interpolation": "cubic"}),
        ("model.potential.2.bounds.1.2=7", {"bounds": [[-6, 7], [-6, 6]]}),
    ],
)
def test_an_inner_key_of_one_entry(potential, assignment, changed):
    tables = with_keys(PAIR, {"model.potential": potential})
    assert override(tables, [assignment])["model"]["potential"] == [SAMPLES, SAMPLES | changed]
    assert tables["model"]["potential"] == potential


def test_inner_keys_turn_one_formula_into_samples(build, tmp_path):
    np.save(tmp_path / "v.npy", np.ones((3, 3)))
    changes = {
        "model.potential.2.file": tmp_path / "v.npy",
        "model.potential.2.bounds": ((-6, 6), (-6, 6)),
    }
    potentials = build(base=with_keys(PAIR, changes)).equation.potentials
    assert [potential.description for potential in potentials] == ["r^2", "3×3 samples from v.npy"]


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("model.potential.3.file", "no entry 3"),
        ("model.potential.2.fiel", "Did you mean 'file'"),
        ("model.omega.2.file", "has no such part"),
        ("solver.reference.2.result", "set it as a whole"),
    ],
)
def test_inner_keys_that_are_not_there(key, cause):
    with pytest.raises(InputError, match=cause):
        override(PAIR, [f"{key}=a.npy"])
