"""Small random problems, edge cases included."""

import numpy as np
from hypothesis import strategies as st

import reliagym as rg

rates = st.sampled_from([0.0, 1.0]) | st.floats(0.02, 0.7) | st.floats(0.05, 0.4)
utilities = st.sampled_from(
    ["linear", "quadratic", *({"kind": "exponential", "gamma": g} for g in (5, 0.3, 0.02, 1e-3, 1e-4))]
)


def shares(m):
    counts = st.lists(st.integers(0, 9), min_size=m, max_size=m).filter(any)
    return counts.map(lambda c: np.array(c) / sum(c))


@st.composite
def profiles(draw, m, kinds=("point", "scenarios", "interval", "ellipsoid")):
    kind, p = draw(st.sampled_from(kinds)), draw(shares(m))
    if kind == "point":
        return p
    if kind == "scenarios":
        return {"kind": kind, "p": [p, *draw(st.lists(shares(m), max_size=2))]}
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    if kind == "interval":
        return {"kind": kind, "lower": p * rng.random(m), "upper": np.minimum(p + 0.3 * rng.random(m), 1)}
    root = rng.normal(size=(m, m))
    covariance = 0.01 * (root @ root.T + 0.1 * np.eye(m))
    return {"kind": kind, "center": p, "covariance": covariance, "radius": draw(st.floats(0, 4))}


@st.composite
def problems(draw, modules=3, defects=5, horizon=5, utility=utilities, options=False, priors=False, **kinds):
    """`options` adds fixes, budgets and release at random; `priors` hides the counts."""
    m = draw(st.integers(1, modules))
    tables = [{"defects": draw(st.integers(0, defects)), "detection": draw(rates)} for _ in range(m)]
    keys = {}
    if priors:
        for table in tables:
            values = draw(st.lists(st.integers(0, defects), min_size=1, max_size=3, unique=True))
            table["defects"] = {"values": values, "weights": draw(shares(len(values)))}
    if options and not priors and draw(st.booleans()):
        for table in tables:
            table["fix"] = draw(rates)
    if options and draw(st.booleans()):
        for table in tables:
            table["cost"] = draw(st.integers(0, 4))
        keys["budget"] = draw(st.integers(min(table["cost"] for table in tables), 9))
    if options and draw(st.booleans()):
        keys["release"] = {"delay_cost": draw(st.sampled_from([0, 0.002, 0.03]))}
    return rg.Problem(draw(st.integers(1, horizon)), tables, draw(profiles(m, **kinds)), draw(utility), **keys)
