"""A spinor's keys, its terms and its constraints, with no solve."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies
from scipy import constants
from support.problems import constants as coefficients

from gpfem.errors import InputError
from gpfem.problem.constraints import scaling
from gpfem.problem.describe import equation_lines
from gpfem.problem.editing import override, with_value
from gpfem.problem.spin import spin_density, spin_matrices
from gpfem.problem.terms.checks import random_amplitudes

ONE, TWO = {"model.spin": 1}, {"model.spin": 2}
SODIUM = {
    "species": "23Na",
    "atoms": 1e4,
    "spin": 1,
    "scattering_length": {"0": "50 a0", "2": "56 a0"},
    "trap_frequencies": ["100 Hz"] * 3,
}


def experiment(build, **changes):
    return build(base={"experiment": SODIUM | changes})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.spin": 3}, "model.spin: must be 1 or 2, not 3"),
        ({"model.spin": 0.5}, "model.spin: must be 1 or 2"),
        ({"model.spin": "1"}, "model.spin: expected a number"),
        ({"model.spin_exchange": 1}, "model.spin_exchange: is for a spinor"),
        ({"model.magnetization": 0}, "model.magnetization: is for a spinor"),
        ({"model.terms": {"field": "x*Fx"}}, "model.terms.field: unknown name 'Fx'. Only a spinor"),
        (ONE | {"model.potential": "Fz"}, "model.potential: unknown name 'Fz'. Only a spinor"),
        (ONE | {"model.magnetization": 1.01}, "model.magnetization: .* between −1 and 1"),
        (TWO | {"model.magnetization": -2.5}, "model.magnetization: .* between −2 and 2"),
        (ONE | {"model.singlet": 1}, "model.singlet: is for spin 2"),
        (ONE | {"model.beta": np.eye(3)}, "model.beta: must be one number with model.spin"),
        (ONE | {"model.fractions": [0.2, 0.3, 0.5]}, "model.fractions: cannot be given with"),
        (ONE | {"model.rabi": 1}, "model.rabi: cannot be given with model.spin"),
        (ONE | {"model.spin_orbit": [1]}, "model.spin_orbit: expected a list of 2"),
        (ONE | {"model.spin_orbit": 1}, "model.spin_orbit: expected a list of 2"),
        (ONE | {"model.terms": {"t": "n4"}}, "n4 names a missing component"),
        (
            ONE | {"model.magnetization": 0.2, "model.spin_orbit": [0, 1]},
            "model.magnetization: cannot be fixed, since model.spin_orbit does not conserve it",
        ),
        (
            TWO | {"model.magnetization": 0, "model.terms": {"ok": "x*Fz", "rf": "Fx^2"}},
            "model.magnetization: cannot be fixed, since model.terms.rf does not conserve it",
        ),
    ],
)
def test_bad_input_names_its_cause(build, changes, message):
    with pytest.raises(InputError, match=message):
        build(changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"spin": None}, "scattering_length: a table by total spin needs experiment.spin"),
        ({"spin": 2}, "scattering_length: with spin 2 it needs a length for each .* 0, 2, 4"),
        ({"scattering_length": "50 a0"}, "scattering_length: expected a table such as"),
        ({"scattering_length": {0: "5 nm", 1: "5 nm"}}, "scattering_length.1: unknown key"),
        ({"scattering_length": {0: "5 nm", 2: 5}}, "scattering_length.2: expected a number and"),
        ({"atoms": [1, 2, 3]}, "experiment.atoms: "),
        ({"quadratic_zeeman": "3 nm"}, "quadratic_zeeman: '3 nm' is not a frequency"),
        ({"species": "52Cr"}, "magnetic_moment: .* Set it to '0 muB'"),
        ({"rabi_frequency": "1 Hz"}, "rabi_frequency: cannot be given with experiment.spin"),
    ],
)
def test_a_bad_experiment_names_its_cause(build, changes, message):
    with pytest.raises(InputError, match=message):
        experiment(build, **changes)


@pytest.mark.parametrize("spin", [1, 2])
def test_the_spin_matrices_have_the_algebra_of_a_spin(spin):
    x, y, z = spin_matrices(spin)
    assert x @ y - y @ x == pytest.approx(1j * z)
    assert x @ x + y @ y + z @ z == pytest.approx(spin * (spin + 1) * np.eye(2 * spin + 1))


def densities_of_terms(equation, u):
    return {
        term.name: term.density(lambda amplitude: u[amplitude.component])
        for term in equation.terms
        if term.name not in ("kinetic", "potential", "rotation")
    }


@pytest.mark.parametrize(("convention", "factor"), [("bao", 1), ("henning", 2)])
def test_the_terms_are_the_stated_ones(build, convention, factor):
    given = {"beta": 3, "spin_exchange": 5, "singlet": 7, "linear_zeeman": 2, "quadratic_zeeman": 4}
    keys = {f"model.{key}": factor * value for key, value in given.items()}
    terms = {"model.terms": {"field": "Fx + 2*Fy + 3*Fz"}, "model.convention": convention}
    u = random_amplitudes(np.random.default_rng(0), (5,))
    spin = spin_density(u)
    pair = (2 * u[0] * u[4] - 2 * u[1] * u[3] + u[2] ** 2) / 5**0.5
    assert densities_of_terms(build(TWO | keys | terms).equation, u) == pytest.approx(
        {
            "interaction": 3 / 2 * np.vdot(u, u).real ** 2,
            "spin_exchange": 5 / 2 * spin @ spin,
            "singlet": 7 / 2 * abs(pair) ** 2,
            "linear_zeeman": -2 * spin[2],
            "quadratic_zeeman": 4 * abs(u) ** 2 @ [4, 1, 0, 1, 4],
            "field": spin @ [1, 2, 3],
        }
    )


def test_a_parameter_hides_a_spin_density(build):
    changes = ONE | {"parameters.Fz": 3, "model.terms": {"own": "Fz * n"}}
    assert densities_of_terms(build(changes).equation, np.ones(3))["own"] == pytest.approx(9)


@pytest.mark.parametrize("lengths", [[50, 56], [87.9, 91.3, 99]])
def test_two_atoms_of_each_total_spin_scatter_with_its_length(build, lengths):
    spin = len(lengths) - 1
    table = {2 * k: f"{length} a0" for k, length in enumerate(lengths)}
    problem = experiment(build, spin=spin, scattering_length=table, linear_zeeman="30 Hz")
    found, totals = coefficients(problem.equation), 2 * np.arange(spin + 1)
    # The eigenvalues of f₁·f₂, and the projector on the total spin 0.
    exchange = totals * (totals + 1) / 2 - spin * (spin + 1)
    strengths = found["β"] + found["spin_exchange"] * exchange
    strengths += found.get("singlet", 0) * (totals == 0)
    unit = 4 * np.pi * 1e4 * constants.value("Bohr radius") / problem.units.length
    assert strengths == pytest.approx(unit * np.array(lengths))
    assert found["linear_zeeman"] == pytest.approx(0.3)


def test_one_scattering_length_and_one_entry_of_a_list_can_be_set():
    tables = {"experiment": SODIUM}
    changed = override(tables, ['experiment.scattering_length.0="40 a0"'])
    swept = with_value(changed, "experiment.scattering_length.2", 60)
    assert swept["experiment"]["scattering_length"] == {"0": "40 a0", "2": "60.0 a0"}
    shifted = with_value(tables, "experiment.quadratic_zeeman", 5)
    assert shifted["experiment"]["quadratic_zeeman"] == "5.0 Hz"
    model = override({"model": {"spin": 1, "beta": 1, "potential": 0}}, ["model.potential.3=1"])
    assert model["model"]["potential"] == [0, 0, 1]


def test_the_start_of_a_run_states_the_magnetisation(build):
    lines = equation_lines(build(TWO | {"model.magnetization": -0.4, "model.singlet": 3}))
    assert "singlet/2 |A|²" in lines[0] and "∫ F_z = -0.4 " in lines[0]
    assert "singlet = 3" in lines[-1] and "spin = 2" in lines[-1]


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(
    strategies.floats(-2, 2), strategies.lists(strategies.floats(-30, 5), min_size=5, max_size=5)
)
def test_any_filled_state_can_be_scaled_to_any_magnetisation(magnetization, exponents):
    m, norms = np.arange(2.0, -3, -1), 10.0 ** np.array(exponents)
    wanted = np.array([2 + magnetization, 0, 0, 0, 2 - magnetization]) / 4
    scaled = norms * scaling(np.array([m**0, m - magnetization]), wanted, norms)
    assert [scaled.sum(), scaled @ m] == pytest.approx([1, magnetization], abs=1e-13)


def test_a_state_without_the_needed_components_has_no_scaling():
    rows, wanted = np.array([[1, 1, 1], [0.5, -0.5, -1.5]]), np.array([0.75, 0, 0.25])
    assert np.isnan(scaling(rows, wanted, np.array([0, 1.0, 1.0]))).all()
