"""Counting what is left of MPI's fixed supply of communicators."""

import gc
from contextlib import suppress

from mpi4py import MPI


def spare_communicators(most=4000):
    """MPICH has about 2000 for a process, and takes one from the same supply for any size."""
    gc.collect()
    copies = []
    with suppress(MPI.Exception):
        while len(copies) < most:
            copies.append(MPI.COMM_SELF.Dup())
    for copy in copies:
        copy.Free()
    return len(copies)
