"""PETSc's global options: the user's are read, and gpfem's own are there only while needed."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc

FIXED_PREFIX = "gpfem_sealed_"
"""The prefix of solvers that a verdict rests on. Under it only gpfem's own options count."""

# Options that start like these only print what a linear solver does.
_WATCHING = ("ksp_monitor", "ksp_view", "ksp_converged_reason")


def given(prefix: str) -> dict[str, str]:
    """The options that the user has set under a prefix, named without it."""
    everything = PETSc.Options().getAll().items()
    return {
        name.lower().removeprefix(prefix): value
        for name, value in everything
        if name.lower().startswith(prefix)
    }


def only_watch(prefix: str) -> bool:
    """Whether the user's options for a linear solver leave what it computes as it is."""
    return all(name.startswith(_WATCHING) for name in given(prefix))


@contextmanager
def defaults(prefix: str, values: Mapping[str, object]) -> Iterator[None]:
    """A context in which these options are set, for those that petsc4py has no setter for.

    The user's options win, except under `FIXED_PREFIX`, where they are hidden meanwhile.
    """
    options = PETSc.Options(prefix)
    users = given(prefix)
    hidden = users if prefix == FIXED_PREFIX else {}
    added = {name: value for name, value in values.items() if name in hidden or name not in users}
    for name in hidden:
        del options[name]
    for name, value in added.items():
        options[name] = value
    try:
        yield
    finally:
        for name in added:
            del options[name]
        for name, value in hidden.items():
            options[name] = value
