"""A computed state, and what can be asked of it."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from gpfem.analysis import spectra
from gpfem.analysis.distance import Reference
from gpfem.analysis.spectra import Rates
from gpfem.analysis.stability import check_stability
from gpfem.errors import InputError
from gpfem.fem.functional import Functional, Point
from gpfem.fem.parallel import on_root, releasing, single_threaded
from gpfem.fem.partition import Partition, distribute
from gpfem.fem.potential import SampledPotential
from gpfem.fem.space import Space
from gpfem.output import folder as folders
from gpfem.output import results
from gpfem.output.state_file import StoredState, read_state
from gpfem.output.summary import describe_stability
from gpfem.problem.build import build_problem
from gpfem.problem.spec import Problem
from gpfem.solvers.metrics import ShiftedHessian
from gpfem.spectrum import Spectrum, compute_spectrum

type Folder = str | os.PathLike[str]


class Result:
    """Made by `solve` and `load`. Its methods, `state` and `density` are collective."""

    def __init__(
        self,
        problem: Problem,
        stored: StoredState,
        comm: MPI.Comm,
        partition: Partition | None = None,
    ) -> None:
        self._problem, self._stored, self._comm = problem, stored, comm
        self._partition = partition

    def __repr__(self) -> str:
        return f"<gpfem.Result: energy {self.energy:.10g}, {self.summary['stop_reason']}>"

    @property
    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        return self._stored.summary

    @property
    def energy(self) -> float:
        return self.summary["energy"]

    @property
    def chemical_potential(self) -> float:
        return self.summary["chemical_potential"]

    @property
    def converged(self) -> bool:
        return self.summary["converged"]

    @property
    def history(self) -> dict[str, np.ndarray]:
        """The columns of history.csv."""
        return results.history_columns(self._stored.journal)

    @cached_property
    def state(self) -> dolfinx.fem.Function:
        """u, with two components: its real and imaginary parts."""
        function = self._space.function(self._space.receive(self._stored.field))
        function.name = "state"
        return function

    @cached_property
    def density(self) -> dolfinx.fem.Function:
        """|u|², exactly: a scalar function of twice the state's degree."""
        stored, partition = self._stored.field, self._space.partition
        space = dolfinx.fem.functionspace(partition.mesh, ("Lagrange", 2 * stored.degree))
        function = dolfinx.fem.Function(space, name="density")
        values = stored.on_cells(space.element.interpolation_points, partition.rows)
        function.x.array[space.dofmap.list[: len(values)]] = np.abs(values) ** 2
        function.x.scatter_forward()
        return function

    @single_threaded
    def spectrum(self, operator: str, count: int) -> Spectrum:
        """The operator is "linearized", "hessian", "weighted" or "bogoliubov"."""
        return self._examine(
            partial(compute_spectrum, operator=operator, count=count, summary=self.summary)
        )

    @single_threaded
    def stability(self) -> dict[str, Any]:
        """Examine E″ at this state, and return what the summary has under `stability`."""
        stability = self._examine(
            lambda f, point: check_stability(f, point, ShiftedHessian(f).solver)
        )
        return describe_stability(stability, self._problem.equation.scale)

    @single_threaded
    def rates(self) -> Rates:
        """The paper's constants for the gradient method's convergence to this state."""
        gap = self.stability()["gap"] / self._problem.equation.scale
        return self._examine(partial(spectra.rates, gap=gap))

    @single_threaded
    def distance(self, other: "Result") -> float:
        """The H¹ distance at the best phase, with `other` interpolated into this space."""
        require_dimension(other, "other", self._problem.dimension)
        return self._examine(lambda f, point: Reference(f, other._stored.field).distance(point.u))

    def save(self, folder: Folder, *, force: bool = False, plots: bool = True) -> None:
        """Write a result folder."""
        path = Path(folder)

        def write() -> None:
            folders.claim(path, None, force)
            results.write_checkpoint(path, self._stored)
            folders.clear(path, keep=results.CHECKPOINT_FILES)
            for warning in results.write_views(path, self._problem, self._stored, plots):
                warnings.warn(warning, stacklevel=2)

        on_root(self._comm, write)

    def _examine[T](self, task: Callable[[Functional, Point], T]) -> T:
        """A Result keeps no PETSc object, since one that is dropped could not free it."""

        def run() -> T:
            functional = self._functional()
            return task(functional, functional.point(self._space.receive(self._stored.field)))

        return releasing(self._comm, run)

    @cached_property
    def _space(self) -> Space:
        field = self._stored.field
        return Space(self._partition or distribute(field.mesh, self._comm), field.degree)

    def _functional(self) -> Functional:
        space, frozen, equation = self._space, self._stored.frozen, self._problem.equation
        if frozen is None:
            return Functional(equation, space)
        values = frozen.values[space.partition.rows]
        equation = replace(equation, potential=replace(equation.potential, round=frozen.round))
        return Functional(
            equation, space, SampledPotential(values, np.zeros(len(values)), frozen.floor)
        )


def require_dimension(result: Result, key: str, dimension: int) -> None:
    if (found := result._problem.dimension) != dimension:
        raise InputError(f"{key}: that result is {found}D, and this problem is {dimension}D")


def load(folder: Folder, comm: MPI.Comm | None = None) -> Result:
    """Open a result folder or a checkpoint, written on any number of ranks. Collective."""
    comm = MPI.COMM_WORLD if comm is None else comm
    path = Path(folder)
    path = path if path.suffix == ".h5" and not path.is_dir() else path / folders.STATE
    stored = on_root(comm, lambda: read_state(path))
    try:
        problem = build_problem(
            stored.tables,
            mesh_dimension=lambda _: stored.field.mesh.dimension,
            samples=stored.samples,
        )
    except InputError as error:
        raise InputError(f"{path}: the state file is damaged ({error})") from None
    return Result(problem, stored, comm)
