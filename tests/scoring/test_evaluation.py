import itertools
import random

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings

import reliagym as rg
from reliagym.agents import myopic
from reliagym.model.state import State
from tests.brute import Brute
from tests.strategies import problems

BUILT_IN = ["optimal", "index", "plan", "myopic", "min-defects", "markov", "random"]
LIMITED = rg.load_problem("default", fix=[0.9, 0.7], cost=[2, 5], budget=34, release={"delay_cost": 0.012})
any_problem = problems(defects=3, horizon=4, options=True) | problems(2, 4, 3, options=True, priors=True)


def test_reference_scores(reference):
    for name, case in reference["core"].items():
        for policy in ("random", "min-defects", "markov"):
            expected = dict(case[policy])
            options = {key: expected.pop(key) for key in ("initial", "transition") if key in expected}
            score = rg.evaluate(case["problem"], rg.make_policy(policy, case["problem"], **options))
            assert score.exact and score.stderr == 0
            for key, value in expected.items():
                assert getattr(score, key) == pytest.approx(value, abs=1e-6 if "ellipsoid" in name else 1e-9), name


def test_tomcat5():
    table = rg.compare("tomcat5", ["min-defects", "random"])
    values = [table.optimum.value, table["min-defects"].value, table["random"].value]
    assert values == pytest.approx([0.4667760716, 0.4550720840, 0.3191561525], abs=1e-9)


@settings(max_examples=80)
@given(any_problem)
def test_scores_match_enumeration(problem):
    brute, tolerance = Brute(problem), 1e-7 if problem.utility.kind == "quadratic" else 1e-12
    uniform = brute.follow(lambda history: dict.fromkeys(brute.allowed(history), 1 / len(brute.allowed(history))))
    assert rg.evaluate(problem, "random").certainty_equivalent == pytest.approx(max(uniform, 0), abs=tolerance)

    def in_turn(observation):  # it pays no heed to the budget, and releases when its turn comes
        left = observation[-1 if problem.budget is None else -2]
        return round(problem.horizon * (1 - left)) % problem.n_actions

    score, expected = rg.evaluate(problem, in_turn), brute.follow(lambda h: {h[3] % problem.n_actions: 1})
    assert score.exact and score.certainty_equivalent == pytest.approx(max(expected, 0), abs=tolerance)
    assert rg.breakdown(problem, in_turn).loss == pytest.approx(rg.solve(problem).value - score.value, abs=1e-12)


@pytest.mark.parametrize("problem", [LIMITED, rg.load_problem("hidden", horizon=6, cost=[1, 2], budget=8)])
def test_simulation_agrees_with_the_exact_score(problem):
    exact, sampled = rg.compare(problem), rg.compare(problem, method="simulation", episodes=4000)
    for name in BUILT_IN:
        assert not sampled[name].exact and sampled[name].against == "optimum"
        assert abs(sampled[name].value - exact[name].value) < 4 * sampled[name].stderr, name
        assert sampled[name].spend == pytest.approx(exact[name].spend, rel=0.03), name
        assert sampled[name].tests_by_module == pytest.approx(exact[name].tests_by_module, abs=0.2), name


@pytest.mark.parametrize("name", BUILT_IN)
def test_predict_in_an_environment_loop_earns_the_exact_score(name):
    envs, policy = (
        gym.make_vec("SoftwareTesting-v0", 4000, problem=LIMITED),
        rg.make_policy(name, LIMITED, seed=0),
    )
    observations, returns, over = envs.reset(seed=0)[0], np.zeros(4000), np.zeros(4000, bool)
    while not over.all():
        observations, rewards, terminated, _, _ = envs.step(policy.predict(observations)[0])
        returns, over = returns + rewards * ~over, over | terminated
    assert abs(returns.mean() - rg.evaluate(LIMITED, policy).value) < 4 * returns.std() / 4000**0.5


def test_policies_meet_the_same_luck():
    early, late = (lambda o: int(o[2] > 0.5)), (lambda o: int(o[2] < 0.55))  # 8 tests of module 2 either way
    scores = [rg.evaluate("default", policy, method="simulation", episodes=50) for policy in (early, late)]
    assert scores[0] == scores[1] != rg.evaluate("default", early, method="simulation", episodes=50, seed=1)


def test_the_default_markov_chain_has_the_nominal_long_run_shares():
    assert rg.evaluate("four-modules", "markov").tests_by_module == pytest.approx([9, 9, 7.5, 4.5], abs=1e-12)


@settings(max_examples=60)
@given(problems(options=True))
def test_myopic_is_optimal_in_the_last_period_by_either_route(problem):
    problem = rg.load_problem(problem, horizon=1)
    left = np.indices(problem.defects + 1).reshape(len(problem.modules), -1).T
    state = State.at(problem, State.initial(problem).stage(), left)
    q = rg.solve(problem).q_values(left, 0, certainty_equivalent=problem.utility.kind == "exponential")
    routes = [myopic._Tabulated, myopic._Enumerated]
    for route in routes + [myopic.FirstOrder] * (problem.profile.known and problem.utility.kind == "linear"):
        assert q[np.arange(len(left)), route(problem).act(state)] == pytest.approx(q.max(axis=1), abs=1e-12)


class Stateful:
    """Stays with a module for as long as its tests find something."""

    def __init__(self):
        self.last, self.module = None, 0

    def __call__(self, observation):
        if observation[2] == 1:
            self.module = 0
        elif observation[self.module] == self.last:
            self.module = 1 - self.module
        self.last = observation[self.module]
        return self.module


class Recurrent:
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        calls = 0 if state is None else state[0]
        return np.array(calls % 2), (calls + 1,)


def closure(function, thing):
    return lambda observation: function(thing)


@pytest.mark.parametrize(
    "make",
    [
        lambda: lambda o: np.random.randint(2),
        lambda: lambda o: int(random.random() < 1e-9),
        lambda: closure(lambda rng: int(rng.random() < 1e-9), np.random.default_rng(0)),
        lambda: closure(next, itertools.cycle([0, 1])),
        lambda: closure(lambda calls: int(next(calls) > 2000), itertools.count()),
        Stateful,
        Recurrent,
    ],
)
def test_random_or_stateful_code_is_simulated_under_the_seed(make):
    np.random.seed(5)
    score = rg.evaluate("default", make(), episodes=40)
    assert not score.exact and score.stderr > 0
    assert np.random.random() == np.random.RandomState(5).random()
    assert score == rg.evaluate("default", make(), episodes=40)
    with pytest.raises(rg.ProblemError, match="only be simulated"):
        rg.evaluate("default", make(), method="exact")


@pytest.mark.parametrize(
    ("predict", "batched"),
    [
        (lambda self, o, deterministic=True: (int(o[0] < o[1]), None), False),
        (lambda self, o, **_: (np.argmax(o[:, :2], axis=1), None), True),
        (lambda self, o, state=None: (np.argmax(o[..., :2], axis=-1), None), True),
    ],
)
def test_a_home_made_predict_may_take_one_observation_or_batches(predict, batched):
    table = rg.compare("default", {"model": type("Model", (), {"predict": predict})(), "f": lambda o: o[0] < o[1]})
    assert table["model"] == table["f"] and table["f"].exact
    assert table.policies["model"].source.agent.batched == batched


def test_a_policy_that_counts_its_calls_plays_whole_episodes_in_order():
    counted = rg.evaluate("default", closure(next, itertools.cycle([1] * 11 + [0] * 4)), episodes=30)
    assert counted == rg.evaluate("default", lambda o: int(o[2] > 0.3), method="simulation", episodes=30)


@pytest.mark.parametrize("algorithm", ["PPO", "DQN"])
@pytest.mark.parametrize("deterministic", [True, False])
def test_a_model_is_scored_as_it_plays(algorithm, deterministic):
    import stable_baselines3 as sb3
    from stable_baselines3.common.vec_env import VecNormalize

    envs = VecNormalize(rg.make_sb3_env("default", 4000, seed=0), training=False, norm_reward=False)
    envs.obs_rms.mean, envs.obs_rms.var = np.full(3, 0.6), np.full(3, 0.01)
    model = getattr(sb3, algorithm)("MlpPolicy", envs, seed=1, **({"n_steps": 2} if algorithm == "PPO" else {}))
    if algorithm == "PPO":
        model.policy.action_net.weight.data *= 200
    observations = envs.reset()
    for _ in range(15):
        observations, rewards, _, _ = envs.step(model.predict(observations, deterministic=deterministic)[0])
    score = rg.evaluate("default", model, deterministic=deterministic)
    assert score.exact and min(score.tests_by_module) > 0.5
    assert abs(score.value - rewards.mean()) < 4 * rewards.std() / 4000**0.5
    with pytest.raises(rg.ProblemError, match="another shape"):
        rg.evaluate("four-modules", model)


def test_a_policy_planned_for_one_profile_is_scored_under_another():
    planned = rg.load_problem("paper-robust", profile=[0.62, 0.38])
    score = rg.evaluate(planned, "optimal", profile=[0.5, 0.5])
    assert score.regret / 0.6034219638 == pytest.approx(0.031938, abs=1e-6)
    assert score == rg.evaluate(rg.load_problem(planned, profile=[0.5, 0.5]), rg.solve(planned).policy)


def test_a_large_problem_is_simulated_against_the_bound():
    problem = rg.random_problem(20, seed=1)
    table = rg.compare(problem, episodes=300)
    assert table.optimum.kind == "bound" and table.optimum.value <= rg.bound(problem).value
    assert all(not score.exact and score.against == "bound" for score in table.values())
    assert table["index"].value > table["plan"].value > table["random"].value
    assert "estimated" in str(table) and "bound" in str(table)


def test_a_sample_that_may_miss_the_deciding_outcomes_withholds_its_figures():
    problem, options = rg.load_problem("paper-risk", gamma=0.001), {"method": "simulation", "episodes": 20}
    with pytest.warns(RuntimeWarning, match="too rare"):
        score = rg.evaluate(problem, "random", **options)
    assert not score.reliable and score.to_dict()["certainty_equivalent"] is score.to_dict()["regret_stderr"] is None
    row = rg.compare(problem, ["random"], **options).rows()[0]
    assert row[1] == "unreliable" and row[3:6] == ["-"] * 3


def test_not_knowing_costs_what_the_known_problems_gain_on_average(reference):
    problem = rg.load_problem(reference["hidden"][0]["problem"])
    first, second = (zip(m.defects.values, m.defects.weights, strict=True) for m in problem.modules)
    truths = itertools.product(first, second)
    told = sum(v * w * rg.solve(rg.load_problem(problem, defects=[x, y])).value for (x, v), (y, w) in truths)
    assert rg.compare(problem, ["random"]).not_knowing.cost == pytest.approx(told - rg.solve(problem).value)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rg.evaluate("default", "min-defect"), "did you mean 'min-defects'"),
        (lambda: rg.evaluate("default", 3), "not 3"),
        (lambda: rg.evaluate("default", lambda o: 2), "returned 2"),
        (lambda: rg.evaluate("default", lambda o: 0.5), "returned 0.5"),
        (lambda: rg.evaluate("default", "random", method="simulate"), "did you mean 'simulation'"),
        (lambda: rg.evaluate("default", "random", episodes=0), "episodes"),
        (lambda: rg.evaluate("default", rg.make_policy("random", "tomcat5")), "another shape"),
        (lambda: rg.make_policy("random", "default", weight=[1, 0]), "did you mean 'weights'"),
        (lambda: rg.make_policy("markov", "default", transition=[[1, 0], [1, 1]]), r"transition\[1\]"),
        (lambda: rg.solve("default", adversary="fix"), "did you mean 'fixed'"),
        (lambda: rg.compare("default", []), "empty"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(rg.ProblemError, match=message):
        call()


def test_the_cost_of_not_knowing_is_estimated_where_the_oracle_cannot_go():
    counts = [{"values": [0, 12], "weights": [0.5, 0.5]}] * 2
    known = rg.load_problem("hidden", defects=counts, detection=[0.2, 0.2], horizon=8)
    barely_unknown = rg.load_problem(known, detection=[{"values": [0.2], "weights": [1]}] * 2)
    exact, estimate = (rg.compare(problem, ["random"]).not_knowing for problem in (known, barely_unknown))
    assert exact.exact and not estimate.exact
    assert 0 < 4 * estimate.stderr < estimate.cost == pytest.approx(exact.cost, rel=0.3)
