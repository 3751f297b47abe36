import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reliagym as rg
from reliagym.oracle.exact import induction
from tests.brute import Brute
from tests.strategies import problems

any_problem = problems(defects=3, horizon=4, options=True) | problems(2, 4, 3, options=True, priors=True)


def test_reference_optima(reference):
    for name, case in reference["core"].items():
        solution, tolerance = rg.solve(case["problem"]), 1e-6 if "ellipsoid" in name else 1e-9
        for key, expected in case["optimal"].items():
            assert getattr(solution, key) == pytest.approx(expected, abs=tolerance), name
    for case in reference["limited"] + reference["hidden"]:
        assert rg.solve(case["problem"]).value == pytest.approx(case["value"], abs=1e-9)


@settings(max_examples=150)
@given(any_problem)
def test_the_optimum_and_first_q_values_match_enumeration(problem):
    brute, solution = Brute(problem), rg.solve(problem)
    start = 0 * problem.defects if problem.hidden else problem.defects
    q = [brute.equivalent(lambda a=a: brute.q(brute.start, a, brute.best)) for a in range(problem.n_actions)]
    tolerance = 1e-7 if problem.utility.kind == "quadratic" else 1e-12  # its inverse is steep at 1
    assert solution.certainty_equivalent == pytest.approx(max(q), abs=tolerance)
    assert solution.q_values(start, 0, certainty_equivalent=True) == pytest.approx(q, abs=tolerance)
    assert q[solution.action_at(start, 0)] == pytest.approx(max(q), abs=tolerance)
    assert problem.allowed(problem.budget or 0)[solution.action_at(start, 0)]


@pytest.mark.parametrize("gamma", [1e-4, 0.0019, 0.002, 0.03, 0.25, 1e9])
def test_every_state_is_right_at_any_gamma(gamma):
    problem = rg.load_problem("default", defects=[9, 7], detection=[0.3, 0.45], horizon=5, gamma=gamma)
    brute, solution = Brute(problem), rg.solve(problem)
    for x, y, t in itertools.product(range(10), range(8), range(5)):
        history = (9 - x, 7 - y), (0, 0), None, t
        q = [brute.equivalent(lambda a=a, h=history: brute.q(h, a, brute.best)) for a in (0, 1)]
        assert solution.certainty_equivalent_at((x, y), t) == pytest.approx(max(q), abs=1e-13)
        assert q[solution.action_at((x, y), t)] == pytest.approx(max(q), abs=1e-13)


def test_outcomes_too_rare_for_float64_still_decide_a_small_gamma():
    # Finding nothing has probability 0.1^900, yet it is the whole of the expected loss.
    problem = rg.Problem(900, [{"defects": 1, "detection": 0.9}], [1], {"kind": "exponential", "gamma": 1e-4})
    expected = 0.1 + 1e-4 * 900 * np.log(10)
    assert rg.solve(problem).certainty_equivalent == pytest.approx(expected, abs=1e-12)
    assert rg.evaluate(problem, "random").certainty_equivalent == pytest.approx(expected, abs=1e-12)


def equivalents(problem):
    states = np.moveaxis(np.indices(problem.defects + 1), 0, -1)
    solution = rg.solve(problem)
    query = solution.certainty_equivalent_at if problem.utility.kind == "exponential" else solution.value_at
    return np.array([query(states, t) for t in range(problem.horizon + 1)])


@given(problems(options=True))
def test_fewer_defects_and_more_periods_never_hurt(problem):
    table = equivalents(problem)
    assert all((np.diff(table, axis=axis) <= 1e-12).all() for axis in range(table.ndim))


@given(problems(defects=12, utility=st.just("linear"), kinds=("point",)))
def test_the_value_is_convex_in_each_count_for_a_linear_utility_and_a_known_profile(problem):
    table = equivalents(problem)
    assert all((np.diff(table, 2, axis=axis) >= -1e-14).all() for axis in range(1, table.ndim))


@pytest.mark.parametrize("gamma", [1e-4, 0.003, 1])
def test_ties_go_to_the_lowest_index(gamma):
    problem = rg.load_problem(defects=[8] * 3, detection=[0.17] * 3, profile=[1 / 3] * 3, horizon=9, gamma=gamma)
    solution = rg.solve(problem)
    for t, x, y in itertools.product(range(9), range(9), range(9)):
        assert solution.action_at((x, x, x), t) == 0
        assert solution.action_at((x, y, x), t) != 2


def test_values_and_actions_that_were_not_kept_are_computed_again(monkeypatch):
    problem = rg.load_problem("default", horizon=30)
    states = np.moveaxis(np.indices(problem.defects + 1), 0, -1)
    roomy = rg.solve(problem)
    assert list(roomy._rule.main.layers) == [0]
    expected = [(roomy.q_values(states, t), roomy.action_at(states, t)) for t in range(30)]
    assert len(roomy._rule.main.layers) <= 12
    monkeypatch.setattr(induction, "_EAGER_ACTIONS", 0)
    monkeypatch.setattr(induction.Grid, "spare", lambda self, layers=2: 5 * self.size)
    tight = rg.solve(problem)
    for t in np.random.default_rng(0).permutation(30):
        assert np.array_equal(tight.q_values(states, t), expected[t][0])
        assert np.array_equal(tight.action_at(states, t), expected[t][1])
        assert len(tight._rule.main.actions) <= 5 and len(tight._rule.main.layers) <= 3


def test_any_budget_left_can_be_asked_about():
    problem = rg.load_problem("default", cost=[2, 4], budget=20)
    shorter = rg.load_problem(problem, budget=7, horizon=12)
    assert rg.solve(problem).value_at([30, 20], 3, budget=7) == pytest.approx(rg.solve(shorter).value, abs=1e-15)


def test_finds_under_a_prior_lead_to_the_posterior_problem():
    prior = {"values": [2, 6], "weights": [0.5, 0.5]}
    problem = rg.load_problem("paper-risk", defects=[prior, 4], horizon=5)
    told = rg.load_problem(problem, defects=[3, 4], horizon=4)  # three finds rule out a count of 2
    assert rg.solve(problem).value_at([3, 0], 1, tests=[1, 0]) == pytest.approx(rg.solve(told).value, abs=1e-14)


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        (([31, 0], 0), {}, "defects"),
        (([-1, 0], 0), {}, "defects"),
        (([1.5, 0], 0), {}, "defects"),
        (([1], 0), {}, "defects"),
        (([1, 1], -1), {}, "period"),
        (([1, 1], 15), {}, "no action is left"),
        (([1, 1], 0), {"budget": 3}, "has none"),
        (([1, 1], 0), {"tests": [0, 0]}, "priors"),
    ],
)
def test_a_state_outside_the_problem_is_refused(arguments, keywords, message):
    with pytest.raises(rg.ProblemError, match=message):
        rg.solve("default").action_at(*arguments, **keywords)


def test_a_users_own_utility_works_with_or_without_arrays():
    import math

    expected = rg.solve(rg.load_problem("default", utility="quadratic"))
    for utility in (lambda r: r - r * r / 2, lambda r: math.fsum([r, -r * r / 2])):
        solution = rg.solve(rg.load_problem("default", utility=utility))
        assert solution.certainty_equivalent == pytest.approx(expected.certainty_equivalent, abs=1e-14)


def test_a_solution_survives_pickle():
    solution = rg.solve("default")
    assert pickle.loads(pickle.dumps(solution)).value_at([3, 4], 7) == solution.value_at([3, 4], 7)


@settings(max_examples=40)
@given(any_problem, st.lists(st.sampled_from([0.0, 1.0, 1e-4, 0.3, None]), min_size=3, max_size=3))
def test_a_trigger_sets_the_reliability_and_leaves_the_finds(problem, triggers):
    data = problem.to_dict()
    data["modules"] = [module | {"trigger": phi} for module, phi in zip(data["modules"], triggers, strict=False)]
    brute = Brute(problem := rg.Problem.from_dict(data))
    tolerance = 1e-7 if problem.utility.kind == "quadratic" else 1e-12
    expected = brute.equivalent(lambda: brute.best(brute.start))
    assert rg.solve(problem).certainty_equivalent == pytest.approx(expected, abs=tolerance)
