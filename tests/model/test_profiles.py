"""The worst profile of every kind, against SciPy's solvers."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize

from reliagym.model.profiles import Ellipsoid, Interval, parse_profile
from tests.strategies import profiles

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:reliagym")

seeds = st.integers(0, 10**6)


def any_profile(*kinds, most=5):
    kinds = kinds or ("point", "scenarios", "interval", "ellipsoid")
    return st.integers(1, most).flatmap(lambda m: profiles(m, kinds)).map(parse_profile)


def reliabilities(rng, m, n=6):
    """Half of the rows have ties."""
    return np.concatenate([rng.random((n // 2, m)), rng.integers(0, 3, (n // 2, m)) / 2])


def ellipsoid(rng, m, radius, zeros=0, round_=False):
    center = rng.dirichlet(np.ones(m))
    center[rng.permutation(m)[:zeros]] = 0
    root = rng.normal(size=(m, m))
    covariance = np.eye(m) if round_ else root @ root.T / m + 0.05 * np.eye(m)
    return Ellipsoid(center / center.sum(), 0.01 * covariance, radius)


def distance(profile, p):
    gap = p - profile.nominal
    return np.sqrt(np.einsum("...i,...i->...", gap, np.linalg.solve(profile.covariance, gap.T).T))


def slsqp(profile, r):
    """In coordinates where the ellipsoid is the unit ball. The result is pulled inside the set."""
    root, center = profile.radius * np.linalg.cholesky(profile.covariance), profile.nominal
    constraints = [
        {"type": "eq", "fun": lambda z: root.sum(axis=0) @ z, "jac": lambda z: root.sum(axis=0)},
        {"type": "ineq", "fun": lambda z: center + root @ z, "jac": lambda z: root},
        {"type": "ineq", "fun": lambda z: 1 - z @ z, "jac": lambda z: -2 * z},
    ]
    cost, options = r @ root, {"ftol": 1e-13, "maxiter": 500}
    z = minimize(lambda z: cost @ z, 0 * r, jac=lambda z: cost, constraints=constraints, options=options).x
    return r @ center + cost @ z / max(1, np.linalg.norm(z))


def assert_inside(profile, p):
    lower, upper = profile.box
    assert p.min() >= 0 and p.sum(axis=-1) == pytest.approx(1, abs=1e-11)
    assert (p >= lower - 1e-11).all() and (p <= upper + 1e-11).all()
    if profile.kind == "ellipsoid":
        assert (distance(profile, p) <= profile.radius * (1 + 1e-9) + 1e-10).all()


@given(any_profile("interval", most=8), seeds)
def test_intervals_against_linear_programming(profile, seed):
    m = len(profile.nominal)
    for r in reliabilities(np.random.default_rng(seed), m, 4):
        best = linprog(r, A_eq=np.ones((1, m)), b_eq=[1], bounds=np.transpose(profile.box))
        assert profile.reliability(r) == pytest.approx(best.fun, abs=1e-9)


@given(any_profile("point", "scenarios"), seeds)
def test_points_and_scenarios_against_linear_programming(profile, seed):
    rows = np.atleast_2d(profile.p)
    for r in reliabilities(np.random.default_rng(seed), rows.shape[1], 2):
        best = linprog(rows @ r, A_eq=np.ones((1, len(rows))), b_eq=[1])
        assert profile.reliability(r) == pytest.approx(best.fun, abs=1e-9)


@pytest.mark.parametrize("round_", [False, True])
@pytest.mark.parametrize("radius", [0.01, 1, 3, 8])
@pytest.mark.parametrize(("m", "zeros"), [(2, 0), (2, 1), (3, 0), (3, 1), (4, 3), (6, 2), (30, 0), (30, 12)])
def test_ellipsoids_against_slsqp(m, zeros, radius, round_):
    rng = np.random.default_rng([m, zeros])
    profile, r = ellipsoid(rng, m, radius, zeros, round_), reliabilities(rng, m)
    assert_inside(profile, profile.worst(r))
    assert profile.reliability(r) == pytest.approx([slsqp(profile, each) for each in r], abs=2e-7)


@pytest.mark.parametrize(("m", "zeros"), [(1, 0), (2, 1), (3, 0), (5, 2), (5, 4), (40, 10)])
def test_ellipsoids_of_no_radius_and_of_a_huge_one(m, zeros):
    rng = np.random.default_rng(m)
    r = reliabilities(rng, m, 40)
    point, everything = ellipsoid(rng, m, 0, zeros), ellipsoid(rng, m, 1e9, zeros)
    assert point.known and point.worst(r) == pytest.approx(np.tile(point.nominal, (40, 1)), abs=1e-13)
    assert_inside(everything, everything.worst(r))
    assert everything.reliability(r) == pytest.approx(r.min(axis=1), abs=1e-12)


@pytest.mark.parametrize("radius", [0.3, 3, 1e9])
@pytest.mark.parametrize("m", [3, 5, 22])
def test_variance_across_the_simplex_changes_nothing(m, radius):
    """Nor does the near lack of it, as in a covariance estimated from shares."""
    rng = np.random.default_rng(m)
    center, within = ellipsoid(rng, m, 1, m // 3).center, 0.1 * (np.eye(m) - 1 / m)
    r = np.concatenate([reliabilities(rng, m, 60), 0.5 ** rng.integers(0, 80, (30, m))])
    usual, *others = (Ellipsoid(center, within + x, radius).reliability(r) for x in (0.1 / m, 0.9, 1e-10))
    assert np.array(others) == pytest.approx(np.array([usual, usual]), abs=1e-9)


@given(any_profile(), seeds)
def test_the_worst_profile_ignores_the_scale_of_r(profile, seed):
    r = reliabilities(np.random.default_rng(seed), len(profile.nominal))
    assert_inside(profile, profile.worst(r))
    assert_inside(profile, profile.nominal)
    for scale in (1e-20, 1e-200):
        assert profile.reliability(r * scale) / scale == pytest.approx(profile.reliability(r), abs=1e-12)
    r = np.round(16 * r) / 16  # so that the next line does not round
    near_one = profile.worst(1 - 2.0**-40 * (1 - r))
    assert (near_one * r).sum(axis=1) == pytest.approx(profile.reliability(r), abs=1e-12)


@pytest.mark.parametrize("radius", [1, 5, 50])
def test_reliabilities_many_orders_of_magnitude_apart(radius):
    rng = np.random.default_rng(radius)
    profile, r = ellipsoid(rng, 5, radius, 1), 10.0 ** -rng.integers(0, 300, (300, 5))
    p = profile.worst(r)
    assert_inside(profile, p)
    # Every column's answer is a profile of the set, so none may beat another column's own.
    assert (profile.reliability(r) <= (r @ p.T).min(axis=1) * (1 + 1e-9) + 1e-13 * r.max(axis=1)).all()


@given(any_profile(most=4), seeds)
def test_grids_batches_and_single_states_agree(profile, seed):
    rng, m = np.random.default_rng(seed), len(profile.nominal)
    axes = np.ix_(*(np.append(rng.random(4), [0, 1]) for _ in range(m)))
    r = np.stack(np.broadcast_arrays(*axes), axis=-1)
    whole = profile.reliability(r)
    assert profile.on_grid(axes) == pytest.approx(whole, abs=1e-13)
    assert (profile.worst(r) * r).sum(axis=-1) == pytest.approx(whole, abs=1e-13)
    for state in rng.integers(0, 6, (5, m)):
        assert profile.reliability(r[tuple(state)]) == pytest.approx(whole[tuple(state)], abs=1e-13)


@given(any_profile(), seeds)
def test_some_corner_is_always_worst(profile, seed):
    corners, m = profile.corners(), len(profile.nominal)
    assert (corners is None) == (profile.kind == "ellipsoid" and m > 2)
    if corners is not None:
        r = np.random.default_rng(seed).random((200, m))
        assert_inside(profile, corners)
        assert (r @ corners.T).min(axis=1) == pytest.approx(profile.reliability(r), abs=1e-12)


@given(any_profile("interval"))
def test_an_interval_has_a_corner_for_each_order_of_the_modules(profile):
    points = profile.worst(np.array(list(itertools.permutations(range(len(profile.nominal)))), float))
    gaps = np.abs(points[:, None] - profile.corners()).max(axis=-1)
    assert gaps.min(axis=0).max() < 1e-12 and gaps.min(axis=1).max() < 1e-12


def test_too_many_corners_are_not_listed():
    assert Interval([0] * 40, [0.1] * 40).corners() is None
