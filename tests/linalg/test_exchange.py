import numpy as np
import pytest
from support.problems import COMM

from gpfem.linalg.exchange import Numbering, exchange_blocks
from gpfem.linalg.mpi import joined, quantile

pytestmark = pytest.mark.parallel


def test_blocks_reach_their_ranks_and_a_ranks_own_is_not_copied():
    def block(sender, receiver):
        return (np.arange(24).reshape(4, 6) + 100 * sender + 1j * receiver)[:sender, ::2]

    ranks = range(COMM.size)
    blocks = [block(COMM.rank, r) for r in ranks]
    expected = [block(r, COMM.rank) for r in ranks]
    arrived = exchange_blocks(COMM, blocks, [part.shape for part in expected])
    assert all(map(np.array_equal, arrived, expected))
    assert arrived[COMM.rank].base is blocks[COMM.rank].base


@pytest.mark.parametrize("sizes", [(40, 25), (30, 0)])
def test_a_numbering_merges_what_ranks_share(sizes):
    labels = np.random.default_rng(COMM.rank).permutation(50)[: sizes[COMM.rank % 2]] ** 3
    numbering, every = Numbering(COMM, labels), joined(COMM, labels)
    distinct = joined(COMM, labels[numbering.owned])
    assert sorted(distinct) == sorted(set(every))
    assert distinct[numbering.numbers].tolist() == labels.tolist()
    holders = [np.sum(every == label) for label in labels]
    assert numbering.combine(np.ones((len(labels), 2)))[:, 1].tolist() == holders


@pytest.mark.parametrize("share", [0.1, 0.5, 1.0])
def test_a_quantile_is_that_of_all_values(share):
    values, weights = np.random.default_rng(COMM.rank).integers(1, 99, (2, 20 + COMM.rank)) / 4
    every = {"a": joined(COMM, values), "weights": joined(COMM, weights)}
    assert quantile(COMM, values, share, weights) == np.quantile(
        q=share, method="inverted_cdf", **every
    )
