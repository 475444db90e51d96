import numpy as np
import pytest

from gpfem.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")
POINTS = np.array([[1.0, 2.0], [0.0, -3.5], [6.0, 6.0]])


def bilinear(x, y):
    return 1 + 2 * x - 5 * y + x * y


@pytest.fixture
def sampled(tmp_path):
    x, y = np.meshgrid(np.linspace(-6, 6, 4), np.linspace(-7, 6, 9), indexing="ij")
    np.save(tmp_path / "v.npy", bilinear(x, y))
    return {"file": tmp_path / "v.npy", "bounds": [[-6, 6], [-7, 6]]}


def test_a_value_that_is_not_finite_is_located(build):
    problem = build({"model.potential": "1/x", "solver.initial": "i/x"})
    with pytest.raises(InputError, match=r"^model.potential: .*x = 0, y = -3.5"):
        problem.equation.potentials[0].evaluate(POINTS)
    with pytest.raises(InputError, match=r"^solver.initial: .*x = 0, y = -3.5"):
        problem.solver.initial(POINTS)


def test_a_number_is_a_potential(build):
    assert (
        build({"model.potential": -2}).equation.potentials[0].evaluate(POINTS).tolist() == [-2] * 3
    )


def test_python_functions_take_points_as_dolfinx_gives_them(build):
    problem = build(
        {"model.potential": lambda x: x[1] + x[2], "solver.initial": lambda x: x[0] + 1j * x[1]}
    )
    assert problem.equation.potentials[0].evaluate(POINTS).tolist() == [2, -3.5, 6]
    assert problem.solver.initial(POINTS)[0] == 1 + 2j
    assert not problem.equation.potentials[0].smooth
    rebuilt = build(base=problem.tables)
    assert rebuilt.tables == problem.tables
    with pytest.raises(InputError, match="was a Python function"):
        rebuilt.equation.potentials[0].evaluate(POINTS)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (np.linalg.norm, "shape"),
        (lambda x: 1j * x[0], "real"),
        (lambda x: x[3], "IndexError"),
        (lambda x: 1 / x[0], "not finite"),
    ],
)
def test_bad_python_functions(build, function, cause):
    with pytest.raises(InputError, match=f"^model.potential: .*{cause}"):
        build({"model.potential": function}).equation.potentials[0].evaluate(POINTS)


def test_samples_reproduce_a_bilinear_function_even_without_their_file(build, sampled):
    problem = build({"model.potential": sampled, "model.convention": "bao"})
    sampled["file"].unlink()
    rebuilt = build(base=problem.tables, samples=[problem.equation.potentials[0].samples])
    for potential in (problem.equation.potentials[0], rebuilt.equation.potentials[0]):
        assert potential.evaluate(POINTS) == pytest.approx(2 * bilinear(*POINTS.T))
        assert not potential.smooth


def test_the_domain_must_lie_within_the_samples(build, sampled):
    with pytest.raises(InputError, match=r"need a \[domain\]"):
        build({"model.potential": sampled, "domain": None})
    with pytest.raises(InputError, match="reaches beyond"):
        build({"model.potential": sampled, "domain": {"shape": "disc", "radius": 6.5}})
    problem = build({"model.potential": sampled, "domain": {"file": "ring.msh"}})
    with pytest.raises(InputError, match="reaches beyond the samples, to x = 12"):
        problem.equation.potentials[0].evaluate(2 * POINTS[2:])


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros((2, 2), dtype=object), "real numbers"),
        (np.zeros((2, 2), dtype=complex), "real numbers"),
        (np.zeros(4), "2D array"),
        (np.zeros((1, 4)), "at least 2"),
        (np.array([[0, 1], [np.nan, 0]]), r"index \[1, 0\]"),
    ],
)
def test_bad_samples(build, sampled, array, cause):
    np.save(sampled["file"], array)
    with pytest.raises(InputError, match=f"^model.potential.file: .*{cause}"):
        build({"model.potential": sampled})


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: data[:-1], "cut short"),
        (lambda data: b"1 2\n3 4\n", "not a .npy file"),
        (lambda data: data.replace(b"(4, 9), }" + b" " * 8, b"(99999, 99999), }"), "more than"),
    ],
)
def test_damaged_sample_files(build, sampled, damage, cause):
    sampled["file"].write_bytes(damage(sampled["file"].read_bytes()))
    with pytest.raises(InputError, match=cause):
        build({"model.potential": sampled})
