"""What NumPy allocates stays inside the limit. benchmarks/memory.py measures whole processes, at larger sizes."""

import tracemalloc
from unittest import mock

import pytest

import reliagym as rg
from reliagym.oracle.exact import grid
from reliagym.oracle.exact.forward import propagate
from reliagym.oracle.exact.induction import Induction

PROBLEM = rg.load_problem(defects=[33] * 4, detection=[0.2, 0.3, 0.25, 0.4], profile=[0.25] * 4, horizon=12)


def peak(job):
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("policy", ["optimal", "min-defects", "random"])
def test_solving_and_scoring_keep_to_the_least_limit_that_admits_them(monkeypatch, policy):
    expected = propagate(PROBLEM, rg.make_policy(policy, PROBLEM)).summary()
    monkeypatch.setenv("RELIAGYM_MEMORY_LIMIT", str(limit := int(grid.Grid(PROBLEM).need(4)) + 3 * 34**4))
    assert grid.fits(PROBLEM)

    def score():
        played = rg.solve(PROBLEM).policy if policy == "optimal" else rg.make_policy(policy, PROBLEM)
        assert propagate(PROBLEM, played).summary() == pytest.approx(expected, rel=1e-12)

    assert peak(score) <= limit


def test_a_problem_over_the_limit_is_refused_before_any_work(monkeypatch):
    monkeypatch.setenv("RELIAGYM_MEMORY_LIMIT", "20MB")
    with mock.patch.object(Induction, "_sweep", side_effect=AssertionError):
        for adversary in ("adaptive", "fixed"):
            with pytest.raises(rg.TooLargeError, match=r"20 MB \(set by rg.configure"):
                rg.solve(PROBLEM, adversary)


def test_a_policy_that_could_be_solved_for_can_be_played(monkeypatch):
    problem = rg.load_problem("four-modules", horizon=5)
    expected = rg.solve(problem).action_at([9, 9, 9, 9], 3)
    monkeypatch.setenv("RELIAGYM_MEMORY_LIMIT", str(int(grid.Grid(problem).need()) + 1))
    assert rg.solve(problem).action_at([9, 9, 9, 9], 3) == expected
