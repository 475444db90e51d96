"""Terms of the user's own. docs/validation.md gives the origin of each known value."""

from dataclasses import replace

import numpy as np
import pytest
from support.problems import accuracy, assert_meets, bao, box, cubes, equation_with, triangles

import gpfem
from gpfem.energy.collapse import may_collapse

pytestmark = pytest.mark.parallel

PAIR = [[50, 35], [35, 50]]
SPIN_ORBIT = {"spin_orbit": "2*real(conj(u1)*px(u1) - conj(u2)*px(u2))"}
UNIFORM_FIELD = "-real(conj(u)*(x*py(u) - y*px(u))) + r^2/2*n"
RING = {"bounds": [0, 10], "periodic": "x"}


def with_term(potential, beta, formula, **more):
    return bao(potential, beta, terms={"own": formula}, **more)


def test_a_beta_that_varies_in_space():
    result = gpfem.solve(with_term("x^2/2", 0, "(20 + 15*tanh(x))/2 * n^2"))
    assert_meets(result, 2.45823031, 1e-8)
    assert list(result.summary["energy_terms"]) == [
        *("kinetic", "potential", "rotation", "interaction", "own")
    ]
    assert abs(result.summary["observables"]["virial_defect"]) < 1e-5


def test_stripes_of_a_spin_orbit_coupled_gas():
    result = gpfem.solve(bao("x^2/2", PAIR, rabi=3, terms=SPIN_ORBIT), starts=8)
    assert_meets(result, 2.63952518, 1e-8)
    assert abs(result.summary["observables"]["virial_defect"]) < 1e-5


@pytest.mark.long
def test_a_term_is_added_as_written_in_either_convention():
    in_bao = with_term("x^2/2", 3, "7*n^3 + 0.1*x*n")
    in_henning = replace(in_bao, convention="henning", potential="x^2", beta=6)
    assert gpfem.solve(in_henning).energy == pytest.approx(gpfem.solve(in_bao).energy, abs=1e-12)


BUILT_IN = {
    "quintic": (bao("x^2/2", 5, quintic=60), {"terms": {"quintic": "20*abs(u)^6"}}),
    "lhy": (bao("x^2/2", -3, lhy=40), {"terms": {"lhy": "16*n^2.5"}}),
    "rabi": (
        bao("x^2/2", [[50, 35], [35, 40]], rabi=3),
        {"terms": {"rabi": "3*real(conj(u1)*u2)"}, "fractions": "free"},
    ),
    "omega": (
        bao("r^2/2", 40, 0.75),
        {"terms": {"rotation": "-0.75*real(conj(u)*(x*py(u) - y*px(u)))"}},
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("key", BUILT_IN)
def test_a_built_in_term_written_out_takes_the_same_steps(key):
    model, written = BUILT_IN[key]
    built_in, own = (
        gpfem.solve(one, accuracy(1e-4), starts=2)
        for one in (model, replace(model, **{key: None}, **written))
    )
    assert own.summary["energy_terms"] == pytest.approx(built_in.summary["energy_terms"], abs=1e-8)
    assert own.summary["stability"] == pytest.approx(built_in.summary["stability"], abs=1e-6)
    assert own.summary["iterations"] == built_in.summary["iterations"]
    modes = [result.spectrum("bogoliubov", 3).eigenvalues for result in (own, built_in)]
    assert modes[0] == pytest.approx(modes[1], abs=1e-7)


@pytest.mark.parametrize(
    "model",
    [with_term(0, 0, "x^2/2*n + 200*n^2"), with_term(0, 400, "x^2/2 * abs(u)^2")],
    ids=["with its interaction", "alone"],
)
def test_a_term_may_be_the_trap(model):
    assert_meets(gpfem.solve(model), 21.36006970, 1e-8)


def test_a_far_well_in_a_term_is_found():
    own = gpfem.solve(with_term("x^2/2", 1, "-60*exp(-4*(x - 9)^2)*n"))
    assert own.summary["observables"]["centre"] == pytest.approx([9], abs=0.1)


@pytest.mark.long
def test_an_attraction_outside_the_trap_draws_the_cloud_there():
    # A soliton of β = −50 has E = −β²/24, and the trap adds 12.5.
    result = gpfem.solve(with_term("x^2/2", 0, "-25*exp(-(x - 5)^2)*n^2"), starts=2)
    assert result.energy == pytest.approx(12.5 - 50**2 / 24, abs=0.2)


def test_a_gausson():
    # The logarithm binds the Gaussian n = √(2/π) exp(−2x²), with no trap.
    model = with_term(0, 0, "-n*log(n + 1e-20)", domain={"dimension": 1})
    result = gpfem.solve(model, max_iterations=100)
    assert_meets(result, 1 + np.log(np.pi / 2) / 2, 1e-12)
    assert result.summary["warnings"] == []


def test_a_density_with_a_greatest_value():
    result = gpfem.solve(with_term("x^2/2", 0, "-3*n*log(1 - 2*n)"), starts=4)
    assert result.converged and result.summary["observables"]["peak_density"] < 0.5
    assert abs(result.summary["observables"]["virial_defect"]) < 1e-5


def test_a_flux_through_a_ring_winds_the_phase():
    # Of the waves k = 2πm/10, the one nearest to 0.8 has the least k²/2 − 0.8k.
    result = gpfem.solve(with_term(0, 10, "-0.8*real(conj(u)*px(u))", domain=RING), starts=4)
    assert_meets(result, 0.5 + (0.2 * np.pi) ** 2 / 2 - 0.16 * np.pi, 1e-12)


@pytest.mark.long
@pytest.mark.parametrize("formula", ["where(r < 1.5, 25, 5) * n^2", "5*n*log(1 + (r < 1.5)*20*n)"])
def test_the_estimate_covers_a_curved_jump_in_a_coefficient(formula):
    model = with_term("r^2/2", 0, formula, domain=box(5))
    rough, fine = (gpfem.solve(model, accuracy(wanted), starts=1) for wanted in (3e-2, 3e-3))
    assert fine.summary["energy_error_estimate"] < 3e-3
    estimates = sum(result.summary["energy_error_estimate"] for result in (rough, fine))
    assert abs(rough.energy - fine.energy) < estimates


@pytest.mark.long
@pytest.mark.parametrize("mesh", [triangles(10), cubes(4, 4)], ids=["compiled", "tabulated"])
def test_all_methods_agree_on_any_kind_of_term(mesh):
    terms = {
        "pairs": "-4*real(conj(u1)^2*u2^2)",
        "coupling": "-exp(-r^2/9)*real(conj(u1)*u2)",
        "mass": "0.2*exp(-r^2)*abs(px(u1))^2",
    }
    model = bao("r^2/2", [[20, 5], [5, 15]], domain=box(4), terms=terms, fractions=[0.7, 0.3])
    results = [
        gpfem.solve(model, mesh, method=method, initial="gaussian", tolerance=1e-6)
        for method in ("newton", "gradient", "cg")
    ]
    assert all(r.converged and np.diff(r.history["energy"]).max() < 1e-12 for r in results)
    assert [r.energy for r in results] == pytest.approx([results[0].energy] * 3, abs=1e-10)
    summary = results[0].summary
    assert [part["fraction"] for part in summary["components"]] == pytest.approx([0.7, 0.3])
    assert "not stationary in real time" in summary["warnings"][0]
    with pytest.raises(gpfem.InputError, match='fractions = "free"'):
        results[0].spectrum("bogoliubov", 1)


def test_free_fractions_find_their_balance_or_empty_a_component():
    # In one shape, 50a² + 70ab + 60b² is least at a = 5/8. If they separate, one takes all.
    mixed = gpfem.solve(bao("x^2/2", [[50, 35], [35, 60]], fractions="free"))
    assert mixed.summary["components"][0]["fraction"] == pytest.approx(5 / 8, abs=1e-6)
    model = bao("x^2/2", [[450, 600], [600, 400]], fractions="free")
    single = gpfem.solve(model, starts=8)
    assert_meets(single, 21.36006970, 1e-8)
    assert single.summary["components"][0]["fraction"] < 1e-12
    assert single.summary["stability"]["verdict"] == "minimum"


@pytest.mark.parametrize(
    ("model", "stop"),
    [
        (with_term("r^2/2", 10, "-0.1*n^3"), "collapse"),
        (with_term("r^2/2", 0, "-2.93*n^2"), "collapse"),
        (with_term("x^2/2", 0, "-1.24*n^3"), "collapse"),
        (with_term("x^2/2", 1, "-abs(px(u))^2"), "collapse"),
        (with_term("r^2/2", -10, "0.1*n^1.5"), "collapse"),
        (with_term("r^2/2", PAIR, "n1^3 - n2^3"), "collapse"),
        (with_term("x^2/2", 10, "n*log(1 - n/2)"), "collapse"),
        (with_term("x^2/2", 0, "100*n^2 + n*log(1 - n/2)"), "collapse"),
        (with_term("x^2/2", 0, "1000*n^2 + 0.01*n*log(1 - n/2)"), "collapse"),
        (with_term("x^2/2", 50, "-0.01*n^2/(2 - n)"), "collapse"),
        (with_term("x^2/2", 50, "-0.01*n^2/(1 - n + n^2/4)"), "collapse"),
        (with_term("x^2/2", 50, "-0.01*n*exp(1/(2 - n)^2)"), "collapse"),
        (with_term("x^2/2", 50, "1 - exp(n/100)"), "collapse"),
        (with_term("r^2/2", 10, "-0.05*n^2*log(1 + n)"), "collapse"),
        (with_term("r^2/2", 100, "-0.2*n^2*log(1 + log(1 + n))"), "collapse"),
        (
            bao("x^2/2", 1, terms={"a": "20*(x - 1)^2*n^3", "b": "(20*(x - 2)^2 - 11.3)*n^3"}),
            "collapse",
        ),
        (with_term("x^2/2", -2, "-x^4*n/1e4"), "unbound"),
        (with_term("x^2/2", 0, "-x^4*n/100"), "unbound"),
        (with_term("r^2/2", 1, "-1.2*real(conj(u)*(x*py(u) - y*px(u)))"), "unbound"),
    ],
)
def test_an_energy_with_no_lower_bound_gives_no_number(model, stop, folder):
    result = gpfem.solve(model, output=folder)
    assert (result.converged, result.summary["stop_reason"]) == (False, stop)
    assert np.isnan(result.energy) and gpfem.load(folder).summary["energy"] is None
    with pytest.raises(gpfem.InputError, match="no state"):
        result.spectrum("hessian", 1)


@pytest.mark.parametrize(
    "formula",
    [
        # Summands cancel at low density, which leaves round-off.
        "1000*(n - 100*log(1 + n/100))",
        "1e5*(exp(-n) - 1 + n)",
        "1e6*(n - log(1 + n))",
        "n - 1e4*log(1 + n/1e4)",
        # These overflow on the way to a modest value.
        "-log(cosh(n))",
        "-n*log(1 + exp(n))",
        "-n*log(1 + exp(10*(n - 1)))/10",
        "-n*exp(10*(n - 1))/(1 + exp(10*(n - 1)))",
        "-n*sinh(n)/cosh(n)",
        # A pole that repels, zeros over zeros, and a cusp.
        "n^2/(2 - n)^2",
        "n*(exp(n - 2) - 1)/(n - 2)",
        "n*(1 - cos(n - 2))/(n - 2)^2",
        "n*abs(n - 2)^0.5",
    ],
)
def test_a_bounded_energy_is_not_taken_for_a_collapse(formula):
    assert not may_collapse(equation_with(1, beta=0, terms={"own": formula}))


def test_a_result_with_no_state_is_no_start(folder):
    result = gpfem.solve(with_term("x^2/2", 0, "-n^4"), output=folder)
    for initial in result, {"result": str(folder)}:
        with pytest.raises(gpfem.InputError, match="no state"):
            gpfem.solve(bao("x^2/2", 1), initial=initial)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "beta"),
    [
        # All atoms in the second component, though the first attracts too.
        (with_term(0, [[-2, 3], [3, -5]], "-0.1*n1", fractions="free"), -5),
        # At a quarter turn between the two components.
        (with_term(0, np.zeros((2, 2)), "4*real((conj(u1)*u2)^2)", fractions="free"), -2),
        # On the lower of two plateaus.
        (with_term(0, 0, "-((abs(x) < 8) + 3*(abs(x - 40) < 8))*n^2"), -6),
    ],
    ids=["composition", "phase", "place"],
)
def test_a_soliton_finds_its_strongest_attraction(model, beta):
    result = gpfem.solve(replace(model, domain={"dimension": 1}))
    assert result.energy == pytest.approx(-(beta**2) / 24, abs=1e-6)


@pytest.mark.long
def test_a_magnetic_field_binds_a_cloud_with_no_trap():
    # The gauge A = (−y, x) is a rotation at Ω = 1 in the trap r²/2, which a round cloud ignores.
    assert_meets(gpfem.solve(with_term(0, -2, UNIFORM_FIELD)), 0.8228982849, 1e-9)


@pytest.mark.long
def test_in_a_uniform_field_a_site_binds_alike_wherever_it_is():
    def energy(place):
        site = f"-1.5*exp(-((x - {place})^2 + y^2)/8)*n^2"
        return gpfem.solve(bao(0, -1, terms={"gauge": UNIFORM_FIELD, "site": site})).energy

    assert energy(12) == pytest.approx(energy(0), abs=1e-6)


@pytest.mark.long
def test_a_soliton_in_a_lattice_is_bound():
    model = bao("sin(x)^2", -4, quintic=0.03, domain={"dimension": 1})
    own = gpfem.solve(replace(model, quintic=None, terms={"own": "0.01*n^3"}))
    assert own.energy == pytest.approx(gpfem.solve(model).energy, abs=1e-9)
    assert own.summary["warnings"] == []


@pytest.mark.long
@pytest.mark.parametrize(
    ("potential", "lowest", "highest"),
    [
        # A free soliton has the energy −3/2. A narrow well lowers it by most of its depth.
        ("-exp(-x^2) - 0.3*(x > 500)", -2.5, -2.4),
        ("-exp(-x^2) - 3*(x > 500)", -4.5, -4.4999),
        ("cos(x/20)^2", -1.5, -1.499),
    ],
)
def test_a_soliton_finds_the_lowest_place_far_away(potential, lowest, highest):
    for model in with_term(potential, 0, "-3*n^2"), bao(potential, -6):
        assert lowest <= gpfem.solve(model).energy < highest


def test_a_repulsion_that_grows_outwards_needs_a_domain():
    with pytest.raises(gpfem.InputError, match=r"Give a \[domain\]"):
        gpfem.solve(with_term(0, 0, "exp(x^2)*n^2"))


@pytest.mark.long
def test_the_estimate_knows_the_mass_at_the_wall():
    # The mass falls outwards, which makes the tail far longer than the trap's own.
    model = with_term("x^2/2", 1, "2*x^2*abs(px(u))^2")
    truth = gpfem.solve(replace(model, domain=box(80, 1)), accuracy(1e-9)).energy
    assert_meets(gpfem.solve(model), truth, 1e-9)


def test_an_attraction_just_short_of_collapse_has_a_minimum():
    # In 1D the limit is π²/8 = 1.2337.
    result = gpfem.solve(with_term("x^2/2", 0, "-1.2*n^3"), starts=1)
    assert result.converged and result.summary["warnings"] == []


def test_an_attraction_far_from_the_cloud_is_a_warning():
    result = gpfem.solve(with_term("x^2/2", 50, "2.5*x*n^2"), starts=1)
    assert "metastable" in result.summary["warnings"][0]


@pytest.mark.long
def test_a_parameter_of_a_term_can_be_swept(folder):
    model = replace(with_term("x^2/2", 0, "k*x*n"), parameters={"k": 0})
    points = gpfem.sweep(model, vary="k", values=[0, 1], output=folder, plots=False)
    assert [point["energy"] for point in points] == pytest.approx([0.5, 0], abs=1e-6)


@pytest.mark.parametrize("mesh", [None, cubes(16, 6)], ids=["grid", "elements"])
def test_terms_that_depend_on_time(mesh):
    # The force sin 2t drives the centre as it would a particle, whatever the interaction does.
    ground = gpfem.solve(bao("x^2/2", 5, domain=box(8, 1)), mesh)
    terms = {"force": "-sin(2*t)*x*n", "ramp": "t*n^2"}
    later = gpfem.evolve(ground, 1, every=1, accuracy=1e-3, changes={"model.terms": terms})
    series = later.summary["series"]
    assert series["centre"][-1] == pytest.approx([(2 * np.sin(1) - np.sin(2)) / 3], abs=1e-4)
    assert series["rms_radii"][-1][0] > 1.005 * series["rms_radii"][0][0]
    with later._energy() as (_, point):
        assert series["energy"][-1] == pytest.approx(point.energy, abs=1e-4)


@pytest.mark.parametrize("mesh", [None, cubes(16, 6)], ids=["grid", "elements"])
def test_a_pulse_of_a_coupling_turns_the_spin_by_its_area(mesh):
    ground = gpfem.solve(
        bao("x^2/2", [[5, 5], [5, 5]], domain=box(8, 1), fractions=[0.9, 0.1]), mesh
    )
    pulse = {"model.terms.pulse": "2*t*imag(conj(u1)*u2)"}
    series = gpfem.evolve(ground, 1, every=1, accuracy=1e-3, changes=pulse).summary["series"]
    # The amplitudes turn by half the area, which is 1.
    turned = np.cos(np.arccos(0.9**0.5) + 0.5) ** 2
    assert series["fractions"][-1] == pytest.approx([turned, 1 - turned], abs=1e-4)
