import numpy as np
import pytest
from hypothesis import given

import reliagym as rg
from reliagym.envs.rewards import Magnified, make_reward
from tests.envs.cases import each_problem, make, make_vec, play, play_all
from tests.strategies import problems


def both_returns(problem, n=16):
    return [play_all(make_vec(problem, n, reward=reward), 0)[0] for reward in ("terminal", "shaped")]


@each_problem
def test_the_shaped_return_is_a_positive_affine_image(problem):
    terminal, shaped = both_returns(problem, 200)
    slope, offset = np.polyfit(terminal, shaped, 1)
    assert slope > 0.5
    assert shaped == pytest.approx(slope * terminal + offset, abs=1e-12)
    envs = make(problem), make(problem, reward="shaped")
    for seed in range(10):  # the single environment has the same image
        terminal, shaped = (sum(step[1] for step in play(env, seed)) for env in envs)
        assert shaped == pytest.approx(slope * terminal + offset, abs=1e-12)


@given(problems(options=True) | problems(options=True, priors=True))
def test_shaped_returns_stay_below_one_and_keep_the_order(problem):
    terminal, shaped = both_returns(problem)
    assert shaped.max() <= 1 + 1e-9
    assert shaped.min() >= (-np.exp(30) if isinstance(make_reward("shaped", problem), Magnified) else -1 - 1e-9)
    assert not ((terminal[:, None] > terminal + 1e-9) & (shaped[:, None] <= shaped)).any()


def test_shaping_pays_along_the_way():
    rewards = [step[1] for step in play(make(rg.load_problem("default"), reward="shaped"), 0)]
    assert min(rewards) >= 0
    assert sum(rewards[:-1]) > 0.5 * sum(rewards)


def test_shaping_tells_returns_apart_where_the_utility_rounds_to_one():
    problem = rg.load_problem("paper-objective", gamma=0.01)
    terminal, shaped = both_returns(problem)
    assert np.ptp(terminal) < 1e-15
    assert len(np.unique(shaped)) > 8


@pytest.mark.parametrize("gamma", [0.1, 0.04, 0.02])
def test_likely_endings_stay_apart_at_a_small_gamma(gamma):
    terminal, shaped = both_returns(rg.load_problem("default", gamma=gamma), 2000)
    assert shaped.std() > 0.1 and abs(shaped.mean()) < 3
    assert np.corrcoef(terminal, shaped)[0, 1] == pytest.approx(1, abs=1e-9)
