import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.optimize import linprog

import reliagym as rg
from tests.strategies import problems

POLYTOPES = ("point", "scenarios", "interval")


def test_reference_values(reference):
    for case in reference["fixed_profile"]:
        solution = rg.solve(case["problem"], adversary="fixed")
        assert solution.value == pytest.approx(case["value"], abs=1e-6)
        assert solution.certified and solution.gap <= 1e-8


@settings(max_examples=80)
@given(problems(options=True, kinds=POLYTOPES) | problems(2, 4, 3, priors=True, kinds=POLYTOPES))
def test_the_bounds_meet_between_the_adaptive_optimum_and_that_of_any_one_profile(problem):
    solution = rg.solve(problem, adversary="fixed")
    assert solution.certified and solution.gap <= 1e-8
    equivalent, slack = solution.certainty_equivalent, 1e-4 if problem.utility.kind == "quadratic" else 1e-8
    assert equivalent >= rg.solve(problem).certainty_equivalent - slack
    for p in problem.profile.corners():
        assert rg.solve(rg.load_problem(problem, profile=p)).certainty_equivalent >= equivalent - slack
    played = [rg.evaluate(problem, solution.policy, profile=p) for p in problem.profile.corners()]
    assert min(score.value for score in played) == pytest.approx(solution.value, abs=1e-12)


@pytest.mark.parametrize("utility", ["linear", "quadratic", {"kind": "exponential", "gamma": 0.1}])
def test_the_game_over_every_deterministic_policy_has_the_same_value(utility):
    corners = [[0.15, 0.85], [0.9, 0.1]]
    keys = {"defects": [2, 2], "detection": [0.5, 0.4], "horizon": 2, "utility": utility}
    problem, payoffs = rg.load_problem(profile={"kind": "scenarios", "p": corners}, **keys), []
    for first, *second in itertools.product((0, 1), repeat=4):

        def policy(observation, first=first, second=second):
            return first if observation[2] == 1 else second[round(2 * observation[first])]

        payoffs.append([rg.evaluate(problem, policy, profile=p).value for p in corners])
    table = np.hstack([-np.transpose(payoffs), np.ones((2, 1))])
    game = linprog([0] * 16 + [-1], table, [0, 0], [[1] * 16 + [0]], [1])
    assert rg.solve(problem, "fixed").value == pytest.approx(-game.fun, abs=1e-9)


@pytest.mark.parametrize("utility", ["linear", {"kind": "exponential", "gamma": 0.2}])
def test_an_ellipsoid_is_certified_for_a_linear_utility_and_bracketed_otherwise(reference, utility):
    problem = rg.load_problem(reference["core"]["ellipsoid cut by the simplex"]["problem"], utility=utility)
    solution = rg.solve(problem, "fixed")
    assert solution.certified == (utility == "linear")
    assert solution.upper_bound - solution.value <= 1e-7
    assert solution.gap <= (1e-7 if solution.certified else 0.05)
    boundary = problem.profile.worst(np.random.default_rng(0).random((12, 3)))
    assert min(rg.evaluate(problem, solution, profile=p).value for p in boundary) >= solution.value - 1e-9


def test_scores_take_the_same_adversary(reference):
    case = reference["fixed_profile"][1]
    table = rg.compare(case["problem"], ["optimal", "random"], adversary="fixed")
    assert table["optimal"].value == pytest.approx(case["value"], abs=1e-6)
    assert table["optimal"].regret == 0 and table["random"].normalized == 0
    assert table["random"].value > rg.evaluate(case["problem"], "random").value
    sampled = rg.evaluate(case["problem"], table.policies["optimal"], adversary="fixed", method="simulation")
    assert abs(sampled.value - case["value"]) < 4 * sampled.stderr


def test_the_mixture_is_drawn_once_per_episode(reference):
    policy = rg.solve(reference["fixed_profile"][1]["problem"], "fixed").policy
    policy.seed(0)
    _, first = policy.predict(np.ones((400, 3), np.float32))
    _, later = policy.predict(np.full((400, 3), 0.5, np.float32), first)
    assert len(set(first[0])) > 1 and np.array_equal(first[0], later[0])


def test_a_worst_profile_may_round_to_just_above_one():
    class Rounded(rg.Profile):
        nominal, box = np.full(2, 0.5), (np.zeros(2), np.ones(2))

        def worst(self, r):
            return np.eye(2)[r.argmin(axis=-1)] * (1 + 2**-52)

    own, usual = (rg.load_problem(profile=p) for p in (Rounded(), {"kind": "scenarios", "p": np.eye(2)}))
    expected = rg.evaluate(usual, "plan", adversary="fixed")
    assert rg.evaluate(own, "plan", adversary="fixed").regret == pytest.approx(expected.regret)
    simulated = rg.evaluate(own, "plan", adversary="fixed", method="simulation", episodes=200)
    assert simulated.value == pytest.approx(expected.value, abs=3 * simulated.stderr)
