import numpy as np
import pytest
from support.problems import COMM

from gpfem.linalg.exchange import Numbering
from gpfem.linalg.mpi import joined, quantile

pytestmark = pytest.mark.parallel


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
