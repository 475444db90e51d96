"""The files of `gpfem export`, for states with closed forms."""

import numpy as np
import pytest
from support.problems import COMM
from support.results import Packet, on_axes, product, result_of
from support.states import on_grid

import gpfem
from gpfem.linalg.mpi import on_root
from gpfem.output import samples
from gpfem.output.export import export_state
from gpfem.output.samples import Quantity
from gpfem.problem.spec import Units
from gpfem.spaces.carrier import Carrier

pytestmark = pytest.mark.parallel

LINE = np.linspace(-7, 7, 15)
MOMENTUM = Quantity(momentum=True)


@pytest.fixture
def export(folder):
    """Exports a state, and gives the file's arrays with the `warnings` beside them."""
    on_root(COMM, folder.mkdir)

    def arrays(state, counts, quantity=samples.WAVE_FUNCTION, **more):
        COMM.barrier()
        warnings = export_state(state, counts, folder / "a.npz", True, quantity=quantity, **more)
        with np.load(folder / "a.npz") as file:
            return dict(file, **{"warnings": warnings} if warnings else {})

    return arrays


@pytest.fixture(scope="module")
def pair():
    return on_grid("interval", [LINE], 8, Packet(), Packet(0.9, 1, 2))


def norm(arrays):
    steps = [k[1] - k[0] for name, k in arrays.items() if name.startswith("k")]
    return np.prod(steps) * (abs(arrays["psi"]) ** 2).sum()


def test_the_file_holds_the_axes_and_psi_alone(pair, export):
    arrays = export(pair, [11])
    assert sorted(arrays) == ["psi", "x"]
    assert arrays["psi"][1] == pytest.approx(Packet(0.9, 1, 2)(arrays["x"]), abs=1e-5)


def test_an_experiment_adds_its_units(pair, export):
    arrays = export(pair, [11], units=Units(1e-25, 5000, 2.4e-6, 20))
    assert (arrays["length_um"], arrays["atoms"]) == pytest.approx((2.4, 5000))


def test_the_limit_counts_every_component(pair, export, monkeypatch):
    monkeypatch.setattr(samples, "MAX_SAMPLES", 100)
    export(pair, [50])
    with pytest.raises(gpfem.InputError, match="more than 50 points, the most for 2 components"):
        export(pair, [51])
    with pytest.raises(gpfem.InputError, match="more than 50 points"):
        result_of(pair).sample(np.zeros(51))


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_the_wavenumbers_follow_a_kicked_cloud(export, cell):
    packets = [Packet(1, 0, 12), Packet(0.5)]
    lines = [np.linspace(-6, 6, 37), np.linspace(-3, 3, 7)]
    arrays = export(on_grid(cell, lines, 8, product(*packets)), [41, 33], MOMENTUM)
    assert sorted(arrays) == ["kx", "ky", "psi"]
    kx, ky = arrays["kx"], arrays["ky"]
    assert kx[[0, -1]] == pytest.approx([7, 17], abs=0.7)
    assert -ky[0] == ky[-1] == pytest.approx(10, abs=1.4)
    exact = on_axes(product(*(p.transform for p in packets)), kx, ky)
    assert arrays["psi"] == pytest.approx(exact, abs=1e-5)
    assert norm(arrays) == pytest.approx(1, abs=1e-5)


def test_a_faint_diffraction_order_is_covered_and_few_points_get_a_warning(export):
    def orders(x):
        return Packet()(x) * (0.8 + 0.6 * np.exp(20j * x) + 0.01 * np.exp(-90j * x))

    state = on_grid("interval", [np.linspace(-6, 6, 161)], 8, orders)
    arrays = export(state, [300], MOMENTUM)
    assert arrays["kx"][0] < -92 and "warnings" not in arrays
    assert norm(arrays) == pytest.approx(1.0001, abs=1e-6)
    assert "more --points" in export(state, [12], MOMENTUM)["warnings"][0]


def test_a_chirp_needs_no_more_points_than_its_envelope(export):
    packet = Packet(40, 0, 50, 3)
    state = on_grid("interval", [40 * LINE], 8, packet.envelope)
    arrays = export(state, [24], MOMENTUM, carrier=Carrier((0,), (50,), (3,)))
    assert arrays["psi"] == pytest.approx(packet.transform(arrays["kx"]), abs=1e-8)
    assert norm(arrays) == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize(("points", "tolerance"), [(16, 3e-4), (64, 1e-5), (256, 1e-6)])
def test_a_wall_s_tails_give_way_to_the_norm(export, points, tolerance):
    state = on_grid("interval", [np.linspace(-1, 1, 5)], 8, lambda x: np.cos(np.pi * x / 2))
    assert norm(export(state, [points], MOMENTUM)) == pytest.approx(1, abs=tolerance)


@pytest.mark.parametrize(("wave", "first"), [(1, -4), (9, 6)])
def test_a_periodic_axis_has_its_harmonics(export, wave, first):
    def waves(x):
        return (0.6 + 0.8 * np.exp(1j * np.pi * x)) * np.exp(1j * np.pi * wave * x) / np.sqrt(2)

    lines = [np.linspace(-1, 1, 25), LINE]
    state = on_grid("quadrilateral", lines, 8, product(waves, Packet()), periodic=(0,))
    arrays = export(state, [8], Quantity(momentum=True, column="y"))
    numbers = first + np.arange(8)
    assert arrays["kx"] == pytest.approx(np.pi * numbers)
    exact = 0.36 * (numbers == wave) + 0.64 * (numbers == wave + 1)
    assert np.pi * arrays["density"] == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize(
    ("counts", "shape"), [([5], (5, 5)), ([5, 4], (5, 4)), ([5, 2, 3], (5, 3))]
)
def test_a_column_keeps_the_other_axes(export, counts, shape):
    def bump(x):
        return 1 - x**2

    state = on_grid("hexahedron", [np.linspace(-1, 1, 3)] * 3, 2, product(bump, bump, bump))
    arrays = export(state, counts, Quantity(column="y"))
    assert sorted(arrays) == ["density", "x", "z"] and arrays["density"].shape == shape
    exact = 16 / 15 * on_axes(product(bump, bump), arrays["x"], arrays["z"]) ** 2
    assert arrays["density"] == pytest.approx(exact)


def test_one_dimension_has_no_column(pair, export):
    with pytest.raises(gpfem.InputError, match="--column: a 1D state"):
        export(pair, [5], Quantity(column="x"))
