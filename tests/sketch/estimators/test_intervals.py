import numpy as np
import pytest
from scipy import stats

from gmstream.sketch.estimators import intervals


@pytest.mark.parametrize("k", [4, 200, 1024, 65_536])
@pytest.mark.parametrize("confidence", [0.1, 0.95, 0.9999])
def test_gamma_quantiles_match_scipy(k, confidence):
    expected = stats.gamma(k).interval(confidence)
    assert intervals.gamma_quantiles(k, confidence) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("trials", [1, 2, 3, 5, 10, 30, 200, 1024])
def test_a_proportion_is_covered_whatever_it_is(trials):
    hits = np.arange(trials + 1)
    proportions = [intervals.proportion(count, trials, 0.95) for count in hits]
    low, high = np.array([(proportion.low, proportion.high) for proportion in proportions]).T
    truths = np.geomspace(1e-5, 0.5, 1000)[:, None]
    covered = (low <= truths) & (truths <= high)
    assert (stats.binom.pmf(hits, trials, truths) * covered).sum(axis=1).min() >= 0.94
    assert low == pytest.approx(1 - high[::-1])
