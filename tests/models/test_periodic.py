"""docs/validation.md gives the origin of each known value."""

import numpy as np
import pytest
from scipy.special import mathieu_a
from support.problems import accuracy, assert_meets, bao, cubes, triangles

import gpfem

pytestmark = pytest.mark.parallel

RING = {"bounds": [[0, 10]], "periodic": ["x"]}


def cell(*bounds, periodic="x"):
    return {"bounds": [[0, np.pi], *bounds], "periodic": list(periodic)}


def test_a_lattice_in_one_dimension():
    assert_meets(gpfem.solve(bao("5*sin(x - 0.7)^2", 10, domain=cell())), 3.7236960806, rounding=0)


@pytest.mark.parametrize(
    ("potential", "beta", "energy"),
    # From a Legendre-Galerkin code of degree 90, whose functions are equal at the two ends.
    [("(x - 5)^2", 2, 1.1440368528), ("-(x - 5)^2", 2, -20.5229283389)],
)
def test_ends_may_meet_in_a_kink(potential, beta, energy):
    assert_meets(gpfem.solve(bao(potential, beta, domain=RING)), energy, rounding=1e-10)


def test_a_potential_need_have_no_value_beyond_the_ends():
    cut_off = gpfem.solve(bao("x*(10 - x)/20 + 0*sqrt(x*(10 - x))", -1, domain=RING))
    assert_meets(cut_off, 0.2981361406, rounding=1e-10)


def test_a_potential_that_repeats_may_jump_at_the_ends():
    at_the_ends, inside = (
        gpfem.solve(bao(f"(x + {shift})/10 - floor((x + {shift})/10) < 0.5", 2, domain=RING))
        for shift in (0, 2)
    )
    assert at_the_ends.energy == pytest.approx(inside.energy, abs=1e-6)


@pytest.mark.long
def test_a_cloud_on_the_kink_evolves_as_it_does_with_the_kink_inside():
    x = np.linspace(0, 10, 201)
    states = [
        gpfem.evolve(
            gpfem.solve(bao(f"-{square}/10", 2, domain=RING)),
            0.5,
            every=0.5,
            accuracy=1e-3,
            changes={"model.potential": f"-{square}/20"},
        ).sample(x + shift)
        for square, shift in [("(x - 5)^2", 0), ("(abs(x - 5) - 5)^2", 5)]
    ]
    assert abs(states[0]) == pytest.approx(abs(states[1]), abs=1e-3)


@pytest.mark.long
def test_a_lattice_in_a_channel(folder):
    model = bao("3*sin(x - 0.7)^2 + y^2/2", 30, domain=cell([-8, 8]))
    result = gpfem.solve(model, output=folder)
    assert_meets(result, 3.2121843636, rounding=0)
    assert result.summary["warnings"] == []
    loaded = gpfem.load(folder)
    assert loaded.stability()["gap"] == pytest.approx(result.summary["stability"]["gap"], rel=1e-4)
    assert loaded.sample([0.3, 0.3 - np.pi, 0, np.pi], 1).reshape(2, 2) @ [1, -1] == pytest.approx(
        0
    )


@pytest.mark.parametrize(
    ("dimension", "mesh", "within"),
    [
        (2, triangles(24, 2), 1e-5),
        (2, triangles(12, 6), 1e-9),
        (2, cubes([1, 2], 8), 1e-4),
        (3, cubes(4, 6), 1e-6),
        (3, gpfem.Discretization(cell="tetrahedron", cells=4, degree=3), 2e-3),
    ],
)
def test_every_axis_may_be_periodic(dimension, mesh, within):
    axes = "xyz"[:dimension]
    potential = " + ".join(f"cos(2*{axis} + 1)" for axis in axes)
    result = gpfem.solve(
        bao(potential, 0, domain=cell(*[[0, np.pi]] * (dimension - 1), periodic=axes)), mesh
    )
    assert -1e-12 < result.energy - dimension * mathieu_a(0, 1) / 2 < within * dimension
    assert result.summary["stability"]["verdict"] == "minimum"


@pytest.mark.parametrize("method", ["auto", "gradient", "cg"])
def test_a_uniform_gas_has_bogoliubovs_spectrum(method):
    model = bao(0, 3 * np.pi, domain=cell())
    result = gpfem.solve(model, cubes(6, 7), method=method, initial="2 + cos(2*x)")
    assert result.energy == pytest.approx(1.5, abs=1e-12)
    kinetic = np.array([2, 2, 8, 8])
    expected = np.sqrt(kinetic * (kinetic + 6))
    assert result.spectrum("bogoliubov", 4).eigenvalues == pytest.approx(expected, abs=1e-6)


def test_a_soliton_on_a_ring_can_be_anywhere():
    result = gpfem.solve(bao(0, -16, domain=cell()))
    assert_meets(result, -(16**2) / 24, rounding=1e-8)
    assert result.summary["stability"]["verdict"] == "degenerate-minimum"


@pytest.mark.long
def test_a_column_that_rotates_about_its_periodic_axis_is_the_plane_cloud():
    domain = {"bounds": [[-5, 5], [-5, 5], [0, 2]], "periodic": ["z"]}
    options = {"starts": 1, "initial": "vortex"}
    column = gpfem.solve(bao("(x^2 + 1.2*y^2)/2", 40, 0.7, domain), accuracy(1e-3), **options)
    plane = gpfem.solve(bao("(x^2 + 1.2*y^2)/2", 20, 0.7), **options)
    assert column.energy == pytest.approx(plane.energy, abs=1e-3)
    assert column.summary["vortices"]["count"] == plane.summary["vortices"]["count"] == 1


@pytest.mark.long
@pytest.mark.parametrize("mesh", [None, cubes(8, 7)], ids=["grid", "elements"])
def test_a_cloud_flows_through_the_ends(mesh):
    ground = gpfem.solve(bao("5*sin(x)^2", 3, domain=cell()), mesh)
    # A boost of the trap and the cloud alike, by one period in the time π/2.
    moving = {"model.potential": "5*sin(x - 2*t)^2"}
    result = gpfem.evolve(ground, np.pi / 2, every=2, changes=moving, imprint="exp(2*i*x)")
    x = np.linspace(0, np.pi, 9)
    assert abs(result.sample(x)) == pytest.approx(abs(ground.sample(x)), abs=2e-4)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (bao("y^2", 1, 0.5, cell([-4, 4])), "rotation about z needs walls"),
        (bao("cos(x)", 1, domain=cell()), "does not repeat along x"),
        (bao("(x - 1)^2", 1, domain=cell()), "does not repeat along x"),
        (bao("y * x", 1, domain=cell([0, 1])), "differs between x = 0 and 3.14"),
        (bao(0, 1, domain=cell([0, 1], [0, 1]), dipolar=0.5), "dipolar term"),
        (bao(0, 1, domain=cell(periodic="y")), "unknown value 'y'"),
        (bao("x^2", 1, domain={"periodic": ["x"]}), "needs a box"),
    ],
)
def test_what_is_not_periodic_is_refused(model, cause):
    with pytest.raises(gpfem.InputError, match=f"^domain.periodic: .*{cause}"):
        gpfem.solve(model)


def test_an_obstacle_is_periodic_until_it_meets_an_end():
    ground = gpfem.solve(bao("5*exp(-8*(x - pi/2)^2)", 3, domain=cell()))
    with pytest.raises(gpfem.InputError, match="does not repeat along x"):
        gpfem.evolve(ground, 20, changes={"model.potential": "5*exp(-8*(x - pi/2 - t/10)^2)"})
