"""docs/validation.md gives the origin of each known value."""

import numpy as np
import pytest
from scipy.ndimage import label, maximum_filter
from scipy.special import elliprd
from support.problems import COMM, OPEN_SPACES, accuracy, assert_meets, bao, box, cubes

import gpfem
from gpfem.analysis.wells import empty_wells
from gpfem.energy.clouds.expected import cloud_in_free_space
from gpfem.energy.energy import Energy
from gpfem.energy.kernel import KernelTerm
from gpfem.linalg.mpi import largest
from gpfem.meshing.grid import grid, grid_points
from gpfem.problem.build import problem_or_mesh_file
from gpfem.problem.terms.dipoles import Dipoles
from gpfem.search.proposals import Proposals
from gpfem.spaces.tensor.lagrange import TensorLagrangeSpace
from gpfem.spaces.tensor.sine_grid import SineGrid

pytestmark = pytest.mark.parallel

CIGAR = bao("(x^2 + y^2 + 0.25*z^2)/2", 207.16, dipolar=33.146)


def elements(bounds):
    lines = [high * np.sinh(np.linspace(-1.5, 1.5, 7)) / np.sinh(1.5) for _, high in bounds]
    return TensorLagrangeSpace(grid("hexahedron", lines, COMM), 8, exact=False)


@pytest.mark.parametrize("make_space", [elements, lambda bounds: SineGrid(bounds, [40] * 3, COMM)])
@pytest.mark.parametrize(
    ("radii", "axis"),
    [((1, 1.3, 2), (0, 0, 1)), ((0.2, 0.3, 9), (0.48, -0.6, 0.64)), ((5, 4, 0.1), (0.6, 0, 0.8))],
    ids=["round", "cigar", "pancake"],
)
def test_the_energy_of_a_gaussian(radii, axis, make_space):
    radii, volume = np.array(radii), np.prod(radii)
    OPEN_SPACES.append(space := make_space(np.outer(radii, [-9, 9])))
    u = space.interpolate(
        lambda x: np.exp(-np.sum((x / radii) ** 2, 1) / 4) / np.sqrt((2 * np.pi) ** 1.5 * volume)
    )
    factors = volume / 3 * elliprd(*(np.roll(radii, k) ** 2 for k in (1, 2, 0)))
    exact = (3 * np.square(axis) @ factors - 1) / (16 * np.pi**1.5 * volume)
    assert KernelTerm(space, Dipoles(2.0, axis), 4).evaluate(u)[0] == pytest.approx(exact, abs=1e-8)


@pytest.mark.long
def test_a_cigar_and_its_dipole_mode():
    result = gpfem.solve(CIGAR)
    assert_meets(result, 2.728099, rounding=5e-7)
    assert result.summary["warnings"] == [] and result.summary["energy_terms"]["dipolar"] < 0
    assert abs(result.summary["observables"]["virial_defect"]) < 1e-4
    coarse = gpfem.solve(CIGAR, cubes(3, 6)).spectrum("bogoliubov", 1)
    assert abs(coarse.eigenvalues[0] - 0.5) < min(coarse.error_estimates[0], 2e-3)


@pytest.mark.long
def test_strong_dipoles_are_metastable():
    result = gpfem.solve(bao("(0.25*x^2 + y^2 + 2.25*z^2)/2", 332.4918, dipolar=441.216666))
    assert_meets(result, 4.339193, rounding=5e-7)
    assert "metastable" in result.summary["warnings"][0]


@pytest.mark.long
def test_turning_the_trap_with_the_dipoles_changes_nothing():
    along_z = gpfem.solve(bao("(x^2 + y^2 + 2*z^2)/2", 20, dipolar=15), accuracy(1e-4))
    tilted = bao("(r^2 + (0.6*x + 0.8*y)^2)/2", 20, dipolar=15, dipole_axis=[3, 4, 0])
    assert gpfem.solve(tilted, accuracy(1e-4)).energy == pytest.approx(along_z.energy, abs=1e-4)


def test_all_methods_and_spectra_take_the_term():
    model, mesh = bao("r^2/2", 20, 0.2, box(4, 3), dipolar=15, dipole_axis=[1, 0, 1]), cubes(5, 2)
    best = gpfem.solve(model, mesh, starts=1)
    for method in "gradient", "cg":
        result = gpfem.solve(model, mesh, method=method, tolerance=1e-7)
        assert result.energy == pytest.approx(best.energy, abs=1e-11)
    for operator in "linearized", "hessian":
        lowest = best.spectrum(operator, 1).eigenvalues
        assert lowest == pytest.approx([best.chemical_potential], abs=1e-7)


@pytest.mark.long
def test_the_search_tries_the_smooth_cloud_and_arrays_across_the_dipoles():
    keys = {"potential": "(x^2 + y^2 + 4*z^2)/2", "beta": 1000, "dipolar": 1500, "lhy": 500}
    equation = problem_or_mesh_file({"model": {"convention": "bao", **keys}}).equation
    proposals = Proposals(equation, cloud_in_free_space(equation, 7), 0)
    line, counts = np.linspace(-8, 8, 161), []
    for start in proposals.next(5, {}, []).values():
        plane = abs(start(grid_points([line, line, np.zeros(1)], np.arange(161**2)))).reshape(
            161, -1
        )
        counts.append(label((plane == maximum_filter(plane, 3)) & (plane > 0.1 * plane.max()))[1])
    assert proposals.needs_search and counts == [1, 2, 3, 4, 7]


def test_the_centre_between_two_droplets_is_no_empty_well():
    keys = {"potential": "(0.16*x^2 + y^2 + 4*z^2)/2", "beta": 1000, "lhy": 1100}
    lines = [[-4, -2.5, -1.2, -0.3, 0.3, 1.2, 2.5, 4], [-2, -0.5, 0.5, 2], [-4, -1, 1, 4]]
    mesh = grid("hexahedron", [np.array(line, float) for line in lines], COMM)
    OPEN_SPACES.append(space := TensorLagrangeSpace(mesh, 5))
    u = space.interpolate(lambda x: np.exp(-((abs(x) - [1.8, 0, 0]) ** 2) @ [3, 3, 0.2]))
    deepest = []
    for dipolar in 0, 1500:
        model = {"convention": "bao", "dipolar": dipolar, **keys}
        energy = Energy(problem_or_mesh_file({"model": model}).equation, space)
        wells = empty_wells(energy, space.state(energy.point(u).u), levels=np.array([10.0]))
        deepest.append(largest(COMM, wells.values))
    assert deepest == pytest.approx([10, 0], abs=0.1)
