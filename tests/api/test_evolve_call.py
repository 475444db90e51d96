"""What `evolve` takes and what it writes. tests/dynamics has its numerics."""

import numpy as np
import pytest
import pyvista
from PIL import Image
from support.evolutions import series
from support.problems import COMM, bao, box, cubes, triangles

import gpfem
from gpfem.output.summary_rows import summary_rows

pytestmark = pytest.mark.parallel

QUENCH = {"model.potential": "(1.21*x^2 + 0.64*y^2)/2", "model.omega": 0.5}


@pytest.fixture(scope="module")
def line():
    return gpfem.solve(bao("x^2/2", 10))


def test_the_files(folder):
    cloud = gpfem.solve(bao("r^2/2", 100))
    result = gpfem.evolve(cloud, 0.5, every=0.2, changes=QUENCH, output=folder)
    assert series(result)["time"].tolist() == [0, 0.2, 0.4, 0.5]
    table = np.genfromtxt(folder / "series.csv", delimiter=",", names=True)
    assert table["rms_radii_y"].tolist() == series(result)["rms_radii"][:, 1].tolist()
    assert table["vortices"].tolist() == [0] * 4
    frames = pyvista.get_reader(folder / "evolution.pvd")
    assert frames.time_values == table["time"].tolist()
    frames.set_active_time_value(0.5)
    assert frames.read()[0].integrate_data()["density"] == pytest.approx([1], abs=1e-6)
    with Image.open(folder / "density.gif") as animation:
        assert animation.n_frames == 4
    assert (folder / "series.png").exists()
    assert gpfem.load(folder).sample([1.0], [2.0]) == result.sample([1.0], [2.0])
    COMM.barrier()
    with pytest.raises(gpfem.InputError, match="holds a result already"):
        gpfem.evolve(cloud, 0.5, output=folder)
    with pytest.raises(gpfem.InputError, match=r"evolve\.until: stored 0\.5, now 1"):
        gpfem.evolve(cloud, 1, every=0.2, changes=QUENCH, output=folder, resume=True)
    with pytest.raises(gpfem.InputError, match="its own source"):
        gpfem.evolve(folder, 1, output=folder, force=True)


@pytest.mark.parametrize(
    "mesh", [triangles(5), cubes(3, 2), None], ids=["triangles", "coarse squares", "grid"]
)
def test_the_density_of_a_frame_integrates_to_the_norm(mesh, folder):
    options = {"every": 1, "accuracy": 1e-2, "discretization": mesh, "plots": False}
    model = bao("r^2/2", 10, domain=box(4))
    result = gpfem.evolve(model, 0.1, start="exp(-r^2 + i*x)", loss=1, output=folder, **options)
    frame = pyvista.read(folder / "frames/frame-00001.vtu").integrate_data()
    assert frame["density"] == pytest.approx(series(result)["norm"][1:], abs=1e-3)
    assert frame["current"][0, 0] == pytest.approx(
        np.exp(-0.1) * series(result)["momentum"][1, 0], rel=0.1
    )


def test_an_experiment_keeps_its_units_and_takes_milliseconds():
    experiment = {
        "species": "87Rb",
        "atoms": 1,
        "scattering_length": "0 a0",
        "geometry": "quasi-1d",
    }
    ground = gpfem.solve(
        {"experiment": experiment | {"trap_frequencies": ["10 Hz", "1 kHz", "1 kHz"]}}
    )
    tighter = {"experiment.trap_frequencies": ["20 Hz", "1 kHz", "1 kHz"]}
    result = gpfem.evolve(ground, "25 ms", every="12.5 ms", changes=tighter)
    found = series(result)
    assert found["time_ms"] == pytest.approx([0, 12.5, 25])
    assert found["rms_radii"][:, 0] == pytest.approx(np.sqrt(0.5) * np.array([1, 0.5, 1]), abs=1e-5)
    # √(ħ/2mω) at 10 Hz.
    assert summary_rows(result.summary)["rms radii"].endswith("(2.411 µm)")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"until": -1}, "until: must be positive"),
        ({"until": "3 ms"}, r"until: .* Only an \[experiment\] has units"),
        ({"every": 1e-9}, "every: makes more than"),
        ({"accuracy": 0}, "accuracy: must lie"),
        ({"imprint": "0*x"}, "imprint: it makes the state zero"),
        ({"imprint": "y"}, "imprint: uses y"),
        ({"changes": {"domain.bounds": [-1, 1]}}, "domain.*: cannot change in real time"),
        ({"changes": {"model.convention": "henning"}}, "model.convention: cannot change"),
        ({"changes": {"model.potential": "x^2 + log(0.5 - t)"}}, "model.potential: is not finite"),
    ],
)
def test_bad_input(line, arguments, message):
    with pytest.raises(gpfem.InputError, match=f"^{message}"):
        gpfem.evolve(line, **{"until": 1} | arguments)
