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
