"""What holds of every comparison, and where its figures lose their meaning."""

import json
import math
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reliagym as rg
from reliagym.oracle.exact.induction import Induction
from reliagym.scoring import evaluator
from tests.strategies import problems, utilities


def target(r):
    return 1.0 * (r >= 0.55)


def saturating(r):
    return 1 - np.exp(-r / 0.005)


OWN = [target, saturating, np.square, np.sqrt, lambda r: np.minimum(r, 0.6), lambda r: -np.exp(-r / 0.01)]
any_utility = utilities | st.sampled_from(OWN)
any_problem = problems(3, 3, 4, any_utility, options=True) | problems(2, 4, 3, any_utility, options=True, priors=True)
adversaries = st.sampled_from(["adaptive", "fixed"])


def check_every_score(table):
    json.dumps(table.to_dict(), allow_nan=False)
    for score in table.values():
        assert 0 <= score.certainty_equivalent <= 1 and 0 <= score.mean <= 1 + 1e-12 and score.variance >= 0
        assert score.notes or not math.isnan(score.normalized)


@settings(max_examples=60)
@given(any_problem, adversaries)
def test_no_exact_score_is_above_the_optimum(problem, adversary):
    adversary = adversary if problem.utility.concave else "adaptive"
    table = rg.compare(problem, adversary=adversary)
    check_every_score(table)
    slack = 1e-12 if adversary == "adaptive" else 1e-8  # the game is solved to a gap
    for score in table.values():
        assert score.exact and score.stderr == score.regret_stderr == 0
        assert score.value <= table.optimum.value + slack and score.regret >= -slack
        assert not score.normalized > 1 + slack / 1e-6
    assert (table["optimal"].regret, table["optimal"].normalized) == pytest.approx((0, 1), abs=slack)
    assert table["random"].normalized in (0, 1)


@given(any_problem, adversaries)
def test_no_simulated_score_is_significantly_above_the_bound(problem, adversary):
    adversary = adversary if problem.utility.concave else "adaptive"
    best = rg.solve(problem, adversary)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(evaluator, "fits", lambda _: False)
        table = rg.compare(problem, [best, "index", "random"], adversary=adversary, episodes=300)
    check_every_score(table)
    assert table.optimum.value >= best.value - 4.5 * table.optimum.stderr - 1e-9
    for score in table.values():
        assert not score.exact and score.against == "bound"
        assert not score.reliable or score.regret >= -4.5 * score.regret_stderr - 1e-9


CALLS = """
import reliagym as rg
small = rg.load_problem("default", horizon=5, gamma=0.05, cost=[1, 2], budget=7, release={"delay_cost": 1e-6})
figures = [
    rg.compare(small, adversary="fixed").to_dict(),
    rg.compare(small, ["markov", "random"], method="simulation", episodes=50, seed=3).to_dict(),
    rg.compare(rg.random_problem(9, seed=1, horizon=20), ["min-defects"], episodes=50).to_dict(),
]
"""


def test_a_fresh_process_gives_the_same_figures():
    exec(CALLS.replace("seed=3", "seed=4").replace("episodes=50", "episodes=40"), {})  # to fill every cache
    exec(CALLS, here := {})
    script = f"{CALLS}\nimport json; print(json.dumps(figures))"
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    assert json.loads(printed) == here["figures"]


def test_the_chance_of_meeting_a_target_is_compared_in_value():
    table = rg.compare(rg.load_problem("default", utility=target), ["optimal", "min-defects", "random"])
    best, middle, worst = (score.value for score in table.values())
    assert best == pytest.approx(0.187, abs=1e-3) and table["min-defects"].regret == pytest.approx(best - middle)
    assert table["min-defects"].normalized == pytest.approx((middle - worst) / (best - worst))
    assert "in value" in table.notes[0] and "CE" not in table.header()


@pytest.mark.parametrize("utility", [np.square, "linear"])
def test_delay_costs_take_no_certainty_equivalent_below_0(utility):
    table = rg.compare(rg.load_problem("default", utility=utility, release={"delay_cost": 0.05}), ["random"])
    score = table["random"]
    assert score.value < 0 and score.certainty_equivalent == 0 and "Delay costs" in score.notes[0]
    assert score.regret == pytest.approx(table.optimum.value - score.value)


def test_where_rounding_decides_no_policy_beats_the_optimum():
    table = rg.compare(rg.load_problem("default", utility=saturating), ["optimal", "myopic"])
    assert table["myopic"].regret == table["optimal"].regret == 0 and "rounding" in table.notes[0]
    assert table["myopic"].certainty_equivalent <= table["optimal"].certainty_equivalent


@pytest.mark.parametrize(
    "problem",
    [
        rg.load_problem("default", horizon=420),
        rg.load_problem("default", utility="quadratic", defects=[10, 8], detection=[0.5, 0.6], horizon=100),
    ],
)
def test_where_nothing_is_left_to_gain_normalized_is_1_or_withheld(problem):
    table = rg.compare(problem, {"optimal": "optimal", "random": "random", "idle": lambda observation: 0})
    assert table["optimal"].normalized == table["random"].normalized == 1 and table["optimal"].regret == 0
    assert math.isnan(table["idle"].normalized) and table["idle"].to_dict()["normalized"] is None
    assert table.rows()[2][table.header().index("normalized")] == "-" and "cannot be told" in table.notes[0]


def test_a_utility_that_changes_is_not_served_an_old_baseline():
    settings = {"exponent": 0.5}
    problem = rg.load_problem("default", utility=lambda r: r ** settings["exponent"])
    rg.evaluate(problem, "min-defects")
    settings["exponent"] = 3
    assert rg.evaluate(problem, "min-defects") == rg.evaluate(rg.load_problem(utility=lambda r: r**3), "min-defects")


@pytest.mark.parametrize("utility", ["linear", np.sqrt])
def test_nothing_is_solved_or_propagated_twice(utility, monkeypatch):
    calls, propagate, run = Counter(), evaluator.propagate, Induction.run
    monkeypatch.setattr(evaluator, "propagate", lambda *x: calls.update([type(x[1]).__name__]) or propagate(*x))
    monkeypatch.setattr(Induction, "run", lambda *x, **k: calls.update(["solve"]) or run(*x, **k))
    problem = rg.load_problem("default", horizon=7, defects=[13, 11], utility=utility)
    rg.compare(problem, {"rule": "min-defects", "random": "random", "best": "optimal"})
    assert list(calls.values()) == [1] * 4
    rg.evaluate(problem, "markov", seed=9, episodes=77)
    assert calls["Random"] == (1 if utility == "linear" else 2)  # a user's own code may have changed


def test_the_table_prints_what_a_reader_needs_and_names_stay_text():
    table = rg.compare(rg.load_problem("default", utility="linear"), {"<b>$x$": "random"})
    assert table.header() == ["policy", "figures", "value", "regret", "normalized", "sd"]
    assert str(table).startswith(
        f"Optimum (exact): value {table.optimum.value:.6f}\n"
    ) and "0 for random testing" in str(table)
    assert "&lt;b&gt;$x$" in table._repr_html_() and "<b>" not in table._repr_html_()
    assert "CE" in rg.compare("paper-risk", ["random"]).header()
