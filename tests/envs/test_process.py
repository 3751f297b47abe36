import numpy as np
import pytest
from scipy import stats

import reliagym as rg
from reliagym.envs import kernels
from reliagym.envs.episodes import Episodes
from reliagym.model.binomial import binomial_quantile

LUCK = np.append(np.random.default_rng(0).random(200), [1e-7, 1 - 1e-7])


@pytest.mark.parametrize("n", [1, 7, 254, 399, 401, 5000, 100_000])
@pytest.mark.parametrize("p", [1e-6, 0.0019, 0.03, 0.5, 0.51, 0.97, 1 - 1e-6])
def test_the_sampler_inverts_the_binomial_law(n, p):
    k = np.array([binomial_quantile(n, p, u) for u in LUCK])
    assert (stats.binom.cdf(k - 1, n, p) <= LUCK + 1e-9).all()
    assert (stats.binom.cdf(k, n, p) >= LUCK - 1e-9).all()


@pytest.mark.parametrize("u", [0.0, 0.5, 1 - 2**-53])
@pytest.mark.parametrize("n", [0, 1, 30, 100_000])
def test_the_sampler_at_the_edges(n, u):
    assert binomial_quantile(n, 0.0, u) == 0
    assert binomial_quantile(n, 1.0, u) == n
    for p in (0.1, 0.9):
        assert abs(binomial_quantile(n, p, u) - n * p) <= min(n, 30 + 4 * n**0.5)


@pytest.mark.parametrize("rate", [0.0, 0.1, 0.5, 0.8, 1.0])
def test_the_guide_holds_what_the_sampler_would_give(rate):
    rows = kernels.guide_rows(25, rate)
    assert (rows == kernels.UNSURE).mean() < 0.05
    for x, bucket in np.argwhere(rows != kernels.UNSURE):
        ends = bucket / kernels.BUCKETS, (bucket + 1) / kernels.BUCKETS - 2**-53
        assert {binomial_quantile(x, rate, u) for u in ends} == {rows[x, bucket]}


def test_compiled_and_interpreted_steps_agree_on_the_same_luck():
    problem = rg.load_problem(
        defects=[30, 254, 100_000, 0],
        detection=[0.1, 0.99, 0.3, 0.5],
        fix=[1, 0.6, 0.9, 1],
        cost=[1, 2, 5, 0],
        budget=20,
        release={"delay_cost": 0.01},
        profile=[0.25] * 4,
        horizon=12,
    )
    rng, n = np.random.default_rng(0), 60
    batch, singles = Episodes(problem, n), [Episodes(problem, 1) for _ in range(n)]
    for _ in range(problem.horizon):
        actions, luck = rng.choice(5, n, p=[0.24] * 4 + [0.04]), rng.random(2 * n)
        ended = sum(one.advance(actions[e : e + 1], luck[e::n]) for e, one in enumerate(singles))
        assert batch.advance(actions, luck) == ended
        for name in ("left", "found", "done", "observation"):
            assert np.array_equal(getattr(batch, name), np.concatenate([getattr(x, name) for x in singles]))
    assert batch.done.all()
