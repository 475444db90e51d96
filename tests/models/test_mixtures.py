"""docs/validation.md gives the origin of each known value."""

from dataclasses import replace

import numpy as np
import pytest
import pyvista
from support.problems import COMM, accuracy, assert_meets, bao, box, cubes, triangles

import gpfem
from gpfem.linalg.mpi import on_root

pytestmark = pytest.mark.parallel

HEAVY = bao("r^2/2", [[100, 40], [40, 80]], masses=[1, 2], fractions=[0.6, 0.4])
RABI = bao(["x^2/2 + 0.5", "x^2/2 - 0.5"], [[100, 94], [94, 97]], rabi=-2)
SMALL = bao(["r^2/2", "(x^2 + 2*y^2)/2"], [[20, 5], [5, 12]], [0.3, 0.2], box(4), masses=[1, 1.5])


def of_each(result, *keys):
    values = result.summary["components"]
    for key in keys:
        values = [value[key] for value in values]
    return np.array(values)


def test_components_with_their_own_masses_and_fractions():
    result = gpfem.solve(HEAVY)
    assert_meets(result, 3.2582954)
    potentials = of_each(result, "chemical_potential")
    assert potentials == pytest.approx([5.070312605, 4.239804708], abs=1e-5)
    assert of_each(result, "fraction") == pytest.approx([0.6, 0.4])
    assert result.chemical_potential == pytest.approx(potentials @ [0.6, 0.4])
    assert abs(result.summary["observables"]["virial_defect"]) < 1e-5


@pytest.mark.long
def test_components_that_repel_lie_side_by_side():
    result = gpfem.solve(bao("(x^2 + 1.44*y^2)/2", [[100, 150], [150, 100]]))
    assert_meets(result, 4.5526215)
    centres = np.sort(of_each(result, "observables", "centre")[:, 0])
    assert centres == pytest.approx([-1.2471007, 1.2471007], abs=1e-5)
    # The mixed state, at 4.795444, and the one that is split along y, at 4.594198, are saddles.
    assert result.summary["minima"] == [result.energy]


@pytest.mark.long
def test_a_separated_pair_turns_freely_in_a_round_trap():
    result = gpfem.solve(bao("r^2/2", [[20, 60], [60, 20]]), accuracy(1e-5), starts=3)
    assert result.summary["stability"]["verdict"] == "degenerate-minimum"
    assert result.spectrum("bogoliubov", 2).eigenvalues.min() > 0.1


@pytest.mark.long
def test_lattices_interlace():
    result = gpfem.solve(bao("r^2/2", [[110, 60], [60, 100]], 0.7))
    assert_meets(result, 3.2070755)
    assert of_each(result, "vortices", "count").tolist() == [3, 3]
    assert of_each(result, "angular_momentum").sum() == pytest.approx(
        -result.summary["energy_terms"]["rotation"] / 0.7
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_rabi_coupling_sets_the_fractions(sign):
    result = gpfem.solve(replace(RABI, rabi=2 * sign))
    assert_meets(result, 7.1653444)
    assert of_each(result, "fraction") == pytest.approx([0.285253466, 0.714746534], abs=1e-6)
    assert of_each(result, "chemical_potential") == pytest.approx([12.639886477] * 2, abs=1e-6)
    assert result.summary["energy_terms"]["rabi"] < 0


@pytest.mark.long
def test_a_weakly_bound_component_gets_a_wide_box():
    # A soliton, and the Pöschl–Teller state in its well. Their response lowers E by 1e-7 or less.
    result = gpfem.solve(bao(0, [[-4, -0.05], [-0.05, 0]], fractions=[0.9, 0.1]), accuracy(1e-5))
    order = (np.sqrt(1 + 8 * 0.05 / 4) - 1) / 2
    bound = -(4**2) * 0.9**3 / 24 - 0.1 * (order * 1.8) ** 2 / 2
    assert -1e-6 < result.energy - bound < result.summary["energy_error_estimate"] < 1e-5


@pytest.mark.long
def test_a_bound_component_does_not_hide_one_that_is_not():
    summary = gpfem.solve(bao(0, [[-4, 0], [0, 1]]), accuracy(1e-3)).summary
    assert summary["stop_reason"] == "unbound" and summary["energy"] is None


@pytest.mark.parametrize(
    "model",
    [
        bao("-5*exp(-x^2)", [[14, 0], [0, 14]]),
        bao(["x^2/2", 0], [[10, -3], [-3, 1]]),
        bao(["x^2/2", 0], [[10, 5], [5, 10]], rabi=-20),
    ],
    ids=["shallow", "attracted", "coupled"],
)
@pytest.mark.long
def test_a_component_that_is_barely_held_is_as_in_a_wide_box(model):
    boxed = gpfem.solve(replace(model, domain=box(40, 1)), cubes(80, 6), starts=1)
    assert gpfem.solve(model, starts=1).energy == pytest.approx(boxed.energy, abs=1e-6)


@pytest.mark.long
def test_three_identical_components_have_the_energy_of_one():
    model = bao("r^2/2", np.full((3, 3), 100), fractions=[0.5, 0.3, 0.2])
    assert_meets(gpfem.solve(model), 3.9459441947, rounding=0)


def test_the_dipole_mode_lies_at_the_trap_frequency():
    # Both have the frequency 1, whatever their masses.
    result = gpfem.solve(replace(HEAVY, potential=["x^2/2", "x^2"]), accuracy(1e-8))
    assert np.abs(result.spectrum("bogoliubov", 4).eigenvalues - 1).min() < 1e-6


def test_spectra_without_interaction_are_those_of_the_components():
    result = gpfem.solve(bao(["x^2/2", "2*x^2 + 0.2"], np.zeros((2, 2))), accuracy(1e-9))
    assert result.spectrum("linearized", 6).eigenvalues == pytest.approx(
        np.repeat([0.5, 1.2, 1.5], 2), abs=1e-6
    )
    assert result.summary["stability"]["gap"] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("model", "mesh"),
    [
        pytest.param(SMALL, cubes(4, 4), marks=pytest.mark.long),
        (replace(SMALL, rabi=1, domain={"shape": "disc", "radius": 4}), triangles(8, 2)),
    ],
    ids=["two spheres", "one sphere"],
)
def test_all_methods_agree(model, mesh):
    best = gpfem.solve(model, mesh, starts=1)
    for method in "newton", "gradient", "cg":
        result = gpfem.solve(model, mesh, method=method, tolerance=1e-7, reference=best)
        assert result.energy == pytest.approx(best.energy, abs=1e-11)
        assert np.diff(result.history["energy"]).max() < 1e-12
        assert result.distance(best) < 1e-5
    assert best.rates().contraction(1) < 1


def test_a_result_has_files_for_each_component_and_opens_again(folder):
    x = np.linspace(-4, 4, 41)
    samples = folder.parent / "v.npy"
    on_root(COMM, lambda: np.save(samples, np.add.outer(x**2, x**2) / 2))
    sampled = {"file": samples.as_posix(), "bounds": box(4)["bounds"], "interpolation": "cubic"}
    model = replace(SMALL, potential=[sampled, lambda x: (x[0] ** 2 + 2 * x[1] ** 2) / 2])
    result = gpfem.solve(model, cubes(4, 4), output=folder, starts=1)
    assert result.energy == pytest.approx(
        gpfem.solve(SMALL, cubes(4, 4), starts=1).energy, abs=1e-9
    )
    assert {path.name for path in folder.glob("[dp]*.png")} == {
        f"{name}.png" for name in ("density", "density_1", "density_2", "phase_1", "phase_2")
    }
    grid = pyvista.read(folder / "solution.vtu")
    assert grid["density"] == pytest.approx(grid["density_1"] + grid["density_2"])
    assert grid.integrate_data()["density_2"] == pytest.approx([0.5], abs=2e-3)
    assert result.state.ufl_shape == (4,)
    gap = gpfem.load(folder).stability()["gap"]
    assert gap == pytest.approx(result.summary["stability"]["gap"], rel=1e-6)
    resumed = gpfem.solve(model, cubes(4, 4), output=folder, starts=1, resume=True, plots=False)
    assert resumed.summary["iterations"] == result.summary["iterations"]


@pytest.mark.long
def test_one_entry_can_be_swept(folder):
    model = bao("x^2/2", [[10, 0], [0, 10]], domain=box(7, 1))
    options = {"vary": "model.beta.1.2", "values": [0, 10], "output": folder, "plots": False}
    points = gpfem.sweep(model, cubes(10, 6), **options)
    alone = [gpfem.solve(replace(model, beta=beta), cubes(10, 6)).energy for beta in (5, 10)]
    assert [point["energy"] for point in points] == pytest.approx(alone, abs=1e-10)


def test_each_component_may_have_its_own_start():
    model, pair = bao("x^2/2", [[20, 60], [60, 20]]), ["exp(-(x - 1)^2)", "exp(-(x + 1)^2)"]
    result = gpfem.solve(model, method="cg", initial=pair)
    assert np.sign(of_each(result, "observables", "centre")).ravel().tolist() == [1, -1]
    with pytest.raises(gpfem.InputError, match="has 2 components, and this problem has 1"):
        gpfem.solve(bao("x^2/2", 1), initial=result)
