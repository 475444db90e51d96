"""The ground states of spinors. docs/validation.md gives the origin of the known energies.

A spinor whose components share one shape has the energy of one component, with its own β.
"""

import csv

import numpy as np
import pytest
from support.problems import assert_meets, bao, cubes

import gpfem
from gpfem.errors import Collapses, InputError

pytestmark = pytest.mark.parallel

LINE = 21.36006970
"""That of β = 400 in V = x²/2."""
RING = {"bounds": [0, 2 * np.pi], "periodic": "x"}


def in_trap(beta, spin=1, **keys):
    return bao("x^2/2", beta, spin=spin, **keys)


def uniform(spin=1, **mean_fields):
    """A gas with βn = 1 on a ring, whose waves have k = 1, 2, …. The couplings are times n."""
    keys = {
        key: 2 * np.pi * value if key in ("spin_exchange", "singlet") else value
        for key, value in mean_fields.items()
    }
    return bao(0, 2 * np.pi, domain=RING, spin=spin, **keys)


def fractions(result):
    return [part["fraction"] for part in result.summary["components"]]


def verdict(result):
    return result.summary["stability"]["verdict"]


def test_a_ferromagnet_of_fixed_magnetisation_is_tilted_and_may_turn_about_z():
    result = gpfem.solve(in_trap(885.4, spin_exchange=-4.1, magnetization=0.4), starts=4)
    assert_meets(result, 36.14738994, 5e-9)
    assert fractions(result) == pytest.approx([0.49, 0.42, 0.09], abs=1e-6)
    summary = result.summary
    assert [summary["magnetization"], summary["spin_length"]] == pytest.approx([0.4, 1], abs=1e-8)
    assert verdict(result) == "degenerate-minimum"
    assert summary["stability"]["gap_beyond_turning"] > 0.01


def test_an_antiferromagnet_leaves_its_middle_component_empty():
    result = gpfem.solve(in_trap(240.8, spin_exchange=7.5, magnetization=0.5), starts=4)
    assert_meets(result, 15.31250008, 5e-9)
    assert fractions(result) == pytest.approx([0.75, 0, 0.25], abs=1e-9)
    empty = result.summary["components"][1]["observables"]
    assert (empty["rms_radii"], empty["peak_density"], empty["healing_length"]) == ([0], 0, None)


def test_the_healing_length_is_that_of_the_spinor_itself():
    # Turned by 45°, a polar state has the fractions of a ferromagnet.
    start = ["-exp(-x^2/30)", "sqrt(2) * exp(-x^2/30)", "exp(-x^2/30)"]
    result = gpfem.solve(in_trap(400, spin_exchange=200), initial=start, starts=1)
    assert fractions(result) == pytest.approx([0.25, 0.5, 0.25], abs=1e-6)
    shape = result.summary["observables"]
    assert shape["healing_length"] == pytest.approx((800 * shape["peak_density"]) ** -0.5)


@pytest.mark.parametrize(
    ("keys", "energy", "expected"),
    [
        pytest.param(
            {"spin_exchange": 2, "spin_orbit": [1, 1], "beta": 20},
            1.33941138,
            ("minimum", [1, 0, 1]),
            id="rashba",
        ),
        pytest.param(
            {"spin_exchange": -5, "terms": {"b": "0.5*x*Fx - 0.5*y*Fy + 0.2*Fz"}, "beta": 50},
            2.13499724,
            ("minimum", [1, 0, 1]),
            id="quadrupole",
            marks=pytest.mark.long,
        ),
    ],
)
def test_a_texture_that_a_turn_with_its_spins_leaves_alone(keys, energy, expected):
    result = gpfem.solve(bao("r^2/2", spin=1, **keys), starts=8)
    assert_meets(result, energy, 5e-9)
    counts = [part["vortices"]["count"] for part in result.summary["components"]]
    assert (verdict(result), counts) == expected
    assert abs(result.summary["observables"]["virial_defect"]) < 1e-5


def test_a_coreless_vortex_turns_freely_in_space_and_in_spin():
    result = gpfem.solve(bao("r^2/2", 100, 0.4, spin=1, spin_exchange=-20), starts=8)
    assert_meets(result, 3.52095824, 5e-9)
    assert verdict(result) == "degenerate-minimum"
    assert result.summary["stability"]["gap_beyond_turning"] > 0.05


def test_spin_2_with_spin_orbit_coupling():
    keys = {"spin_exchange": 12.061236, "singlet": -13.028714, "spin_orbit": [0.5]}
    result = gpfem.solve(in_trap(242.966174, 2, **keys), starts=3)
    assert_meets(result, 14.72162398, 5e-9)
    assert verdict(result) == "degenerate-minimum"


def test_the_first_mesh_holds_the_spin_orbit_wavelength():
    # A change of gauge leaves a ferromagnet at rest, and the energy −spin_orbit²/2.
    result = gpfem.solve(in_trap(410, spin_exchange=-10, spin_orbit=[12]), starts=2)
    assert_meets(result, LINE - 72, 5e-9)
    assert not any("level 3" in stage for stage in result.history["stage"])


@pytest.mark.parametrize(
    ("model", "energy", "filled"),
    [
        (in_trap(400, spin_exchange=8, quadratic_zeeman=0.3, magnetization=0), LINE, 1),
        # A Zeeman shift that dwarfs all else changes nothing at a fixed magnetisation.
        (
            in_trap(400, spin_exchange=8, quadratic_zeeman=1, linear_zeeman=1e4, magnetization=0),
            LINE,
            1,
        ),
        # Without the constraint these two would be saddles.
        (in_trap(300, spin_exchange=100, quadratic_zeeman=1, magnetization=1), LINE + 1, 0),
        (in_trap(360, 2, spin_exchange=10, singlet=-5, magnetization=-2), LINE, 4),
        (in_trap(390, 2, spin_exchange=10, quadratic_zeeman=3, magnetization=1), LINE + 3, 1),
    ],
)
def test_a_magnetisation_that_one_component_has_alone(model, energy, filled):
    result = gpfem.solve(model, starts=2)
    assert_meets(result, energy, 5e-9)
    assert fractions(result) == pytest.approx(np.eye(len(fractions(result)))[filled], abs=1e-12)
    assert verdict(result) == "minimum" and result.summary["warnings"] == []
    potentials = [part["chemical_potential"] for part in result.summary["components"]]
    assert potentials == pytest.approx([result.chemical_potential] * len(potentials))


@pytest.mark.parametrize(
    ("keys", "start", "curvature"),
    [
        # A pair with m = ±1 costs q + spin_exchange n ± spin_exchange n.
        ({"spin_exchange": -0.1, "quadratic_zeeman": 0.3, "linear_zeeman": 5}, [0, 1, 0], 0.1),
        ({"spin_exchange": -0.1, "quadratic_zeeman": 0.15, "linear_zeeman": 5}, [0, 1, 0], -0.05),
        # From m = 1, two atoms go to m = 2 for each that goes to −1, at a cost of 3q and
        # (2/5) singlet n. So the multiplier lies where two curvatures cross.
        ({"spin": 2, "singlet": -0.5, "quadratic_zeeman": 0.04}, [0, 1, 0, 0, 0], 0.04 / 3),
        ({"spin": 2, "singlet": -0.5, "quadratic_zeeman": 0.03}, [0, 1, 0, 0, 0], -0.02 / 3),
    ],
)
def test_the_gap_of_one_component_is_the_least_curvature_that_keeps_m(keys, start, curvature):
    magnetization = len(start) // 2 - start.index(1)
    model = uniform(magnetization=magnetization, **keys)
    options = {"initial": list(map(str, start)), "starts": 1}
    as_it_is = gpfem.solve(model, cubes(4, 4), method="newton", **options)
    assert as_it_is.summary["stability"]["gap"] == pytest.approx(curvature, abs=1e-5)
    assert verdict(as_it_is) == ("minimum" if curvature > 0 else "saddle")
    left = gpfem.solve(model, cubes(4, 4), **options)
    assert verdict(left) == ("minimum" if curvature > 0 else "degenerate-minimum")
    assert (left.energy < as_it_is.energy - 1e-6) == (curvature < 0)
    assert left.summary["magnetization"] == pytest.approx(magnetization, abs=1e-12)


def test_a_gradient_moves_the_multiplier_that_the_verdict_needs():
    # An atom with m = ±1 lies q ± 3 − (0.5 ± 1)²/2 above one with m = 0, and a pair keeps M.
    field = {"field": "(x + 3)*Fz + 0.5*x*(n1 + n3)"}
    model = in_trap(0, quadratic_zeeman=0.75, terms=field, magnetization=0)
    result = gpfem.solve(model, initial=["0", "exp(-x^2/2)", "0"], starts=1)
    assert verdict(result) == "minimum"
    assert result.summary["stability"]["gap"] == pytest.approx(0.75 - 0.625, abs=1e-3)


def test_a_start_that_cannot_have_the_magnetisation_is_refused():
    with pytest.raises(InputError, match="components that must hold atoms"):
        gpfem.solve(in_trap(10, magnetization=0.5), initial=["0", "exp(-x^2)", "1"], starts=1)


def polar_branches(k, exchange=0.3, q=0.2):
    free = k**2 / 2
    magnon = np.sqrt((free + q) * (free + q + 2 * exchange))
    return [np.sqrt(free * (free + 2)), magnon, magnon]


def ferromagnetic_branches(k, exchange=-0.3, p=0.25, q=0.1):
    free = k**2 / 2
    return [np.sqrt(free * (free + 2 * (1 + exchange))), free + p - q, free + 2 * p - 2 * exchange]


@pytest.mark.parametrize(
    ("model", "branches"),
    [
        (uniform(spin_exchange=0.3, quadratic_zeeman=0.2), polar_branches),
        (uniform(spin_exchange=0.3, quadratic_zeeman=0.2, magnetization=0), polar_branches),
        (uniform(spin_exchange=0.3, magnetization=0), lambda k: polar_branches(k, q=0)),
        (
            uniform(spin_exchange=-0.3, linear_zeeman=0.25, quadratic_zeeman=0.1),
            ferromagnetic_branches,
        ),
        (uniform(spin_exchange=-0.3), lambda k: ferromagnetic_branches(k, p=0, q=0)),
    ],
)
def test_a_uniform_gas_has_its_bogoliubov_branches(model, branches):
    """The zero modes of its symmetries are not listed."""
    exact = np.sort(np.ravel(branches(np.arange(-4.0, 5))))
    spectrum = gpfem.solve(model, starts=2).spectrum("bogoliubov", 12)
    errors = abs(spectrum.eigenvalues - exact[exact > 0][:12])
    assert np.all(errors <= spectrum.error_estimates) and errors.max() < 1e-5


def test_a_fully_magnetised_antiferromagnet_has_modes_that_would_lower_its_energy():
    result = gpfem.solve(uniform(spin_exchange=0.3, magnetization=1), starts=1)
    spectrum = result.spectrum("bogoliubov", 5)
    exact = np.ravel(ferromagnetic_branches(np.arange(-2.0, 3), exchange=0.3, p=0, q=0))
    assert spectrum.eigenvalues == pytest.approx(np.sort(exact[exact != 0])[:5], abs=1e-5)
    [warning] = spectrum.warnings
    assert "a minimum only since that is fixed" in warning


def test_a_sweep_finds_the_polar_transition_of_a_ferromagnet(folder):
    """The polar fraction is (1 + q/q₀)/2 up to q₀ = 2|spin_exchange| n."""
    values, critical = np.array([0.2, 0.5, 0.599, 0.601, 0.8]), 0.6
    options = {"vary": "model.quadratic_zeeman", "values": values, "output": folder, "starts": 2}
    points = gpfem.sweep(uniform(spin_exchange=-0.3), cubes(4, 4), **options)
    with (folder / "sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    ratios = np.minimum(values / critical, 1)
    assert [float(row["fraction_2"]) for row in rows] == pytest.approx((1 + ratios) / 2, abs=1e-5)
    lengths = [float(row["spin_length"]) for row in rows]
    assert lengths == pytest.approx(np.sqrt(1 - ratios**2), abs=1e-3)
    assert [row["stability"] for row in rows] == ["degenerate-minimum"] * 3 + ["minimum"] * 2
    assert len(points) == len(values) and (folder / "sweep.png").exists()


def test_a_sweep_of_the_magnetisation_leaves_and_meets_single_components(folder):
    """An antiferromagnet with no quadratic shift has |F| = |M| n."""
    values = np.array([-1, -0.5, 0, 1, 0.8])
    options = {"vary": "model.magnetization", "values": values, "output": folder, "starts": 2}
    points = gpfem.sweep(uniform(spin_exchange=0.3), cubes(3, 3), plots=False, **options)
    assert [point["energy"] for point in points] == pytest.approx(0.5 + 0.15 * values**2)
    with pytest.raises(InputError, match="rates: the theory needs"):
        gpfem.load(folder / "point-000").rates()


def test_a_result_whose_components_sum_to_0_can_start_another_magnetisation():
    options = {"discretization": cubes(3, 3), "starts": 1}
    first = gpfem.solve(
        uniform(2, singlet=-1, magnetization=0), initial=["0", "1", "0", "-1", "0"], **options
    )
    assert fractions(first) == pytest.approx([0, 0.5, 0, 0.5, 0], abs=1e-12)
    result = gpfem.solve(uniform(2, singlet=-1, magnetization=1.5), initial=first, **options)
    # With atoms in m = ±2 alone, |A|² = (1 − M²/4) n²/5.
    assert result.energy == pytest.approx(0.5 - (1 - 1.5**2 / 4) / 10)


def test_a_field_too_faint_to_break_the_symmetry_still_decides_where_the_spins_point():
    result = gpfem.solve(in_trap(440, spin_exchange=-40, linear_zeeman=-1e-5), starts=4)
    assert result.summary["magnetization"] == pytest.approx(-1, abs=0.01)
    assert_meets(result, LINE - 1e-5, 5e-9)


def test_domains_form_where_one_shape_cannot_have_the_least_energy():
    # With q > 0, an antiferromagnet parts m = 0 from m = 1.
    model = in_trap(200, spin_exchange=30, quadratic_zeeman=2, magnetization=0.4)
    result = gpfem.solve(model, starts=8)
    assert_meets(result, 14.76149432, 5e-9)
    up, middle, _ = abs(result.sample(np.linspace(-6, 6, 200))) ** 2
    assert np.sum(up * middle) < 0.2 * np.sqrt(np.sum(up**2) * np.sum(middle**2))


def test_a_spin_exchange_can_make_a_cloud_collapse():
    with pytest.raises(InputError, match=r"collapses.* here it is -7\."):
        gpfem.solve(bao("r^2/2", 1, spin=1, spin_exchange=-8))
    with pytest.raises(Collapses):
        gpfem.solve(bao("r^2/2", -7, spin=1, spin_exchange=9, magnetization=0))


def test_a_full_magnetisation_can_keep_a_cloud_from_collapsing():
    result = gpfem.solve(bao("r^2/2", -7, spin=1, spin_exchange=7, magnetization=1), starts=1)
    assert_meets(result, 1, 0)
    assert result.summary["warnings"] == []


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"spin_exchange": -0.3}, [1, 0, 0]),
        ({"spin_exchange": 0.3}, [0, 1, 0]),
        ({"spin_exchange": 0.3, "magnetization": 0}, [0, 1, 0]),
        ({"spin": 2, "spin_exchange": 0.3, "singlet": 1}, [0, 2 / 3, 0, 0, 1 / 3]),
    ],
)
def test_a_state_that_may_point_anywhere_is_turned_onto_z(keys, expected):
    result = gpfem.solve(uniform(**keys), cubes(3, 3), starts=3, seed=5)
    assert fractions(result) == pytest.approx(expected, abs=1e-8)
    assert verdict(result) == "degenerate-minimum"
