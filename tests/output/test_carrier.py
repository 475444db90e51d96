"""A result that is stored as an envelope times a carrier, against a Gaussian's closed forms."""

from mpi4py import MPI

import numpy as np
import pytest
import pyvista
from support.problems import COMM
from support.results import Packet, on_axes, product, result_of
from support.states import on_grid

import gpfem
from gpfem.output.paraview import cuts
from gpfem.output.pictures import maps
from gpfem.run.inputs import prepare
from gpfem.spaces.carrier import Carrier

pytestmark = pytest.mark.parallel

SLOW = [Packet(1, 0.5, 3, 0.7), Packet(1.5, -1, -1, 0)]


def carried(packets, cells=14, **more):
    lines = [p.at + p.width * np.linspace(-7, 7, cells + 1) for p in packets]
    cell = ["interval", "quadrilateral", "hexahedron"][len(packets) - 1]
    state = on_grid(cell, lines, 8, product(*(p.envelope for p in packets)))
    carrier = Carrier(*zip(*((p.at, p.momentum, p.chirp) for p in packets), strict=True))
    return result_of(state, carrier, **more)


def test_samples_are_right_however_fast_the_phase():
    packets = [Packet(30, 100, 50, 4), Packet(2, -1, 0, -20)]
    result = carried(packets)
    x, y = np.array([100, 63.7, 151, 1000]), np.array([-1.1, 2])
    assert result.sample(x, y) == pytest.approx(on_axes(product(*packets), x, y), abs=1e-8)
    assert result.sample(x, column="y") == pytest.approx(abs(packets[0](x)) ** 2, abs=1e-8)
    kx, ky = np.array([50, -71.3, 200, 5000]), np.array([0, 33.3])
    exact = on_axes(product(*(p.transform for p in packets)), kx, ky)
    assert result.sample(kx, ky, momentum=True) == pytest.approx(exact, abs=1e-9)
    column = result.sample(ky, momentum=True, column="x")
    assert column == pytest.approx(abs(packets[1].transform(ky)) ** 2, abs=1e-9)


def test_plain_elements_meet_their_tolerance_and_no_more():
    x, y = np.linspace(-6, 7, 301), np.linspace(-11, 9, 201)
    sizes = []
    for estimate, tolerance in ((None, 1e-8), (1e-3, 1e-5)):
        result = carried(SLOW, error_estimate=estimate)
        plain = result._state_for("initial", COMM)
        errors = result_of(plain).sample(x, y) - result.sample(x, y)
        assert np.linalg.norm(errors) * np.sqrt((x[1] - x[0]) * (y[1] - y[0])) < tolerance
        sizes.append(plain.mesh.count)
    assert sizes[1] < sizes[0] / 2


def test_what_needs_plain_elements_gets_them(folder):
    packet = Packet(1, 0.5, 20, 2)
    result = carried([packet])
    function = result.state
    x = function.function_space.tabulate_dof_coordinates()[:, 0]
    assert function.x.array.view(complex) == pytest.approx(packet(x), abs=1e-7)
    plain = result_of(on_grid("interval", [np.linspace(-6.5, 7.5, 200)], 8, packet))
    assert result.distance(plain) < 1e-5

    alone = result._state_for("initial", MPI.COMM_SELF)
    assert alone.at(np.array([[0.3]])) == pytest.approx(packet(0.3), abs=1e-7)
    assert result._stored_for("source", MPI.COMM_SELF).state.mesh.count == 14

    result.save(folder, plots=False)
    tables = {**result._problem.tables, "solver": {"initial": {"result": str(folder)}}}
    named = prepare(tables, {}, COMM)[1].initial
    assert named.at(np.array([[0.3]])) == pytest.approx(packet(0.3), abs=1e-7)


def test_too_many_plain_unknowns_are_refused():
    result = carried(SLOW, tables={"discretization": {"max_unknowns": 4000}})
    with pytest.raises(gpfem.InputError, match=r"more than 32,000 unknowns.*gpfem export"):
        result.stability()
    with pytest.raises(gpfem.InputError, match=r"^solver\.initial: this cloud moves"):
        gpfem.solve(result._problem.tables, initial=result)
    density = result.density
    x, y, _ = density.function_space.tabulate_dof_coordinates().T
    assert density.x.array == pytest.approx(abs(product(*SLOW)(x, y)) ** 2, abs=1e-7)


def test_files_show_the_phase_of_u_or_none(folder, monkeypatch):
    monkeypatch.setattr(cuts, "_SMOOTH_POINTS", 1000)
    monkeypatch.setattr(maps, "_SAMPLES", 1000)
    carried(SLOW, cells=10).save(folder)
    assert [path.name for path in folder.glob("*.png")] == ["density.png"]
    grid = pyvista.read(folder / "solution.vtu")
    x, y, _ = grid.points.T
    u = product(*SLOW)(x, y)
    assert grid["real"] + 1j * grid["imag"] == pytest.approx(u, abs=1e-5)
    assert abs(u) * np.exp(1j * grid["phase"]) == pytest.approx(u, abs=1e-5)
    velocity = np.column_stack([3 + 0.7 * (x - 0.5), -1 + 0 * y, 0 * y])
    assert grid["current"] == pytest.approx(abs(u[:, None]) ** 2 * velocity, abs=1e-5)
