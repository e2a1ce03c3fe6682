"""The registers are the paper's random variables, also for ids and seeds with a pattern."""

import numpy as np
import pytest
from scipy import stats

from tests.sketch import oracle
from tests.sketch.states import sketch_of

# The least p-value that passes. The tests are seeded, and a real bug gives far less.
UNLIKELY = 1e-4


def registers_by_seed(ids, weights, k, seeds):
    runs = [sketch_of(ids, weights, k, seed).registers() for seed in range(seeds)]
    return np.array([y for y, _ in runs]), np.array([s for _, s in runs]).astype(np.intp)


@pytest.mark.parametrize(("n", "k"), [(5, 64), (40, 16), (300, 256)])
def test_each_register_draws_an_id_in_proportion_to_its_weight(n, k):
    weights = np.arange(1.0, n + 1)
    _, s = registers_by_seed(range(n), weights, k, 200_000 // k)
    counts = np.bincount(s.ravel(), minlength=n)
    assert stats.chisquare(counts, weights / weights.sum() * s.size).pvalue > UNLIKELY


@pytest.mark.parametrize("pair", [(0, 1), (0, 7), (6, 7)])
def test_two_registers_are_independent(pair):
    y, s = registers_by_seed(range(3), [1, 2, 3], 8, 6000)
    ids = stats.contingency.crosstab(*s[:, pair].T).count
    assert stats.chi2_contingency(ids).pvalue > UNLIKELY
    assert stats.spearmanr(*y[:, pair].T).pvalue > UNLIKELY


@pytest.mark.parametrize("n", [1, 30])
def test_every_register_has_an_exponential_time(n):
    y, _ = registers_by_seed(range(n), None, 7, 4000)
    for times in y.T:
        assert stats.kstest(times * n, "expon").pvalue > UNLIKELY


@pytest.mark.parametrize("stride", [1, 1000, 2**22, 2**32, 2**46, 2**32 + 1])
def test_evenly_spaced_ids_and_seeds_give_the_theoretical_error(stride):
    n, k = 100_000, 64
    y, _ = registers_by_seed(np.arange(n) * stride, None, k, 400)
    assert stats.kstest(y.sum(axis=1) * n, "gamma", args=(k,)).pvalue > UNLIKELY


def test_the_logarithm_is_accurate_at_every_size():
    bits = oracle.draws(0, 64_000, 0) >> np.arange(64_000, dtype=np.uint64) % np.uint64(64)
    for draws in bits, ~bits:
        true = -np.log1p(-oracle.uniform(draws))
        np.testing.assert_allclose(oracle.exponential(draws), true, rtol=1e-10)
