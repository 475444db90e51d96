"""Telling when a descent may leave the imaginary parts out."""

from collections.abc import Callable, Iterable

from mpi4py import MPI

from gpfem.energy.traits import has_real_minimiser
from gpfem.linalg.mpi import anywhere, on_each
from gpfem.methods.stages import Start
from gpfem.problem.equation import Equation
from gpfem.spaces.space import Space, has_one_sign
from gpfem.spaces.state import State


def space_for_starts[S: Space](
    make_space: Callable[[bool], S], equation: Equation, starts: Iterable[Start]
) -> S:
    """A real space if the energy and the starts allow one, and else a complex one. Collective.

    `make_space` is told whether the space may be real. A start with a current or a node stays
    complex, since it may lead to a metastable state that has them too.
    """
    space = make_space(has_real_minimiser(equation))
    if space.is_real and not all(_is_like_its_modulus(start, space) for start in starts):
        return make_space(False)
    return space


def _is_like_its_modulus(start: Start, space: Space) -> bool:
    """Whether each component is real and of one sign."""
    comm: MPI.Comm
    if isinstance(start, State):
        comm, values = start.mesh.comm, start.values
    else:
        comm, values = space.comm, on_each(space.comm, lambda: start(space.points))
    return not anywhere(comm, values.imag) and has_one_sign(comm, values)
