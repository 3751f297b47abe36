from dataclasses import dataclass
from unittest import mock

import numpy as np
import pytest

import reliagym as rg
from reliagym.oracle import optimum
from reliagym.oracle.caching import one_computation, remembered
from reliagym.oracle.exact.induction import Induction

setting = {"exponent": 1.0, "share": 0.5}


def power(r):
    return r ** setting["exponent"]


@dataclass(frozen=True)
class Drifting(rg.Profile):
    nominal = property(lambda self: np.array([setting["share"], 1 - setting["share"]]))
    box = property(lambda self: (self.nominal, self.nominal))

    def worst(self, r):
        return np.broadcast_to(self.nominal, r.shape)


def test_an_optimum_follows_a_users_code_when_that_changes():
    own_utility, own_profile = rg.load_problem("default", utility=power), rg.load_problem("default", profile=Drifting())
    for exponent, share in ((1.0, 0.5), (0.5, 0.9)):
        with mock.patch.dict(setting, exponent=exponent, share=share):
            expected = rg.solve(rg.load_problem("default", utility=lambda r, k=exponent: r**k)).value
            assert optimum.optimum(own_utility).value == optimum.solved(own_utility).value == expected
            expected = rg.solve(rg.load_problem("default", profile=[share, 1 - share])).value
            assert optimum.optimum(own_profile).value == pytest.approx(expected, abs=1e-14)


def test_a_solution_keeps_to_the_utility_that_it_was_solved_for():
    solution = rg.solve(rg.load_problem("default", utility=power))
    with mock.patch.dict(setting, exponent=3.0):
        assert solution.value_at([9, 4], 3) == rg.solve(rg.load_problem("default", utility="linear")).value_at(
            [9, 4], 3
        )


def test_results_last_for_built_in_kinds_and_for_one_computation_otherwise():
    calls = []
    count = remembered(2)(lambda problem: calls.append(problem))
    plain, own = rg.load_problem("default"), rg.load_problem("default", utility=power)
    count(plain), count(plain), count(own), count(own)
    assert calls == [plain, own, own]
    with one_computation():
        count(own), count(own)
    assert len(calls) == 4


@pytest.mark.parametrize("adversary", ["adaptive", "fixed"])
def test_the_optimal_policy_is_not_solved_for_twice(adversary):
    problem = rg.load_problem("paper-robust", horizon=6)
    rg.solve(problem, adversary)
    with mock.patch.object(Induction, "run", side_effect=AssertionError):
        first, second = (optimum.optimal_policy(problem, adversary) for _ in range(2))
        assert optimum.optimum(problem, adversary).kind == "exact"
    assert first._rng is not second._rng
