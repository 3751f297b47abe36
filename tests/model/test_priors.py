import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from reliagym import ProblemError
from reliagym.model.priors import parse_count, parse_rate


@pytest.mark.parametrize(("mean", "sd"), [(30, 8), (0.2, 3), (4, 2), (2.5, 40), (100_000, 5_000)])
def test_a_wide_count_is_negative_binomial(mean, sd):
    prior, p = parse_count("defects", {"mean": mean, "sd": sd}), mean / sd**2
    law = stats.poisson(mean) if p == 1 else stats.nbinom(mean * p / (1 - p), p)
    assert prior.weights == pytest.approx(law.pmf(prior.values), rel=1e-8)
    assert max(law.cdf(prior.values[0] - 1), law.sf(prior.values[-1])) < 1.01e-10


@given(st.floats(0.01, 3000), st.floats(0, 3))
def test_a_count_keeps_its_mean_and_sd(mean, spread):
    least = np.sqrt(mean % 1 * (1 - mean % 1))
    sd = least + spread**3 * np.sqrt(mean)
    prior = parse_count("defects", {"mean": mean, "sd": sd})
    assert (prior.mean, prior.sd) == pytest.approx((mean, sd), rel=1e-4, abs=2e-5)
    assert all(type(x) is int for x in prior.values) and min(prior.weights) > 0


@given(st.floats(1e-4, 0.9999), st.floats(1e-3, 0.99))
def test_a_rate_keeps_the_moments_of_the_beta_law(mean, spread):
    sd, size = spread * np.sqrt(mean * (1 - mean)), 1 / spread**2 - 1
    prior = parse_rate("detection", {"mean": mean, "sd": sd})
    assert (prior.mean, prior.sd) == pytest.approx((mean, sd), rel=1e-7)
    survival = np.cumprod((size * (1 - mean) + np.arange(47)) / (size + np.arange(47)))  # E (1 − θ)^k
    powers = (1 - np.array(prior.values)) ** np.arange(1, 48)[:, None]
    assert powers @ prior.weights == pytest.approx(survival, abs=1e-11)


def test_listed_values_are_sorted_and_the_impossible_dropped():
    prior = parse_count("defects", {"values": [9, 2.0, 50], "weights": [0.25, 0.75, 0]})
    assert (prior.values, prior.weights) == ((2, 9), (0.75, 0.25))
    assert parse_count("defects", {"mean": 7, "sd": 0}).values == (7,)


@pytest.mark.parametrize(
    ("parse", "value", "message"),
    [
        (parse_count, {"mean": 3}, "lacks the key 'sd'"),
        (parse_count, {"mean": 3, "std": 1}, "did you mean 'sd'"),
        (parse_count, {"mean": 3, "sd": -1}, "sd must be from 0"),
        (parse_count, {"mean": 2.5, "sd": 0}, "whole number"),
        (parse_count, {"mean": 2.5, "sd": 0.1}, "no distribution"),
        (parse_count, {"mean": 0, "sd": 1}, "no distribution"),
        (parse_count, {"mean": 900_000, "sd": 100_000}, "limit"),
        (parse_count, {"values": [1, 1], "weights": [0.5, 0.5]}, "repeats"),
        (parse_count, {"values": [1, 2], "weights": [1]}, "length 1"),
        (parse_count, {"values": [1, 2], "weights": [0.5, 0.6]}, "sum to 1"),
        (parse_rate, {"mean": 0.1, "sd": 0.3}, "below 0.3"),
        (parse_rate, {"values": [1.5], "weights": [1]}, "from 0 to 1"),
    ],
)
def test_bad_priors(parse, value, message):
    with pytest.raises(ProblemError, match=message):
        parse("field", value)
