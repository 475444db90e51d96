"""Moving rows of arrays between ranks, with no rank holding them all."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from math import prod

from mpi4py import MPI

import numpy as np

from gpfem.linalg.mpi import offset


def exchange_rows(
    comm: MPI.Comm, rows: np.ndarray, sent: Sequence[int], received: Sequence[int]
) -> np.ndarray:
    """The rows that this rank receives in an all-to-all exchange, in the order of the senders.

    `rows` is contiguous and sorted by destination. `sent[r]` of them go to rank r, and
    `received[r]` come from it.
    """
    row_size = prod(rows.shape[1:])
    arrived = np.empty((sum(received), *rows.shape[1:]), rows.dtype)
    comm.Alltoallv(
        [rows, [row_size * count for count in sent]],
        [arrived, [row_size * count for count in received]],
    )
    return arrived


def exchange_blocks(
    comm: MPI.Comm, blocks: Sequence[np.ndarray], shapes: Sequence[tuple[int, ...]]
) -> list[np.ndarray]:
    """Send `blocks[r]` to rank r, and return the block of `shapes[r]` that comes from each.

    The blocks may be strided views. This rank's own is handed back as it is, without a copy.
    """
    sent = [block.size for block in blocks]
    received = [prod(shape) for shape in shapes]
    sent[comm.rank] = received[comm.rank] = 0

    outgoing = np.empty(sum(sent), blocks[0].dtype)
    for block, place in zip(blocks, _pieces(outgoing, sent), strict=True):
        if place.size:
            place.reshape(block.shape)[...] = block
    arrived = _pieces(exchange_rows(comm, outgoing, sent, received), received)
    arrived[comm.rank] = blocks[comm.rank]
    return [block.reshape(shape) for block, shape in zip(arrived, shapes, strict=True)]


def _pieces(array: np.ndarray, sizes: Sequence[int]) -> list[np.ndarray]:
    """Views of the array's consecutive pieces of these sizes."""
    return [array[start:stop] for start, stop in pairwise(accumulate(sizes, initial=0))]


class Route:
    """Takes row k of an array to the rank `destinations[k]`, and an answer to it back."""

    def __init__(self, comm: MPI.Comm, destinations: np.ndarray) -> None:
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size).tolist()
        self._received = comm.alltoall(self._sent)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Send the rows, and return those that this rank receives, in the order of the senders."""
        return exchange_rows(self._comm, rows[self._order], self._sent, self._received)

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """Answer each row that `send` gave, and return the answers to this rank's own rows."""
        answers = np.ascontiguousarray(answers)
        returned = exchange_rows(self._comm, answers, self._received, self._sent)
        rows = np.empty_like(returned)
        rows[self._order] = returned
        return rows


def moved_rows(comm: MPI.Comm, rows: np.ndarray, wanted: slice) -> np.ndarray:
    """The `wanted` slice of the array that all ranks' `rows` make, one rank after another.

    Each rank may want another slice.
    """
    if comm.size == 1:
        return rows[wanted]
    first = offset(comm, len(rows))
    end = first + len(rows)
    runs = [np.arange(max(w.start, first), min(w.stop, end)) for w in comm.allgather(wanted)]
    destinations = np.repeat(np.arange(comm.size), [len(run) for run in runs])
    return Route(comm, destinations).send(rows[np.concatenate(runs) - first])


class Numbering:
    """Numbers items from 0 across the ranks, of which several may hold the same item.

    An item is known by its label, a whole number. The lowest rank that holds it owns it, and the
    owned items are numbered rank by rank. The copies of an item meet on its home rank, which is
    its label modulo the number of ranks.
    """

    shared: np.ndarray
    """The indices of this rank's items that another rank holds too."""
    owned: np.ndarray
    """Whether this rank owns each of its items."""
    numbers: np.ndarray
    """The global number of each of this rank's items."""

    def __init__(self, comm: MPI.Comm, labels: np.ndarray, maybe_shared: np.ndarray | None = None):
        """No label may stand twice on one rank.

        Items that the mask `maybe_shared` leaves out are taken to be on this rank alone.
        """
        if maybe_shared is None:
            maybe_shared = np.full(len(labels), comm.size > 1)
        asked = np.flatnonzero(maybe_shared)
        homes = (labels[asked] % comm.size).astype(np.min_scalar_type(comm.size))
        is_shared = _has_several_holders(Route(comm, homes), labels[asked])
        self.shared = asked[is_shared]

        self._route = Route(comm, homes[is_shared])
        copies = self._route.send(labels[self.shared])
        # Copies arrive in the order of the ranks, so the first of each item is its owner's.
        _, self._owners_copy, self._item_of_copy = np.unique(
            copies, return_index=True, return_inverse=True
        )
        is_owners = self._owners_copy[self._item_of_copy] == np.arange(len(copies))
        self.owned = np.ones(len(labels), dtype=bool)
        self.owned[self.shared] = self._route.reply(is_owners)

        owned_numbers = offset(comm, int(self.owned.sum())) + np.cumsum(self.owned) - 1
        self.numbers = self.agree(owned_numbers)

    def agree(self, values: np.ndarray) -> np.ndarray:
        """Overwrite each item's row of `values` with its owner's, and return the array."""
        copies = self._route.send(values[self.shared])
        values[self.shared] = self._route.reply(copies[self._owners_copy][self._item_of_copy])
        return values

    def combine(self, values: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """Overwrite each item's row of `values` with the sum over its holders; return the array.

        Another `operation`, such as `np.minimum`, may take the place of the sum.
        """
        copies = self._route.send(values[self.shared])
        combined = copies[self._owners_copy]
        others = np.delete(np.arange(len(copies)), self._owners_copy)
        operation.at(combined, self._item_of_copy[others], copies[others])
        values[self.shared] = self._route.reply(combined[self._item_of_copy])
        return values


def _has_several_holders(to_homes: Route, labels: np.ndarray) -> np.ndarray:
    """Whether another rank sends the same label to its home, for each of this rank's labels."""
    _, item_of_copy, holders = np.unique(
        to_homes.send(labels), return_inverse=True, return_counts=True
    )
    return to_homes.reply(holders[item_of_copy] > 1)


def scrambled(labels: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each label, so that a sum of them labels a set. Not collective.

    A million such sums clash with odds near 1e-7. The constants are those of SplitMix64.
    """
    bits = (labels.astype(np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)
