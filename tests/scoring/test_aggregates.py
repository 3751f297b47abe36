import numpy as np
import pytest
from scipy import stats

from reliagym.scoring.aggregates import bootstrap_interval, interquartile_mean


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 8, 15])
def test_the_interquartile_mean_is_the_mean_trimmed_by_a_quarter(n):
    scores = np.random.default_rng(n).normal(size=(3, n))
    assert interquartile_mean(scores) == pytest.approx(stats.trim_mean(scores, 0.25, axis=-1))


def test_differences_between_problems_do_not_widen_the_interval():
    assert bootstrap_interval([[0.0] * 4, [1.0] * 4]) == (0.5, 0.5)


def test_the_interval_agrees_with_scipys_bootstrap_of_several_samples():
    rng = np.random.default_rng(0)
    strata = [rng.normal(centre, 0.1, n) for centre, n in ((0.5, 10), (0.6, 7), (0.9, 10))]

    def statistic(*samples, axis):
        return stats.trim_mean(np.concatenate(samples, axis), 0.25, axis)

    expected = stats.bootstrap(strata, statistic, method="percentile", random_state=rng).confidence_interval
    assert bootstrap_interval(strata) == pytest.approx(expected, abs=0.003)
    assert bootstrap_interval(strata) == bootstrap_interval([scores[::-1] for scores in strata])


def test_one_seed_gives_no_interval():
    assert bootstrap_interval([[0.1, 0.2], [0.3]]) is None
