"""Moving rows of arrays between ranks, with no rank holding them all."""

from mpi4py import MPI

import numpy as np

from gpfem.linalg.mpi import offset


class Route:
    """Takes row k of an array to the rank `destinations[k]`, and an answer to it back."""

    def __init__(self, comm: MPI.Comm, destinations: np.ndarray) -> None:
        self._comm, self._order = comm, np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Returns what this rank receives, in the order of the senders."""
        return self._swap(rows[self._order], self._sent, self._received)

    def reply(self, answers: np.ndarray) -> np.ndarray:
        returned = self._swap(np.ascontiguousarray(answers), self._received, self._sent)
        rows = np.empty_like(returned)
        rows[self._order] = returned
        return rows

    def _swap(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        width = int(np.prod(rows.shape[1:]))
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv([rows, width * sent], [arrived, width * received])
        return arrived


def moved_rows(comm: MPI.Comm, rows: np.ndarray, wanted: slice) -> np.ndarray:
    """Any run of the rows that the ranks hold one after another."""
    if comm.size == 1:
        return rows[wanted]
    first = offset(comm, len(rows))
    runs = [
        np.arange(max(w.start, first), min(w.stop, first + len(rows)))
        for w in comm.allgather(wanted)
    ]
    destinations = np.repeat(np.arange(comm.size), list(map(len, runs)))
    return Route(comm, destinations).send(rows[np.concatenate(runs) - first])


class Numbering:
    """Numbers items from 0 across the ranks, of which several may hold the same item.

    An item is known by its label, a whole number. The lowest rank that holds it owns it, and the
    owned items are numbered rank by rank.
    """

    def __init__(self, comm: MPI.Comm, labels: np.ndarray, maybe_shared: np.ndarray | None = None):
        """No label may stand twice on one rank. `maybe_shared` spares asking about the others."""
        asked = np.flatnonzero(
            np.full(len(labels), comm.size > 1) if maybe_shared is None else maybe_shared
        )
        homes = (labels[asked] % comm.size).astype(np.min_scalar_type(comm.size))
        route = Route(comm, homes)
        _, items, holders = np.unique(
            route.send(labels[asked]), return_inverse=True, return_counts=True
        )
        is_shared = route.reply(holders[items] > 1)
        self.shared, self.owned = asked[is_shared], np.ones(len(labels), dtype=bool)
        self._route = Route(comm, homes[is_shared])
        arrived = self._route.send(labels[self.shared])
        _, self._first, self._items = np.unique(arrived, return_index=True, return_inverse=True)
        is_first = self._first[self._items] == np.arange(len(self._items))
        self.owned[self.shared] = self._route.reply(is_first)
        numbers = offset(comm, int(self.owned.sum())) + np.cumsum(self.owned) - 1
        self.numbers = self.agree(numbers)

    def agree(self, values: np.ndarray) -> np.ndarray:
        """Overwrite each item's row with its owner's."""
        arrived = self._route.send(values[self.shared])
        values[self.shared] = self._route.reply(arrived[self._first][self._items])
        return values

    def combine(self, values: np.ndarray, operation: np.ufunc = np.add) -> np.ndarray:
        """Overwrite each item's row with the sum over its holders."""
        arrived = self._route.send(values[self.shared])
        combined, others = arrived[self._first], np.delete(np.arange(len(arrived)), self._first)
        operation.at(combined, self._items[others], arrived[others])
        values[self.shared] = self._route.reply(combined[self._items])
        return values


def scrambled(labels: np.ndarray) -> np.ndarray:
    """A random-looking 64-bit number for each label, so that a sum of them labels a set.

    A million such sums clash with odds near 1e-7. The constants are those of SplitMix64.
    """
    bits = (labels.astype(np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> 31
