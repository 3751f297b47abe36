import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reliagym as rg
from reliagym.oracle.tabular import tabular
from tests.strategies import problems


@given(problems(utility=st.sampled_from(["linear", "quadratic", {"kind": "exponential", "gamma": 0.1}])), st.booleans())
def test_backward_induction_on_the_arrays_gives_the_oracles_values(problem, imperfect):
    m = len(problem.modules)
    problem = rg.load_problem(problem, fix=[0.6] * m, trigger=[0.3] * m) if imperfect else problem
    mdp, solution = tabular(problem), rg.solve(problem)
    values = mdp.terminal
    for t in reversed(range(mdp.horizon)):
        q = np.stack([matrix @ values for matrix in mdp.transitions], axis=1)
        np.testing.assert_allclose(q, solution.q_values(mdp.states, t), atol=1e-14)
        values = q.max(axis=1)
    assert values[mdp.start] == pytest.approx(solution.value, abs=1e-14)
    assert np.array_equal(mdp.index(mdp.states), np.arange(len(values))) and mdp.index(problem.defects) == mdp.start


def test_an_episode_of_the_environment_is_a_path_through_the_arrays():
    problem = rg.load_problem("paper-robust")
    mdp, env = tabular(problem), gym.make("SoftwareTesting-v0", problem=problem)
    env.reset(seed=0)
    state, total = mdp.start, 0.0
    for t in range(mdp.horizon):
        observation, reward, *_ = env.step(t % 2)
        after = mdp.index(np.rint(observation[:2] * problem.defects))
        assert mdp.transitions[t % 2][state, after] > 0
        state, total = after, total + reward
    assert total == pytest.approx(mdp.terminal[state], abs=1e-12)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"budget": 9}, "a budget"),
        ({"release": {"delay_cost": 0.01}}, "release"),
        ({"defects": [{"values": [1, 2], "weights": [0.5, 0.5]}, 3]}, "priors"),
    ],
)
def test_an_option_that_it_cannot_express_is_refused_by_name(overrides, message):
    with pytest.raises(rg.ProblemError, match=message):
        tabular(rg.load_problem("default", **overrides))


def test_a_large_problem_is_refused_before_any_work(monkeypatch):
    monkeypatch.setenv("RELIAGYM_MEMORY_LIMIT", "1GB")
    for problem in ("tomcat5", "large-1000"):
        with pytest.raises(rg.TooLargeError, match=r"too large for rg\.tabular"):
            tabular(problem)


def test_utilities_that_round_to_one_get_a_note():
    with pytest.warns(rg.InputNote, match="rounds to 1"):
        tabular(rg.load_problem("default", gamma=0.01))
