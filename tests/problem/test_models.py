import numpy as np
import pytest
from scipy import constants
from support.problems import constants as coefficients

from gpfem.energy.traits import attracts
from gpfem.errors import InputError
from gpfem.problem.compare import differences
from gpfem.problem.describe import equation_lines
from gpfem.problem.editing import override, with_value

PAIR = {"model.beta": [[3, 1], [1, 2]]}
SOLID = {"domain": {"bounds": [[-1, 1]] * 3}, "discretization": None}
TWO_SPECIES = {
    "species": ["87Rb", "41K"],
    "atoms": [3000, 1000],
    "scattering_length": [["100 a0", "40 a0"], ["40 a0", "60 a0"]],
    "trap_frequencies": [["20 Hz", "20 Hz", "400 Hz"], ["30 Hz", "30 Hz", "500 Hz"]],
}
DYSPROSIUM = {
    "species": "164Dy",
    "atoms": 1e4,
    "scattering_length": "90 a0",
    "trap_frequencies": ["50 Hz"] * 3,
}
BOHR = constants.value("Bohr radius")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"model.beta": [[3, 1], [2, 2]]},
            "model.beta: the matrix is not symmetric: row 1, column 2",
        ),
        ({"model.beta": [[3, 1], [1]]}, "model.beta: expected one value, or a square matrix"),
        ({"model.beta": [3, 1]}, "model.beta: expected one value, or a square matrix"),
        ({"model.beta": [[3, "a"], ["a", 1]]}, "model.beta: expected a number"),
        (PAIR | {"model.potential": ["x^2"] * 3}, "model.potential: expected a list of 2"),
        (PAIR | {"model.omega": [1]}, "model.omega: expected a list of 2"),
        (PAIR | {"model.masses": 2}, "model.masses: expected a list of 2"),
        (PAIR | {"model.masses": [1, 0]}, "model.masses: must be positive"),
        (PAIR | {"model.fractions": [0.6, 0.5]}, "model.fractions: must sum to 1, not to 1.1"),
        (
            PAIR | {"model.fractions": [0.5, 0.5], "model.rabi": 1},
            "model.fractions: cannot be given with model.rabi",
        ),
        (PAIR | {"model.lhy": 1}, "model.lhy: is for one component"),
        (PAIR | SOLID | {"model.dipolar": 1}, "model.dipolar: is for one component"),
        (
            PAIR | {"solver.initial": ["vortex", "x"]},
            "solver.initial: a list may hold only formulas",
        ),
        ({"model.fractions": [0.5, 0.5]}, "model.fractions: there is one component"),
        ({"model.rabi": 1}, "model.rabi: couples two components"),
        ({"model.lhy": -1}, "model.lhy: must be at least 0"),
        ({"model.dipolar": 1}, "model.dipolar: the dipolar term needs a 3D box"),
        ({"model.dipole_axis": [0, 0, 1]}, "model.dipole_axis: needs model.dipolar"),
        (
            SOLID | {"model.dipolar": 1, "model.dipole_axis": [0, 0, 0]},
            "model.dipole_axis: is zero",
        ),
        (
            SOLID | {"model.dipolar": 1, "discretization.cell": "tetrahedron"},
            "discretization.cell: .* hexahedra",
        ),
    ],
)
def test_bad_models_are_refused_with_the_cause(build, changes, message):
    with pytest.raises(InputError, match=f"^{message}"):
        build(changes)


@pytest.mark.parametrize(
    ("beta", "expected"),
    [
        ([[1, 5], [5, 1]], False),
        ([[1, -0.9], [-0.9, 1]], False),
        ([[1, -1.1], [-1.1, 1]], True),
        ([[-1, 5], [5, 1]], True),
        (1.6 * np.eye(3) - 0.6, True),
    ],
)
def test_attraction_needs_densities_of_negative_energy(build, beta, expected):
    assert attracts(build({"model.beta": beta}).equation) == expected


def test_a_mixture_survives_its_stored_form(build):
    problem = build(PAIR | {"model.potential": ["x^2", "x ** 2 + y"], "model.omega": [0, 1]})
    assert differences(problem.tables, build(base=problem.tables).tables) == []
    assert "β = [[3, 1], [1, 2]], Ω = [0, 1], m = [1, 1], n = [0.5, 0.5]" in equation_lines(problem)


def test_entries_can_be_set(build):
    tables = build(PAIR).tables
    changed = override(tables, ["model.beta.2.1=7", "model.beta.1.1=0", "model.masses.2=3"])[
        "model"
    ]
    assert (changed["beta"], changed["masses"]) == ([[0, 7], [7, 2]], [1, 3])
    assert with_value(tables, "model.fractions.1", 0.25)["model"]["fractions"] == [0.25, 0.75]
    for key, cause in ("model.beta", "name one entry"), ("model.beta.3.1", "no entry 3"):
        with pytest.raises(InputError, match=cause):
            with_value(tables, key, 1)


def test_two_species_in_a_plane(build):
    problem = build(base={"experiment": TWO_SPECIES | {"geometry": "quasi-2d"}})
    equation, length = problem.equation, problem.units.length
    masses = np.array([86.909180529, 40.961825256]) * constants.atomic_mass
    widths = np.sqrt(constants.hbar / (masses * 2 * np.pi * np.array([400, 500])))
    coupling = (
        2
        * np.pi
        * constants.hbar**2
        * 40
        * BOHR
        * (1 / masses).sum()
        / np.sqrt(np.pi * widths @ widths)
    )
    unit = constants.h * 20
    assert coefficients(equation)["β"][0, 1] == pytest.approx(4000 * coupling / length**2 / unit)
    assert equation.fractions.tolist() == [0.75, 0.25]
    potassium = masses[1] * (2 * np.pi * 30 * length) ** 2 / 2 / unit
    assert equation.potentials[1].evaluate(np.array([[1, 0]])) / 2 == pytest.approx([potassium])
    assert build(base=problem.tables).tables == problem.tables


def test_two_states_with_a_rabi_coupling(build):
    states = TWO_SPECIES | {"species": "87Rb", "atoms": 4000, "rabi_frequency": "50 Hz"}
    assert coefficients(build(base={"experiment": states}).equation)["rabi"] == pytest.approx(2.5)


@pytest.mark.parametrize(
    ("species", "length"),
    [
        ("52Cr", 15.1),
        ("164Dy", 130.8),
        ("166Er", 65.5),
        # The length is proportional to the mass.
        *[(f"{number}Dy", 130.8 * number / 164) for number in (160, 162)],
        *[(f"{number}Er", 65.5 * number / 166) for number in (164, 168, 170)],
    ],
)
def test_magnetic_atoms_bring_their_dipolar_length(build, species, length):
    problem = build(base={"experiment": DYSPROSIUM | {"species": species}})
    ratio = coefficients(problem.equation)["dipolar"] / coefficients(problem.equation)["β"].item()
    assert 90 * ratio == pytest.approx(length, abs=0.1)
    assert build(base=problem.tables).tables == problem.tables


def test_quantum_fluctuations(build):
    free = DYSPROSIUM | {"quantum_fluctuations": True, "trap_frequencies": ["0 Hz"] * 3}
    problem = build(base={"experiment": free | {"dipolar_length": "90.001 a0"}})
    gas = 1e4 * (90 * BOHR / 1e-6) ** 3
    beta, lhy = (2 * np.squeeze(coefficients(problem.equation)[key]) for key in ("β", "lhy"))
    # At ε_dd = 1, Q₅ is 3^(5/2)/6.
    assert lhy / beta == pytest.approx(32 / 3 * np.sqrt(gas / np.pi) * 3**2.5 / 6, rel=1e-4)
    assert problem.units.length == pytest.approx(1e-6)


@pytest.mark.parametrize(
    ("experiment", "message"),
    [
        (TWO_SPECIES | {"atoms": 4000}, "atoms: expected a list of 2"),
        (TWO_SPECIES | {"scattering_length": "9 a0"}, "species: there is one component"),
        (
            TWO_SPECIES | {"quantum_fluctuations": True},
            "quantum_fluctuations: is for one component",
        ),
        (DYSPROSIUM | {"geometry": "quasi-2d"}, "magnetic_moment: the dipolar term needs a 3D"),
        (
            DYSPROSIUM | {"dipolar_length": "1 nm", "magnetic_moment": "1 muB"},
            "dipolar_length: cannot",
        ),
        (DYSPROSIUM | {"magnetic_moment": "1 nm"}, "magnetic_moment: .* cannot be converted"),
    ],
)
def test_bad_experiments_are_refused_with_the_cause(build, experiment, message):
    with pytest.raises(InputError, match=f"^experiment.{message}"):
        build(base={"experiment": experiment})
