"""PETSc options, as a user's PETSC_OPTIONS would set them."""

from contextlib import contextmanager

from petsc4py import PETSc


@contextmanager
def petsc_options(**values):
    options = PETSc.Options()
    for name, value in values.items():
        options[name] = value
    try:
        yield
    finally:
        for name in values:
            del options[name]
