"""docs/validation.md gives the origin of each known value."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import circulant
from support.evolutions import LINE, assert_covers, distance, series
from support.problems import accuracy, bao, box, cubes, triangles

import gpfem
from gpfem.methods import polishing
from gpfem.problem.formulas.parser import parse_formula

pytestmark = pytest.mark.parallel

QUENCH = {"model.potential": "(1.21*x^2 + 0.64*y^2)/2", "model.omega": 0.5}
# ⟨x²⟩, ⟨y²⟩ and ⟨L₃⟩ at t = 1, 2 and 5.
MOMENTS = [
    [1.739988847, 2.504855721, 0.044646313],
    [1.890865438, 2.970702369, 0.420291312],
    [1.265348539, 5.804986060, 2.048659860],
]


@pytest.fixture(scope="module")
def cloud():
    return gpfem.solve(bao("r^2/2", 100))


@pytest.fixture(scope="module")
def line():
    return gpfem.solve(bao("x^2/2", 10))


@pytest.mark.parametrize(("asked", "within"), [({}, 1e-3), ({"accuracy": 1e-7}, 1e-5)])
def test_a_quench_into_a_rotating_trap(cloud, asked, within):
    result = gpfem.evolve(cloud, 5, every=1, changes=QUENCH, **asked)
    found = series(result)
    assert found["time"].tolist() == [0, 1, 2, 3, 4, 5]
    moments = np.c_[found["rms_radii"] ** 2, found["angular_momentum"]][[1, 2, 5]]
    assert moments == pytest.approx(np.array(MOMENTS), abs=within)
    assert found["energy"] == pytest.approx(3.7979712874, abs=within / 1000)
    assert found["norm"] == pytest.approx(1, abs=1e-10)
    assert result.converged and result.summary["warnings"] == []


@pytest.mark.parametrize(
    ("model", "mesh"),
    [
        (bao("x^2/2", 10), None),
        (bao("x^2/2", 10, domain=box(3, 1)), None),
        (bao("x^2/2", 10, domain=box(5, 1)), cubes(40, 1)),
        (replace(bao("x^2", 20, quintic=9, lhy=4), convention="henning"), None),
        (bao(["x^2/2", "x^2"], [[9, 3], [3, 5]], masses=[1, 2]), None),
        (bao(["x^2/2", "x^2"], [[9, 3], [3, 5]], rabi=1), None),
        (bao(["x^2/2", "x^2"], [[9, 3], [3, 5]]), cubes(8, 5)),
        (bao("sin(x)^2", 5, domain={"bounds": [0, np.pi], "periodic": ["x"]}), None),
    ],
    ids=["free", "wall", "elements", "henning", "masses", "rabi", "mixed elements", "periodic"],
)
def test_a_ground_state_stays_put_but_for_its_phase(model, mesh):
    ground = gpfem.solve(model, mesh or accuracy(1e-10))
    result = gpfem.evolve(ground, 1, every=1)
    rates = [
        part["chemical_potential"] for part in ground.summary.get("components", [ground.summary])
    ]
    expected = np.exp(-1j * np.array(rates))[:, None] * ground.sample(LINE)
    assert result.sample(LINE) == pytest.approx(np.squeeze(expected), abs=1e-4)
    assert result.summary["warnings"] == []


@pytest.mark.long
def test_a_vortex_rests_in_the_rotating_frame():
    ground = gpfem.solve(
        bao("(x^2 + 1.2*y^2)/2", 30, 0.6), accuracy(1e-9), initial="vortex", starts=1
    )
    result, x = gpfem.evolve(ground, 1, every=1), np.linspace(-4, 4, 17)
    expected = np.exp(-1j * ground.chemical_potential) * ground.sample(x, x)
    assert result.sample(x, x) == pytest.approx(expected, abs=2e-4)
    assert series(result)["vortices"].tolist() == [1, 1]


@pytest.mark.long
@pytest.mark.parametrize("asked", [1e-4, 1e-3])
def test_a_lattice_in_a_round_trap_starts_as_it_was_stored(seven_vortices, asked):
    """The aliases of a grid that is just fine enough would pull its vortices 1.4e-3 away."""
    result = gpfem.evolve(seven_vortices, 1e-3, every=1, accuracy=asked)
    x = np.linspace(-7, 7, 141)
    turned = np.exp(-1e-3j * seven_vortices.chemical_potential) * seven_vortices.sample(x, x)
    moved = 0.1 * np.linalg.norm(result.sample(x, x) - turned)
    correction, estimate = (result.summary[key] for key in ("start_correction", "error_estimate"))
    assert abs(moved - correction) < estimate and correction < 1e-4


def test_the_last_chemical_potential_is_that_of_the_last_potential(line):
    result = gpfem.evolve(line, 0.2, every=1, changes={"model.potential": "x^2/2 + 10*t"})
    assert result.chemical_potential == pytest.approx(line.chemical_potential + 2, abs=1e-5)


@pytest.mark.long
def test_a_vortex_pair_in_a_periodic_gas():
    ground = gpfem.solve(bao(0, 4096, domain=box(32) | {"periodic": ["x", "y"]}))
    pair = "(x + i*(y - 1))*(x - i*(y + 1)) / sqrt((x^2 + (y - 1)^2 + 1)*(x^2 + (y + 1)^2 + 1))"
    # Its phase jumps at the seam, which leaves the default accuracy out of reach.
    quick, close = (
        gpfem.evolve(ground, 0.2, every=1, imprint=pair, accuracy=asked) for asked in (1e-4, 1e-2)
    )
    assert series(quick)["vortices"].tolist() == series(close)["vortices"].tolist() == [2, 2]
    assert "does not repeat with the box" in quick.summary["warnings"][0] and close.converged


@pytest.mark.parametrize(
    ("model", "mesh"),
    [
        (bao("r^2/2", 20), None),
        (bao("r^2/2", 20, domain={"shape": "disc", "radius": 6}), triangles(8, 5)),
        (bao("r^2/2", 20, dipolar=10), None),
    ],
    ids=["free", "disc of triangles", "dipoles"],
)
def test_a_shifted_cloud_swings_at_the_trap_frequency(model, mesh):
    shifted = {"model.potential": "r^2/2 - 0.5*x"}
    result = gpfem.evolve(gpfem.solve(model, mesh), 2, every=1, accuracy=1e-3, changes=shifted)
    found = series(result)
    assert found["centre"][:, 0] == pytest.approx(0.5 * (1 - np.cos(found["time"])), abs=5e-4)
    # No step normalises.
    assert np.ptp(found["energy"]) < 1e-5 and np.ptp(found["norm"]) < 1e-6


@pytest.mark.long
def test_a_small_kick_rings_at_a_frequency_of_the_spectrum(line):
    result = gpfem.evolve(line, 6, every=0.25, imprint="exp(0.001*i*x^2)", accuracy=1e-6)
    widths = series(result)["rms_radii"][:, 0]
    # A sampled sine obeys w[k + 1] + w[k − 1] = 2 cos(ω dt) w[k] + constant.
    slope = np.polyfit(widths[1:-1], widths[2:] + widths[:-2], 1)[0]
    breathing = line.spectrum("bogoliubov", 2).eigenvalues[1]
    assert np.arccos(slope / 2) / 0.25 == pytest.approx(breathing, abs=2e-3) and breathing < 1.9


def driven_trap(x, t):
    return x[0] ** 2 / 2 - x[0] * np.sin(2 * t)


@pytest.mark.parametrize(
    ("potential", "mesh"),
    [
        pytest.param("x^2/2 - x*sin(2*t)", None, id="formula-grid"),
        pytest.param("x^2/2 - x*sin(2*t)", cubes(16, 7), id="formula-elements"),
        pytest.param(driven_trap, None, id="function-grid"),
        pytest.param(driven_trap, cubes(16, 7), id="function-elements", marks=pytest.mark.long),
    ],
)
def test_a_driven_cloud_follows_a_classical_particle(mesh, potential):
    ground = gpfem.solve(bao("x^2/2", 10, domain=box(8, 1) if mesh else None), mesh)
    first = gpfem.evolve(ground, 1, every=0.5, changes={"model.potential": potential})
    found = series(first)
    t = found["time"]
    position, speed = (2 * np.sin(t) - np.sin(2 * t)) / 3, 2 * (np.cos(t) - np.cos(2 * t)) / 3
    assert found["centre"][:, 0] == pytest.approx(position, abs=1e-5)
    gained = (position**2 + speed**2) / 2 - position * np.sin(2 * t)
    assert found["energy"] == pytest.approx(ground.energy + gained, abs=1e-5)
    # The potential's clock goes on.
    second = series(gpfem.evolve(first, 1, every=1))
    assert second["centre"][-1, 0] == pytest.approx((2 * np.sin(2) - np.sin(4)) / 3, abs=1e-4)


@pytest.mark.parametrize("asked", [1e-3, 1e-6])
def test_a_released_gaussian_gets_the_room_it_needs(asked):
    ground = gpfem.solve(bao("x^2/2", 0))
    result = gpfem.evolve(ground, 2, changes={"model.potential": 0}, every=2, accuracy=asked)
    exact = np.exp(-(LINE**2) / (2 + 4j)) / np.sqrt((1 + 2j) * np.sqrt(np.pi))
    assert distance(result, exact) < result.summary["error_estimate"] < asked


@pytest.mark.long
def test_a_hard_kick_gets_a_finer_grid():
    soliton = gpfem.solve(bao(0, -4))
    result = gpfem.evolve(soliton, 0.2, every=0.2, imprint="exp(25*i*x)")
    exact = np.exp(1j * (25 * LINE - (25**2 / 2 - 2) * 0.2)) / np.cosh(2 * (LINE - 5))
    assert distance(result, exact) < 1e-4 and result.converged


def coherent(centre, speed):
    return np.exp(-((LINE - centre) ** 2) / 2 + 1j * speed * LINE) / np.pi**0.25


@pytest.mark.parametrize("mesh", [None, cubes(16, 7)], ids=["grid", "elements"])
@pytest.mark.parametrize(
    ("force", "swing"),
    [
        ("(t > 1.234)", 1 - np.exp(-1j * (2 - 1.234))),
        ("(t >= 1)", 1 - np.exp(-1j)),
        ("exp(-((t - 1.3)/0.001)^2) / (0.001*sqrt(pi))", 1j * np.exp(-0.7j)),
    ],
    ids=["switch", "switch at an output", "pulse"],
)
@pytest.mark.long
def test_a_sudden_force_is_not_stepped_over(mesh, force, swing):
    ground = gpfem.solve(bao("x^2/2", 0, domain=box(8, 1) if mesh else None), mesh)
    result = gpfem.evolve(ground, 2, every=1, changes={"model.potential": f"x^2/2 - x*{force}"})
    exact = coherent(swing.real, swing.imag)
    phase = np.sign(np.vdot(exact, result.sample(LINE)))
    assert distance(result, phase * exact) < 2e-5 and result.converged


def test_a_thin_step_does_not_fall_between_the_points():
    changes = {"model.potential": "x^2/2 + 3*(abs(x - 0.6) < 0.05)"}
    result = gpfem.evolve(
        gpfem.solve(bao("x^2/2", 0)), 0.1, every=1, accuracy=1e-3, changes=changes
    )
    # By the eigenvectors of a dense Fourier matrix.
    x, h = np.linspace(-8, 8, 800, endpoint=False, retstep=True)
    heights = parse_formula("V", changes["model.potential"], {})(x[:, None])
    kinetic = circulant(np.fft.ifft((2 * np.pi * np.fft.fftfreq(800, h)) ** 2 / 2).real)
    levels, modes = np.linalg.eigh(kinetic + np.diag(heights))
    exact = modes @ (np.exp(-0.1j * levels) * (np.exp(-(x**2) / 2) / np.pi**0.25 @ modes))
    error = np.sqrt(h) * np.linalg.norm(result.sample(x) - exact)
    assert_covers(result, error, 1e-3)


def test_an_aliased_imprint_is_reported_down_the_chain():
    ground = gpfem.solve(bao("x^2/2", 0, domain=box(8, 1)), cubes(32, 2))
    first = gpfem.evolve(ground, 0.05, every=1, imprint="exp(25*i*x)")
    assert any("outgrows the mesh by t = 0:" in note for note in first.summary["warnings"])
    second = gpfem.evolve(first, 0.05, every=1)
    assert second.summary["warnings"][0].startswith("in the source, the cloud outgrows")


def test_rabi_oscillations():
    ground = gpfem.solve(bao("x^2/2", np.full((2, 2), 5), fractions=[0.999999, 0.000001]))
    found = series(gpfem.evolve(ground, 2, every=0.5, changes={"model.rabi": 2}))
    assert found["fractions"][:, 1] == pytest.approx(np.sin(found["time"]) ** 2, abs=1e-5)


@pytest.mark.parametrize(
    ("domain", "mesh", "changes", "warning"),
    [
        (box(6, 1), None, {"model.potential": 0}, "reaches the wall"),
        (None, cubes(8, 6), {"model.potential": 0}, "reaches the wall"),
        (
            None,
            None,
            {"model.potential": "-2*exp(-x^2)", "discretization.max_unknowns": 80},
            "end of its box",
        ),
        pytest.param(
            box(6, 1),
            cubes(12, 2),
            {"model.beta": -30},
            "outgrows the mesh",
            marks=pytest.mark.long,
        ),
    ],
)
def test_no_reflected_or_aliased_cloud_comes_in_silence(domain, mesh, changes, warning):
    ground = gpfem.solve(bao("x^2/2", 1, domain=domain), mesh)
    result = gpfem.evolve(ground, 3, every=3, changes=changes, accuracy=1e-2)
    assert any(warning in note for note in result.summary["warnings"])


@pytest.mark.long
def test_an_imprint_that_is_not_smooth_is_told_to_miss_the_accuracy():
    ground = gpfem.solve(bao("r^2/2", 10), accuracy(1e-4))
    result = gpfem.evolve(ground, 0.2, every=0.2, imprint="exp(i*atan2(y, x))")
    assert series(result)["angular_momentum"] == pytest.approx(1, abs=0.02)
    assert not result.converged and "not smooth" in result.summary["warnings"][-1]


@pytest.mark.parametrize("domain", [None, {"shape": "disc", "radius": 4}], ids=["grid", "elements"])
def test_a_first_state_that_is_not_minimised_again_is_told(domain, monkeypatch):
    ground = gpfem.solve(bao("r^2/2", 10, domain=domain), accuracy(1e-2))
    options = {"every": 1e-3, "accuracy": 1e-3}
    assert not any(
        "residual" in text for text in gpfem.evolve(ground, 1e-3, **options).summary["warnings"]
    )
    monkeypatch.setattr(polishing, "_MOST_STEPS", 0)
    assert any(
        "residual" in text for text in gpfem.evolve(ground, 1e-3, **options).summary["warnings"]
    )
