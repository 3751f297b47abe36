import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reliagym as rg
from reliagym.model import limits
from reliagym.model.state import State, decode, observation_size, observe
from tests.strategies import problems


def assert_decoded(problem, seed=0, n=500):
    rng, m = np.random.default_rng(seed), len(problem.modules)
    left = rng.integers(0, problem.defects + 1, (n, m))
    tests = rng.integers(0, problem.horizon + 1, (n, m * problem.hidden))
    exposure = tests * (problem.defects - left) if problem.hidden else tests
    budget = problem.budget or 0
    spent = problem.cost_step * rng.integers(0, budget // problem.cost_step + 1, n)
    state = State(left, rng.integers(0, problem.horizon + 1, n), budget - spent, tests, exposure)
    seen = observe(problem, state)
    assert seen.dtype == np.float32 and seen.shape == (n, observation_size(problem))
    for key, decoded in vars(decode(problem, seen)).items():
        assert np.array_equal(decoded, getattr(state, key)), key


@given(problems(options=True) | problems(options=True, priors=True), st.integers(0, 99))
def test_an_observation_gives_back_its_state(problem, seed):
    assert_decoded(problem, seed)


def test_float32_is_enough_at_the_limits():
    modules = [{"defects": limits.DEFECTS - k, "detection": 0.1, "cost": 999 * (k + 1)} for k in range(2)]
    assert_decoded(rg.Problem(limits.HORIZON, modules, [1, 0], budget=999 * limits.BUDGET_STEPS + 5), n=50_000)


def test_unknown_rates_add_the_exposure():
    assert_decoded(rg.load_problem("hidden", detection=[{"mean": 0.1, "sd": 0.03}, 0.2]))


@pytest.mark.parametrize("observation", [[1, 1], [30, 20, 15], [1, np.nan, 1], [[[1, 1, 1]]]])
def test_what_is_not_an_observation_is_refused(observation):
    with pytest.raises(rg.ProblemError, match="observation"):
        decode(rg.load_problem("default"), observation)
