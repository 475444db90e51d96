import tracemalloc
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support.problems import COMM
from support.states import box, interpolate, mirrored

import gpfem
from gpfem.dynamics.progress import Attempt, ElementRecord, GridRecord, Progress, Snapshots, Trouble
from gpfem.methods.journal import Journal, Record, Stage
from gpfem.output import hdf5
from gpfem.output.state_file import StoredState, read_state, write_state
from gpfem.problem.spec import Moment

FORMAT_1 = Path(__file__).parent / "data" / "format-1"
NUMBERS = st.floats(allow_nan=False)


@pytest.mark.parallel
@settings(
    derandomize=True,
    database=None,
    max_examples=15,
    deadline=None,
    suppress_health_check=HealthCheck,
)
@given(
    cell=st.sampled_from(["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]),
    degree=st.integers(1, 3),
    wave=st.floats(-3, 3),
    rows=st.lists(st.tuples(NUMBERS, NUMBERS, st.text(max_size=8)), min_size=1, max_size=5),
)
def test_round_trip_onto_any_number_of_ranks(folder, monkeypatch, cell, degree, wave, rows):
    # Hypothesis draws on the constants of whatever a process has imported.
    cell, degree, wave, rows = COMM.bcast((cell, degree, wave, rows))
    monkeypatch.setattr(hdf5, "_ROWS_IN_A_BLOCK", 7)
    one = interpolate(mirrored(box(cell, 3)), degree, lambda x, *_: np.exp(1j * wave * x))
    state = replace(one, values=np.array([one.values, 2j * one.values]))
    history = [Record(k, e, -e, r, 1.0, 7, 0.5 * k, name, r) for k, (e, r, name) in enumerate(rows)]
    whole = state.gathered()
    journal = Journal(history, {"lost": Stage(2.0, 3, None), "kept": Stage(1.0, 4, whole)})
    path, tables = folder.with_name("round-trip.h5"), {"model": {"beta": wave}}
    write_state(
        path, StoredState(tables, state, journal, {"energy": wave}, moment=Moment(2.5, 30)), COMM
    )

    for comm in (COMM, MPI.COMM_SELF):
        stored = read_state(path, comm)
        assert (stored.tables, stored.summary, stored.moment) == (
            tables,
            {"energy": wave},
            Moment(2.5, 30),
        )
        assert stored.journal.history == history
        assert [(name, s.state is None) for name, s in stored.journal.stages.items()] == [
            ("lost", True),
            ("kept", False),
        ]
        for copy in (stored.state.gathered(), stored.journal.latest.gathered()):
            assert copy.mesh.same_as(whole.mesh) and len(copy.mesh.points) == len(whole.mesh.points)
            assert np.array_equal(copy.values[:, copy.dofs], whole.values[:, whole.dofs])
    COMM.barrier()


@pytest.mark.parallel
@pytest.mark.parametrize(
    "record",
    [
        GridRecord(most_bandwidths=[0.5], roughness=1e-3, step=0.01, first_residual=1e-5),
        ElementRecord(base_step=0.3, first_wall_cost=1e-9, first_change_per_node=0.1),
    ],
    ids=["grid", "elements"],
)
def test_round_trip_of_an_evolution_s_progress(folder, record):
    coarse, fine = (interpolate(box("interval", cells), 2, np.cos) for cells in (3, 5))
    troubled = replace(record, steps=7, troubles={Trouble.REACHED_WALL: 0.0})
    progress = Progress(Attempt(2, 7.5, 3e-4), Snapshots(troubled, coarse, fine))
    path = folder.with_name("progress.h5")
    write_state(path, StoredState({}, fine, Journal(), {}, progress=progress), COMM)

    found = read_state(path, COMM).progress
    assert (found.attempt, found.snapshots.record) == (progress.attempt, troubled)
    for copy, original in (found.snapshots.coarse, coarse), (found.snapshots.fine, fine):
        state, expected = copy.gathered(), original.gathered()
        assert np.array_equal(state.values[0, state.dofs], expected.values[expected.dofs])


def test_writing_takes_no_memory_for_the_whole_file(tmp_path):
    writer, part = hdf5.Writer(MPI.COMM_SELF), np.arange(1e6)
    names = [writer.add(part[k:]) for k in range(40)]
    tracemalloc.start()
    writer.write(tmp_path / "arrays.h5", {}, {})
    assert tracemalloc.get_traced_memory()[1] < part.nbytes / 10
    tracemalloc.stop()
    with h5py.File(tmp_path / "arrays.h5") as file:
        assert np.array_equal(file["arrays"][names[7]], part[7:])


@pytest.fixture(scope="module", params=[1, 2, 3])
def saved(request, tmp_path_factory):
    """A result in each format."""
    if request.param == 1:
        return FORMAT_1
    if request.param == 2:
        return FORMAT_1.with_name("format-2") / "searched"
    gpfem.load(FORMAT_1).save(folder := tmp_path_factory.mktemp("format-3"), plots=False)
    return folder


def test_damage_anywhere_is_named_or_harmless(tmp_path, saved):
    whole, expected = (saved / "state.h5").read_bytes(), gpfem.load(saved)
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
            assert np.array_equal(result._stored.state.values, expected._stored.state.values)
    assert noticed > 30


@pytest.mark.parametrize("kept", [0, 100, 0.9])
def test_a_truncated_file_is_damaged(tmp_path, saved, kept):
    whole = (saved / "state.h5").read_bytes()
    (tmp_path / "state.h5").write_bytes(whole[: int(kept * len(whole)) if kept < 1 else kept])
    with pytest.raises(gpfem.InputError, match="damaged"):
        gpfem.load(tmp_path)


def newer(file):
    file.attrs["format_version"] = 4


def foreign(file):
    del file.attrs["format"]


def linked(file):
    del file["contents"]
    file["contents"] = h5py.ExternalLink(str(FORMAT_1 / "state.h5"), "contents")


@pytest.mark.parametrize(
    ("edit", "cause"), [(newer, "newer format 4"), (foreign, "not a state file"), (linked, "link")]
)
def test_other_files_are_named_as_such(tmp_path, edit, cause):
    (tmp_path / "state.h5").write_bytes((FORMAT_1 / "state.h5").read_bytes())
    with h5py.File(tmp_path / "state.h5", "r+") as file:
        edit(file)
    with pytest.raises(gpfem.InputError, match=cause):
        gpfem.load(tmp_path)
