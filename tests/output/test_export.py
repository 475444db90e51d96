import numpy as np
import pytest
from support.problems import COMM, bao, box, cubes

import gpfem
from gpfem.linalg.mpi import on_root
from gpfem.output import export

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def pair():
    return gpfem.solve(bao("x^2/2", [[3, 1], [1, 2]], 0, box(5, 1)), cubes(6, 4))


def test_the_file_holds_the_axes_and_psi_alone(pair, folder):
    on_root(COMM, folder.mkdir)
    export.export_state(pair._stored.state, [11], folder / "psi.npz", force=False)
    with np.load(folder / "psi.npz") as arrays:
        assert sorted(arrays) == ["psi", "x"]
        assert arrays["psi"] == pytest.approx(pair.sample(arrays["x"]))


def test_the_limit_counts_every_component(pair, folder, monkeypatch):
    on_root(COMM, folder.mkdir)
    monkeypatch.setattr(export, "MAX_SAMPLES", 100)
    export.export_state(pair._stored.state, [50], folder / "most.npz", force=False)
    with pytest.raises(gpfem.InputError, match="more than 50 points, the most for 2 components"):
        export.export_state(pair._stored.state, [51], folder / "more.npz", force=False)
    with pytest.raises(gpfem.InputError, match="more than 50 points"):
        pair.sample(np.zeros(51))
