import pickle

import numpy as np
import pytest
from hypothesis import given, settings

import reliagym as rg
from reliagym.agents.heuristics import Random
from reliagym.agents.index import under_priors
from reliagym.agents.index.calibration import break_even, calibrated
from reliagym.agents.index.policy import Index
from reliagym.agents.plan.policy import Plan
from reliagym.envs.episodes import Episodes
from reliagym.model.belief import posterior_mean
from reliagym.model.state import State, first_stage
from reliagym.oracle.bounds.stopping import Payoff
from reliagym.oracle.bounds.upper import bound
from reliagym.oracle.exact.forward import propagate
from reliagym.oracle.exact.grid import Grid
from reliagym.oracle.optimum import solve
from reliagym.scoring.simulation import simulate
from tests.strategies import problems


def normalized(problem):
    index, random = (propagate(problem, policy(problem)).scaled_value()[1] for policy in (Index, Random))
    return (index - random) / (solve(problem).certainty_equivalent - random)


def with_priors(problem, rates):
    detection = [{"mean": x, "sd": x / 3} if rates else x for x in problem.detection]
    return rg.load_problem(problem, defects=[{"mean": x, "sd": 0.4 * x} for x in problem.defects], detection=detection)


def play(problem, policy, episodes=12):
    """Each period's state, and the actions that `step` takes in it."""
    rng, memory = np.random.default_rng(0), None
    batch = Episodes(problem, episodes)
    batch.restart(rng)
    while not batch.done.all():
        actions, memory = policy.step(batch.state, memory, rng)
        yield batch.state[~batch.done], actions[~batch.done]
        batch.advance(actions, rng.random(batch.draws))


@pytest.mark.parametrize(("uncertainty", "target"), [(0, 0.999), (0.3, 0.98)])
def test_it_is_near_the_optimum_on_few_modules(uncertainty, target):
    assert np.mean([normalized(rg.random_problem(3, seed, uncertainty=uncertainty)) for seed in range(6)]) >= target


def test_it_is_near_the_optimum_under_each_option(reference):
    for case in reference["limited"] + reference["hidden"]:
        assert normalized(rg.load_problem(case["problem"])) >= 0.97


@pytest.mark.parametrize("gamma", [0.1, 1e-2, 1e-4])
def test_it_follows_risk_aversion(gamma):
    assert normalized(rg.load_problem("paper-risk", gamma=gamma)) >= 0.999


@pytest.mark.parametrize(("uncertainty", "gap"), [(0, 0.0015), (0.3, 0.006)])
def test_it_is_near_the_bound_on_100_modules(uncertainty, gap):
    problem = rg.random_problem(100, 11, uncertainty=uncertainty)
    returns = simulate(problem, Index(problem), 2000).returns()
    error = 2 * returns.std() / np.sqrt(len(returns))
    assert (1 - gap) * bound(problem).value - error <= returns.mean() <= bound(problem).value + error
    assert returns.mean() > 1.03 * simulate(problem, Plan(problem), 200).scaled_value()[0]


def test_at_the_break_even_price_testing_is_worth_nothing():
    problem = rg.Problem(12, [{"defects": 15, "detection": 0.2}], [1])
    zero = np.zeros(1, int)
    price = break_even(problem, Payoff(np.ones(1), np.ones(1)))(State.initial(problem), zero, zero, zero + 11)[0][0]
    dear, cheap = (solve(rg.load_problem(problem, release={"delay_cost": price * x})) for x in (1.005, 0.995))
    assert (dear.action_at([15], 0), cheap.action_at([15], 0)) == (1, 0)


@pytest.mark.parametrize("kind", ["known", "counts", "rates", "huge"])
def test_the_running_tournament_takes_the_actions_of_a_fresh_look(kind):
    problem = rg.random_problem(14, 5, defects=(2000, 3000) if kind == "huge" else (3, 9), detection=(0.3, 0.6))
    problem = rg.load_problem(problem, cost=[1, 2, 3, 0, 5, 2, 4] * 2, budget=150, release={"delay_cost": 1e-3})
    problem = with_priors(problem, kind == "rates") if kind in ("counts", "rates") else problem
    policy = Index(problem)
    copy = pickle.loads(pickle.dumps(policy))
    for state, actions in play(problem, policy):
        assert actions.tolist() == copy.act(state).tolist()
        assert problem.allowed(state.budget)[np.arange(len(state)), actions].all()


@settings(max_examples=15)
@given(problems(options=True) | problems(options=True, priors=True))
def test_the_table_holds_the_actions(problem):
    policy, stage, grid = calibrated(problem), first_stage(problem), Grid(problem)
    actions, table = policy.act(grid.states(stage, np.arange(grid.size))), policy.table(stage)
    assert table is None or table.ravel().tolist() == actions.tolist()


@pytest.mark.parametrize("rates", [False, True])
def test_prices_under_priors_rest_on_the_posterior(rates, monkeypatch):
    monkeypatch.setattr(under_priors, "_LEARNING_WORK", 0)
    monkeypatch.setattr(under_priors, "_CACHED", 5000)
    problem = with_priors(rg.random_problem(2, 1, defects=(5, 12)), rates)
    prices = break_even(problem, Payoff(np.ones(2), np.ones(2)))
    rows, modules = np.indices((12, 2)).reshape(2, -1)
    for state, _ in play(problem, Random(problem)):
        expected = prices.committed(modules, posterior_mean(problem, state, rows, modules, prices.means))
        np.testing.assert_allclose(
            prices(state, rows, modules, rows % 5)[0], expected[np.arange(24), rows % 5], atol=1e-5
        )
