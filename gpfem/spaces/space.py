"""What every space offers. Energies and methods know no more of a space than this."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike
from petsc4py import PETSc
from ufl.core.expr import Expr

from gpfem.linalg.linear_solver import Preconditioner
from gpfem.linalg.mpi import on_each, total
from gpfem.linalg.precision import is_single
from gpfem.linalg.vectors import Map, Vectors
from gpfem.meshing.mesh import Mesh
from gpfem.problem.field import Field, PointFunction
from gpfem.problem.terms.term import Kernel
from gpfem.spaces.fields import SampledField, sample
from gpfem.spaces.quadrature import Quadrature
from gpfem.spaces.state import State

# Nodes are rounded to so many decimals, which puts one that is meant to be at 0 exactly there.
_NODE_DECIMALS = 13
# A state has one sign if no more than about this part of its atoms are out of phase with the rest.
_OUT_OF_PHASE = 1e-4


class Operator(NamedTuple):
    """A symmetric form, ready to be applied."""

    apply: Map
    diagonal: Callable[[], np.ndarray]


class Convolution(Protocol):
    """Convolves densities with a kernel U, in free space.

    Arrays are on this rank's quadrature points.
    """

    def at_points(self, vector: np.ndarray) -> np.ndarray:
        """A vector's values at the quadrature points, as [real component, ...]."""

    def form(self, weighted: np.ndarray) -> np.ndarray:
        """The transpose of `at_points`."""

    def field(self, density: np.ndarray) -> np.ndarray:
        """U ∗ density, times the weights."""


class CoarseSpace(Protocol):
    """A cheap space that holds the smooth functions of another, near one state."""

    @property
    def space(self) -> "Space": ...

    def interpolated(self, vector: np.ndarray) -> np.ndarray:
        """The coarse vector for a fine one."""

    def prolonged(self, vector: np.ndarray) -> np.ndarray:
        """The fine vector for a coarse one."""

    def restricted(self, form: np.ndarray) -> np.ndarray:
        """The transpose of `prolonged`."""


class Workload(Enum):
    """How much a preconditioner will be used, which decides how much it may cost to build."""

    FEW_STEPS = auto()
    """A few applications, which would not repay a factorisation."""
    DESCENTS = auto()
    """Thousands of steps far from any minimum, which gain more from speed than from exactness."""
    NEWTON = auto()
    """A few dozen solves."""
    MANY_SOLVES = auto()
    """So many that a factorisation pays wherever it fits."""


class Space(Vectors, ABC):
    """Complex functions with some components, which vanish on the wall.

    A vector holds this rank's nodes off the wall, and for each node the real and imaginary part of
    each component. Having no rows for the wall, no operator has false eigenvalues.

    Forms are written in `x`, `trial`, `test` and the symbols that the space hands out. A method
    that takes `inputs` prepares its form, and returns a function of the values of those symbols.
    """

    mesh: Mesh
    degree: int
    components: int
    exact: bool = True
    """False if the space uses a lighter quadrature than `quadrature.quadrature_degree` asks."""
    is_real: bool = False
    """Whether it holds real functions alone. Its vectors then lack the imaginary parts."""
    takes_single: bool = False
    """Whether its operators take vectors in single precision too, and then compute in that."""
    has_coarse_space: bool = False
    points: np.ndarray
    """The coordinates of this rank's nodes off the wall, as [node, axis]."""
    x: ufl.SpatialCoordinate
    trial: ufl.Argument
    test: ufl.Argument

    @property
    def width(self) -> int:
        """How many entries a vector has for each node."""
        return self.components if self.is_real else 2 * self.components

    @property
    def stored_unknowns(self) -> int:
        """The unknowns of its states, which have imaginary parts even if the space has none."""
        return 2 * self.unknowns if self.is_real else self.unknowns

    @abstractmethod
    def symbol(self) -> Expr:
        """A new UFL coefficient for a function of the space. As an input it takes a vector."""

    @abstractmethod
    def constant(self, value: ArrayLike) -> Expr:
        """A new UFL constant with this value. As an input it takes another of the same shape."""

    @abstractmethod
    def quadrature_degree(self, factors: int) -> int:
        """The degree of the rule for products of so many functions of the space.

        The rule for more than two factors also serves the products of two with V.
        """

    @abstractmethod
    def measure(self, factors: int) -> ufl.Measure:
        """The measure dx, with the quadrature rule for products of so many functions."""

    def sample(self, field: Field, factors: int) -> SampledField:
        """A field at the points of the quadrature for products of so many functions."""
        # A pole is likely to lie on a node, where no quadrature point would find it.
        on_each(self.comm, lambda: field.evaluate(self.points.round(_NODE_DECIMALS)))
        return sample(field, self.degree, Quadrature(self.mesh, self.quadrature_degree(factors)))

    def sampled_points(self, factors: int) -> list[tuple[slice, Callable[[], np.ndarray]]]:
        """Batches of the rows of such a field's values, each with a function for its points.

        The points' last axis runs over the coordinates.
        """
        rule = Quadrature(self.mesh, self.quadrature_degree(factors))
        return [(batch, partial(rule.points, batch)) for batch in rule.batches]

    @abstractmethod
    def sampled(self, field: SampledField, factors: int) -> Expr:
        """The symbol that stands for a sampled field in forms."""

    @abstractmethod
    def assembler(self, forms: Sequence[ufl.Form], *inputs: Expr) -> Callable[..., list[Any]]:
        """A function from the inputs' values to the list of the assembled forms.

        A form without an argument gives a number, and a linear form gives a vector.
        """

    @abstractmethod
    def operator(self, form: ufl.Form, *inputs: Expr) -> Callable[..., Operator]:
        """A function from the inputs' values to a symmetric bilinear form, ready to be applied.

        Each call of it may overwrite the operator that the last one gave.
        """

    @abstractmethod
    def preconditioner(
        self, form: ufl.Form, inputs: Sequence[Expr], use: Workload, pc: PETSc.PC, scope: Vectors
    ) -> Preconditioner:
        """Make `pc` an approximate inverse of a symmetric form. `scope` owns its PETSc objects."""

    def lu_inverse(
        self, form: ufl.Form, values: Mapping[Expr, Any], prefix: str, tolerance: float
    ) -> Map | None:
        """The inverse of a form that need not be symmetric, or None if its LU would cost too much.

        `values` are those of the form's symbols. The `tolerance` counts only if the user's PETSc
        options under `prefix` make the solver iterate. By default a space offers no LU.
        """
        return None

    def convolution(self, kernel: Kernel, factors: int) -> Convolution:
        """The convolution with the kernel at unit strength, on the rule for so many factors."""
        raise NotImplementedError("only a space on a tensor grid has a convolution")

    def coarse_space(self, u: np.ndarray, depth: float) -> CoarseSpace:
        """Where `has_coarse_space`, one that resolves the state u, which has that depth."""
        raise NotImplementedError("only elements on a tensor grid have a coarse space")

    @abstractmethod
    def lumped(self, mass_diagonal: np.ndarray) -> np.ndarray:
        """The lumped mass matrix: the diagonal of M, scaled to sum to about the volume."""

    @abstractmethod
    def state(self, vector: np.ndarray) -> State:
        """The vector's function as a state, which needs this space no more."""

    @abstractmethod
    def function(self, vector: np.ndarray) -> dolfinx.fem.Function:
        """The vector's function in DOLFINx, with the real components as its entries."""

    def receive(self, state: State) -> np.ndarray:
        """The vector that interpolates a state from any mesh; exact if this space contains it."""
        return self._from_start(state.at(self.points))

    def interpolate(self, function: PointFunction) -> np.ndarray:
        """The vector with a function's values at the nodes."""
        return self._from_start(on_each(self.comm, lambda: function(self.points)))

    def _from_start(self, values: np.ndarray) -> np.ndarray:
        return self.from_values(made_real(values) if self.is_real else values)

    @abstractmethod
    def resample(self, symbol: Expr, field: SampledField, factors: int) -> None:
        """Give new values to a symbol from `sampled`."""

    def from_values(self, values: np.ndarray) -> np.ndarray:
        """The vector with complex values [component, node], or [node] for all components alike."""
        every = np.broadcast_to(values, (self.components, len(self.points)))
        if self.is_real:
            return np.array(every.T.real, dtype=float, order="C").ravel()
        return np.array(every.T, dtype=complex, order="C").ravel().view(float)

    def values(self, vector: np.ndarray) -> np.ndarray:
        """A view of the vector as values [component, node]: complex, unless the space is real."""
        if not self.is_real:
            vector = _as_complex(vector)
        return vector.reshape(-1, self.components).T


def _as_complex(vector: np.ndarray) -> np.ndarray:
    return vector.view(np.complex64 if is_single(vector) else complex)


def has_one_sign(comm: MPI.Comm, values: np.ndarray, weights: np.ndarray | float = 1.0) -> bool:
    """Whether each component of the values [component, node] has nearly one phase everywhere."""
    sizes = weights * np.abs(values)
    # |Σ |u| u| = Σ |u|² only if u has the same phase at all nodes.
    signed = total(comm, (sizes * values).sum(axis=-1))
    unsigned = total(comm, (sizes * np.abs(values)).sum(axis=-1))
    return bool(np.all(np.abs(signed) >= (1 - _OUT_OF_PHASE) * unsigned))


def made_real(values: np.ndarray) -> np.ndarray:
    """The values, with the modulus in place of each that is not real. Not collective."""
    return np.where(values.imag == 0, values.real, np.abs(values))


def times(factor: complex, vector: np.ndarray) -> np.ndarray:
    """The vector times a complex number. Not collective."""
    return (factor * _as_complex(vector)).view(vector.dtype)
