from math import pi, sqrt

import numpy as np
import pytest
from support.problems import constants

from gpfem.errors import InputError
from gpfem.problem.laboratory.experiment import laboratory
from gpfem.problem.laboratory.units import hertz, kilograms, metres

# CODATA 2018, and the mass of ⁸⁷Rb to seven digits.
HBAR, BOLTZMANN, BOHR, MASS = 1.054571817e-34, 1.380649e-23, 5.29177210903e-11, 1.443161e-25
RUBIDIUM = {
    "experiment": {
        "species": "Rb87",
        "atoms": 1e4,
        "scattering_length": "100 a0",
        "trap_frequencies": ["30 Hz", "20 Hz", "0.4 kHz"],
    }
}


def oscillator_length(frequency):
    return sqrt(HBAR / (MASS * 2 * pi * frequency))


@pytest.mark.parametrize(
    ("geometry", "frequency", "frozen", "potential"),
    [
        ("3D", 20, [], (1.5**2 + 1 + 20**2) / 2),
        ("quasi-2d", 20, [400], (1.5**2 + 1) / 2),
        ("quasi-1d", 30, [20, 400], 1 / 2),
    ],
)
def test_coefficients_match_a_calculation_in_si(build, geometry, frequency, frozen, potential):
    problem = build({"experiment.geometry": geometry}, base=RUBIDIUM)
    dimension, length = 3 - len(frozen), oscillator_length(frequency)
    coupling = 4 * pi * HBAR**2 * 100 * BOHR / MASS
    for tight in frozen:
        coupling /= sqrt(2 * pi) * oscillator_length(tight)
    beta = 1e4 * coupling / (HBAR * 2 * pi * frequency * length**dimension)
    equation = problem.equation
    assert (equation.convention, problem.dimension) == ("bao", dimension)
    assert constants(equation)["β"].item() == pytest.approx(beta)
    assert equation.to_user * equation.potentials[0].evaluate(
        np.ones((1, dimension))
    ) == pytest.approx([potential])
    assert problem.units.length / length == pytest.approx(1)
    assert build(base=problem.tables).tables == problem.tables


def test_rotation_and_extra_potential(build):
    changes = {"experiment.rotation_frequency": "−14 Hz", "experiment.potential": "3 - abs(y)"}
    equation = build(changes, base=RUBIDIUM).equation
    assert constants(equation)["Ω"].item() == pytest.approx(-0.7)
    assert equation.to_user * equation.potentials[0].evaluate(np.array([[0, 1, 0]])) == [2.5]
    assert not equation.potentials[0].smooth


@pytest.mark.parametrize("species", ["87Rb", "Rb-87", "⁸⁷Rb", "rb 87", "rubidium-87"])
def test_spellings_of_a_species(build, species):
    scales = build({"experiment.species": species}, base=RUBIDIUM).units
    assert scales.mass / MASS == pytest.approx(1)


@pytest.mark.parametrize(
    ("convert", "text", "expected"),
    [
        (hertz, "20Hz", 20),
        (hertz, "2 KHZ", 2000),
        (hertz, "100 rad/s", 100 / (2 * pi)),
        (hertz, "1 krad / s", 1000 / (2 * pi)),
        (hertz, "20 cycles/s", 20),
        (hertz, "120 rpm", 2),
        (metres, "100 a₀", 100 * BOHR),
        (metres, "100 au", 100 * BOHR),
        (metres, "0.005\u00a0µm", 5e-9),
        (metres, "53 Å", 5.3e-9),
        (kilograms, "86.90918 u", MASS),
        (kilograms, "1.44 × 10⁻²⁵ kg", 1.44e-25),
    ],
)
def test_quantities(convert, text, expected):
    assert convert("key", text) / expected == pytest.approx(1)


@pytest.mark.parametrize(
    "value",
    [20, "20", "20 1/s", "20 s^-1", "2π × 20 Hz", "20 m", "20 parrots", "9**9**9 Hz", "1e999 Hz",
     "20 degC/s", "20 dB", "20 mdegC", "20 s/s", "20 dimensionless", "1,5 Hz"],
)  # fmt: skip
def test_bad_frequencies(value):
    with pytest.raises(InputError, match=r"^experiment.rabi_frequency: .*'20 Hz'"):
        hertz("experiment.rabi_frequency", value)


@pytest.mark.parametrize(
    ("key", "value", "others"),
    [
        ("species", "Rb", {}),
        ("species", None, {}),
        ("mass", "87 u", {}),
        ("mass", "0 u", {"experiment.species": None}),
        ("atoms", 0, {}),
        ("scattering_length", "-100 nm", {"experiment.geometry": "quasi-2d"}),
        ("scattering_length", "1 Hz", {}),
        ("trap_frequencies", ["1 Hz"] * 2, {}),
        ("trap_frequencies", ["0 Hz"] * 3, {}),
        ("rotation_frequency", "1 Hz", {"experiment.geometry": "quasi-1d"}),
        ("potential", "z", {"experiment.geometry": "quasi-2d"}),
        ("geometry", "3d", {"domain": {"shape": "disc", "radius": 5}}),
    ],
)
def test_refusals(build, key, value, others):
    with pytest.raises(InputError, match=f"^experiment.{key}: "):
        build({**others, f"experiment.{key}": value}, base=RUBIDIUM)


@pytest.mark.parametrize(
    ("geometry", "hertz", "cause"),
    [
        ("quasi-1d", (0, 0, 0), "positive along y and z, where the geometry 'quasi-1d'"),
        ("quasi-2d", (5, 5, 0), "positive along z, where"),
        ("quasi-1d", (0, 9, 9), "nothing holds the cloud along x[.]"),
        ("3d", (0, 5, 0), "nothing holds the cloud along x and z[.]"),
        ("3d", (5, -5, 5), "cannot be negative"),
    ],
)
def test_a_trap_is_refused_by_the_rule_that_it_breaks(build, geometry, hertz, cause):
    changes = {
        "experiment.geometry": geometry,
        "experiment.trap_frequencies": [f"{number} Hz" for number in hertz],
        "experiment.rotation_frequency": None,
    }
    with pytest.raises(InputError, match=cause):
        build(changes, base=RUBIDIUM)


@pytest.mark.parametrize("species", ["40Ca", "86Sr", "88Sr", "168Yb", "170Yb", "172Yb", "176Yb"])
def test_an_isotope_weighs_a_little_less_than_its_nucleons(build, species):
    daltons = build({"experiment.species": species}, base=RUBIDIUM).units.mass / 1.66053907e-27
    assert 0.03 < int(species[:-2]) - daltons < 0.1


def test_results_in_laboratory_units(build):
    summary = {
        "energy": 3.0,
        "chemical_potential": 5.0,
        "observables": {"rms_radii": [1.0, 2.0], "peak_density": 0.1, "healing_length": None},
        "vortices": {"positions": [[0.0, -1.0]]},
    }
    results = laboratory(build(base=RUBIDIUM).units, summary)
    length = 1e6 * oscillator_length(20)
    assert results["energy_per_atom_hz"] == pytest.approx(60)
    assert results["chemical_potential_nk"] == pytest.approx(5e9 * HBAR * 2 * pi * 20 / BOLTZMANN)
    assert results["rms_radii_um"] == pytest.approx([length, 2 * length])
    assert results["peak_density_per_um2"] == pytest.approx(1e3 / length**2)
    assert results["vortex_positions_um"] == [pytest.approx([0, -length])]
    assert results["healing_length_um"] is None
