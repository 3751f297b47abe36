import math

import numpy as np
import pytest

from reliagym.model.utilities import parse_utility

R = np.linspace(0.05, 0.95, 19)


@pytest.mark.parametrize(
    ("given", "formula"),
    [
        ("linear", R),
        ("quadratic", R - R**2 / 2),
        ({"kind": "exponential", "gamma": 0.3}, 1 - np.exp(-R / 0.3)),
        (math.sqrt, R**0.5),
        (np.log1p, np.log(1 + R)),
    ],
)
def test_value_inverse_and_slope(given, formula):
    utility = parse_utility(given)
    assert utility(R) == pytest.approx(formula, abs=1e-15)
    assert utility.inverse(formula) == pytest.approx(R, abs=1e-13)
    assert utility.slope(R) == pytest.approx((utility(R + 1e-6) - utility(R - 1e-6)) / 2e-6, rel=1e-5)
    assert utility.gain(np.array([0.2, 1.0]), 0.2) == pytest.approx([0, 1])
    assert utility.concave


def test_a_convex_utility_is_known_as_such():
    assert not parse_utility(np.square).concave


@pytest.mark.parametrize(
    ("function", "value", "equivalent", "words"),
    [
        (lambda r: 1.0 * (r >= 0.55), 0.187, 0.55, "jumps"),
        (np.square, -0.2, 0, "Delay costs"),
        (lambda r: np.minimum(r, 0.6), 0.6, 0.6, "flat"),
        (lambda r: 1 - np.exp(-r / 0.005), 1 + 2e-16, 0.005 * 54 * math.log(2), "rounding"),
    ],
)
def test_a_utility_says_where_it_has_no_inverse(function, value, equivalent, words):
    utility = parse_utility(function)
    assert words in utility.why_no_inverse(value)
    assert utility.inverse(value) == pytest.approx(equivalent)


@pytest.mark.parametrize("function", [np.square, np.sqrt, lambda r: -np.exp(-r / 0.01), lambda r: min(2 * r, r + 0.3)])
def test_a_utility_that_always_rises_has_an_inverse_everywhere(function):
    utility = parse_utility(function)
    assert utility.why_no_inverse(*utility(np.linspace(0, 1, 11))) is None


def test_rounding_takes_no_certainty_equivalent_above_1():
    assert parse_utility("quadratic").inverse(0.5 + 1e-15) == 1
