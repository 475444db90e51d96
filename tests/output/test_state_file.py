from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.fields import box, interpolate

import gpfem
from gpfem.output.state_file import StoredState, read_state, write_state
from gpfem.solvers.journal import Journal, Record, Stage

FORMAT_1 = Path(__file__).parent / "data" / "format-1"
NUMBERS = st.floats(allow_nan=False)


@settings(derandomize=True, database=None, max_examples=25, deadline=None)
@given(
    cell=st.sampled_from(["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]),
    degree=st.integers(1, 3),
    wave=st.floats(-3, 3),
    rows=st.lists(st.tuples(NUMBERS, NUMBERS, st.text(max_size=8)), min_size=1, max_size=5),
)
def test_round_trip(tmp_path_factory, cell, degree, wave, rows):
    field = interpolate(box(cell, 2), degree, lambda x, *_: np.exp(1j * wave * x))
    history = [Record(k, e, -e, r, 1.0, 7, 0.5 * k, name, r) for k, (e, r, name) in enumerate(rows)]
    journal = Journal(history, {"lost": Stage(2.0, 3, None), "kept": Stage(1.0, 4, field)})
    path = tmp_path_factory.getbasetemp() / "round-trip.h5"
    write_state(path, StoredState({"model": {"beta": wave}}, field, journal, {"energy": wave}))

    stored = read_state(path)
    assert (stored.tables, stored.summary) == ({"model": {"beta": wave}}, {"energy": wave})
    assert stored.journal.history == history
    assert (
        list(stored.journal.stages) == ["lost", "kept"]
        and stored.journal.stages["lost"].field is None
    )
    for copy in (stored.field, stored.journal.latest):
        assert copy.mesh.same_as(field.mesh) and copy.degree == degree
        assert np.array_equal(copy.values[copy.dofs], field.values[field.dofs])


@pytest.mark.parallel
def test_format_1_opens_whole(folder):
    """Never regenerate this file: it stands for those that users hold."""
    result = gpfem.load(FORMAT_1)
    assert result.summary["format_version"] == 1
    assert result.history["energy"][-1] == result.energy
    # The state still solves its problem, and its journal still leads to it.
    assert result.spectrum("hessian", 1).eigenvalues[0] == pytest.approx(
        result.chemical_potential, abs=1e-8
    )
    result.save(folder, plots=False)
    resumed = gpfem.solve(result._stored.tables, output=folder, resume=True, plots=False)
    assert resumed.energy == pytest.approx(result.energy, abs=1e-12)
    assert resumed.summary["iterations"] == result.summary["iterations"]


def test_damage_anywhere_is_named_or_harmless(tmp_path):
    whole, expected = (FORMAT_1 / "state.h5").read_bytes(), gpfem.load(FORMAT_1)
    noticed = 0
    for place in np.random.default_rng(0).integers(len(whole), size=60):
        (tmp_path / "state.h5").write_bytes(
            whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]
        )
        try:
            result = gpfem.load(tmp_path)
        except gpfem.InputError as error:
            noticed += "damaged" in str(error)
        else:
            assert result.summary == expected.summary
            assert np.array_equal(result._stored.field.values, expected._stored.field.values)
    assert noticed > 30


@pytest.mark.parametrize("kept", [0, 100, 0.9])
def test_a_truncated_file_is_damaged(tmp_path, kept):
    whole = (FORMAT_1 / "state.h5").read_bytes()
    (tmp_path / "state.h5").write_bytes(whole[: int(kept * len(whole)) if kept < 1 else kept])
    with pytest.raises(gpfem.InputError, match="damaged"):
        gpfem.load(tmp_path)


def newer(file):
    file.attrs["format_version"] = 2


def foreign(file):
    del file.attrs["format"]


def linked(file):
    del file["contents"]
    file["contents"] = h5py.ExternalLink(str(FORMAT_1 / "state.h5"), "contents")


@pytest.mark.parametrize(
    ("edit", "cause"), [(newer, "newer format 2"), (foreign, "not a state file"), (linked, "link")]
)
def test_other_files_are_named_as_such(tmp_path, edit, cause):
    (tmp_path / "state.h5").write_bytes((FORMAT_1 / "state.h5").read_bytes())
    with h5py.File(tmp_path / "state.h5", "r+") as file:
        edit(file)
    with pytest.raises(gpfem.InputError, match=cause):
        gpfem.load(tmp_path)
