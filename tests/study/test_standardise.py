import statistics

import numpy as np
import pytest
from scipy import sparse

from tests.launch import run_ranks
from torchnids.study.gate import Gate
from torchnids.study.rows.sample import Sample
from torchnids.study.rows.standardise import Moments
from torchnids.transport.ranks import Ranks


def pooled(matrix):
    zeros = np.zeros(matrix.shape[0])
    return Moments.pooled(Sample(matrix, zeros, zeros), Gate(Ranks()))


def columns():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(301, 3))
    rare = noise[:, 2] * (rng.random(301) < 0.05)
    return np.column_stack([1.7e12 + noise[:, 0], 1e-9 * noise[:, 1], rare, np.full(301, 0.1), np.zeros(301)])


def moments_of_a_part(rank):
    part = np.split(columns(), [1, 90])[rank]
    return [pooled(form(part)) for form in (np.array, sparse.csr_array)]


def test_three_ranks_agree_with_exact_arithmetic():
    exact = [[f(column) for column in columns().T.tolist()] for f in (statistics.mean, statistics.pstdev)]
    for moments in sum(run_ranks(moments_of_a_part, 3), []):
        np.testing.assert_allclose(moments.mean, exact[0], rtol=1e-14)
        np.testing.assert_allclose(moments.deviation, exact[1], rtol=1e-8)
        assert moments.varying.tolist() == [0, 1, 2]


def test_sparse_stays_sparse_and_keeps_its_digits():
    matrix = sparse.csr_array(columns())
    moments = pooled(matrix)
    scaled, center = moments.standardise(matrix)
    assert scaled[:, [2]].nnz == matrix[:, [2]].nnz
    np.testing.assert_allclose(scaled.toarray() - center, moments.standardise(columns())[0], atol=1e-13)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_missing_cell_counts_as_the_mean(form):
    moments = pooled(form([[0.0], [np.nan], [6.0]]))
    assert (moments.mean.item(), moments.deviation.item()) == (3, pytest.approx(6**0.5))
