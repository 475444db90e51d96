"""A computed state, and what can be asked of it."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from gpfem.analysis import spectra
from gpfem.analysis.spectra import Rates
from gpfem.analysis.stability import check_stability, with_index
from gpfem.analysis.verdict import describe_stability
from gpfem.api.spectrum import Request, Spectrum, compute_spectrum
from gpfem.energy.energy import Energy
from gpfem.energy.manifold import Point
from gpfem.errors import InputError
from gpfem.linalg.mpi import on_root, private_copy, same_ranks, single_threaded
from gpfem.meshing.distribution import to_dolfinx
from gpfem.methods.distance import Reference
from gpfem.output import folder as folders
from gpfem.output.notebook import as_html
from gpfem.output.result_files import history_columns, write_checkpoint, write_views
from gpfem.output.samples import Quantity, sample_state
from gpfem.output.state_file import StoredState
from gpfem.problem.spec import Problem
from gpfem.run.inputs import load_stored, require_fit
from gpfem.run.no_state import require_envelope
from gpfem.run.plain_state import require_state
from gpfem.spaces.choice import space_for_solves
from gpfem.spaces.space import Space
from gpfem.spaces.state import State

type Folder = str | os.PathLike[str]

# Up to this many nodes each rank also keeps the state whole, for use on other communicators.
_LARGEST_PORTABLE = 250_000
# A norm that is further than this from 1 changes the interaction in the digits that are shown.
_NOTICEABLE_LOSS = 1e-4


class Result:
    """Made by `solve` and `load`. Its methods, `state` and `density` are collective."""

    def __init__(self, problem: Problem, stored: StoredState) -> None:
        self._problem, self._stored, self._comm = problem, stored, stored.state.mesh.comm
        portable = self._comm.size == 1 or stored.state.nodes <= _LARGEST_PORTABLE
        self._whole = stored.state.gathered() if portable else None

    def __repr__(self) -> str:
        return f"<gpfem.Result: energy {self.energy:.10g}, {self.summary['stop_reason']}>"

    def _repr_html_(self) -> str | None:
        """For a notebook. It asks no other rank, which may not be showing anything."""
        return as_html(self._problem, self.summary, self._whole)

    @property
    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        return self._stored.summary

    @property
    def energy(self) -> float:
        """NaN where there is no state, as after a collapse."""
        return np.nan if self.summary["energy"] is None else self.summary["energy"]

    @property
    def chemical_potential(self) -> float:
        value = self.summary["chemical_potential"]
        return np.nan if value is None else value

    @property
    def converged(self) -> bool:
        return self.summary["converged"]

    @property
    def history(self) -> dict[str, np.ndarray]:
        """The columns of history.csv."""
        return history_columns(self._stored.journal)

    @cached_property
    def state(self) -> dolfinx.fem.Function:
        """u as its real and imaginary parts; in a mixture, one such pair after another."""
        function = self._space.function(self._space.receive(self._plain))
        function.name = "state"
        return function

    @cached_property
    def density(self) -> dolfinx.fem.Function:
        """|u|², exactly: a scalar function of twice the state's degree."""
        state = require_envelope(self._stored)
        mesh, cells = to_dolfinx(state.mesh)
        space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2 * state.degree))
        function = dolfinx.fem.Function(space, name="density")
        values = state.density_on_cells(space.element.interpolation_points)
        function.x.array[space.dofmap.list[cells]] = values
        function.x.scatter_forward()
        return function

    @single_threaded
    def sample(
        self,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        *,
        momentum: bool = False,
        column: str | None = None,
    ) -> np.ndarray:
        """u on the grid of these coordinates, as [x, y, z] on every rank, and 0 beyond the wall.

        A single number takes its axis away. A mixture has one more axis first.

        With `momentum` it is u's unitary Fourier transform, at these wavenumbers. With a `column`,
        "x", "y" or "z", it is the density integrated along that axis, on the grid of the others.
        """
        envelope = require_envelope(self._stored)
        return sample_state(envelope, (x, y, z), self._stored.carrier, Quantity(momentum, column))

    @single_threaded
    def spectrum(self, operator: str, count: int, *, accuracy: float | None = None) -> Spectrum:
        """The operator is "linearized", "hessian", "weighted" or "bogoliubov".

        The box and the mesh are refined until each estimate is within `accuracy` × max(1, |value|).
        "bogoliubov" has a default for that. This result stays as it is.
        """
        return self._spectrum(Request(operator, count, accuracy), lambda unknowns, error: None)

    @single_threaded
    def stability(self) -> dict[str, Any]:
        """Examine E″ at this state, and return what the summary has under `stability`."""
        with self._energy() as (energy, point):
            stability = with_index(energy, point, check_stability(energy, point))
            return describe_stability(stability, energy.equation.to_user)

    @single_threaded
    def rates(self) -> Rates:
        """The paper's constants for the gradient method's convergence to this state."""
        gap = self.stability()["gap"] / self._problem.equation.to_user
        with self._energy() as (energy, point):
            return spectra.rates(energy, point, gap)

    @single_threaded
    def distance(self, other: "Result") -> float:
        """The H¹ distance at the best phase, with `other` interpolated into this space."""
        state = require_fit(other._state_for("other", self._comm), "other", self._problem)
        with self._energy() as (energy, point):
            return Reference(energy, state).distance(point.u)

    def save(self, folder: Folder, *, force: bool = False, plots: bool = True) -> None:
        """Write a result folder."""
        on_root(self._comm, lambda: folders.claim(Path(folder), None, force))
        write_checkpoint(Path(folder), self._stored, self._comm)
        for warning in write_views(Path(folder), self._problem, self._stored, plots):
            if self._comm.rank == 0:
                warnings.warn(warning, stacklevel=2)

    def _spectrum(self, request: Request, report: Callable[[int, float], None]) -> Spectrum:
        """`report` is told the unknowns and the largest estimate of each level."""
        require_envelope(self._stored)
        return compute_spectrum(self._problem, self._stored, self._energy, request, report)

    def _state_for(self, key: str, comm: MPI.Comm) -> State:
        """u as plain elements, with any carrier multiplied in, for use on that communicator."""
        stored = self._stored_for(key, comm)
        try:
            return self._plain if stored is self._stored else require_state(stored)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None

    def _stored_for(self, key: str, comm: MPI.Comm) -> StoredState:
        """What is stored, with any carrier kept apart, for use on that communicator."""
        require_envelope(self._stored)
        if same_ranks(comm, self._comm):
            return self._stored
        if self._whole is None:
            raise InputError(
                f"{key}: that result is spread over other ranks, and too large for each to hold. "
                "Save it, and open it here with gpfem.load(folder, comm)."
            )
        return replace(self._stored, state=self._whole)

    @cached_property
    def _plain(self) -> State:
        return require_state(self._stored)

    @cached_property
    def _space(self) -> Space:
        state = self._plain
        return space_for_solves(
            state.mesh, state.degree, self._problem.equation, self._stored.exact_quadrature
        )

    def _require_all_atoms(self) -> None:
        """An `Energy` normalises, and would so examine another state than a loss has left."""
        norm = sum(self.summary.get("component_norms", [1]))
        if abs(norm - 1) > max(_NOTICEABLE_LOSS, self.summary.get("error_estimate") or 0):
            raise InputError(
                f"this state has the norm {norm:.4g} after a loss or a gain, but spectra and "
                "distances are of states of norm 1. Solve the problem for that many atoms."
            )

    @contextmanager
    def _energy(self) -> Iterator[tuple[Energy, Point]]:
        """A Result keeps no PETSc object, since one that is dropped could not free it."""
        self._require_all_atoms()
        equation, frozen = self._problem.equation, self._stored.frozen
        if frozen is not None:
            equation = replace(equation, motions=frozen.motions)
        with self._space as space:
            energy = Energy(equation, space, frozen.sampled if frozen else ())
            yield energy, energy.point(space.receive(self._plain))


def load(folder: Folder, comm: MPI.Comm | None = None) -> Result:
    """Open a result folder or a checkpoint, written on any number of ranks. Collective."""
    return Result(
        *load_stored(Path(folder), private_copy(MPI.COMM_WORLD if comm is None else comm))
    )
