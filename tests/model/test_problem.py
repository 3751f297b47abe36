import copy
import dataclasses
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reliagym as rg
from reliagym.inputs.presets import PRESETS
from reliagym.model import limits
from tests.strategies import problems

ROUND = {"kind": "ellipsoid", "center": [0.5, 0.5], "covariance": [[1, 0], [0, 1]], "radius": 1}
PRIOR = {"mean": 5, "sd": 3}


def between(lower, upper):
    return {"kind": "interval", "lower": lower, "upper": upper}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"profile": [0.5, 0.6]}, r"profile.p must sum to 1.*\[0.5, 0.6\]"),
        ({"profile": [40, 60]}, r"profile.p\[0\].*40"),
        ({"profile": [1.5, -0.5]}, r"profile.p\[0\].*1.5"),
        ({"profile": [0.5, 0.25, 0.25]}, "profile has length 3"),
        ({"profile": {"kind": "scenarios", "p": [[0.5, 0.5], [1]]}}, r"profile.p\[1\] has length 1"),
        ({"profile": between([0.6, 0.6], [0.7, 0.7])}, "empty.*profile.lower.*1.2"),
        ({"profile": between([0.1, 0.1], [0.2, 0.2])}, "empty.*profile.upper.*0.4"),
        ({"profile": between([0.6, 0.1], [0.5, 0.9])}, r"empty.*profile.lower\[0\] = 0.6"),
        ({"profile": ROUND | {"covariance": [[1, 2], [2, 1]]}}, "covariance must be positive definite.*-1"),
        ({"profile": ROUND | {"covariance": [[1, 0.5], [0, 1]]}}, "covariance must be symmetric"),
        ({"profile": ROUND | {"radius": -1}}, "profile.radius.*-1"),
        ({"profile": ROUND | {"centre": [1, 0]}}, "'centre': did you mean 'center'"),
        ({"profile": {"kind": "intervall"}}, "'intervall': did you mean 'interval'"),
        ({"defects": [1, 2, 3]}, "defects has length 3"),
        ({"defects": [2.5, 1]}, r"modules\[0\].defects must be a whole number, not 2.5"),
        ({"defects": [1, -1]}, r"modules\[1\].defects.*-1"),
        ({"defects": [True, 1]}, "must be a number, not True"),
        ({"defects": [limits.DEFECTS + 1, 1]}, "1,000,000"),
        ({"detection": [math.nan, 0.1]}, r"modules\[0\].detection.*nan"),
        ({"detection": ["10%", 0.1]}, "must be a number"),
        ({"names": ["a", "a"]}, "'a' is the name of an earlier module"),
        ({"modules": []}, "modules must be a list with at least one"),
        ({"modules": [{"defect": 1, "detection": 0.1}]}, "'defect': did you mean 'defects'"),
        ({"modules": [{}] * (limits.MODULES + 1)}, "number of modules.*100,000"),
        ({"horizon": 0}, "horizon.*not 0"),
        ({"horizon": 10**5000}, "horizon"),
        ({"horizn": 3}, "'horizn': did you mean 'horizon'"),
        ({"gamma": 0}, "utility.gamma.*not 0"),
        ({"gamma": 1, "utility": "linear"}, "gamma cannot be given together"),
        ({"utility": "quadratc"}, "did you mean 'quadratic'"),
        ({"utility": lambda r: -r}, "increasing"),
        ({"cost": [3, 4], "budget": 2}, "budget 2 buys no test"),
        ({"release": {"delay_cost": -1}}, "release.delay_cost.*-1"),
        ({"defects": [PRIOR, 1], "fix": [1, 0.5]}, r"modules\[1\].fix.*prior is not supported"),
        ({"source": "tomcat"}, "preset 'tomcat': did you mean 'tomcat5'"),
        ({"source": 5}, "not 5"),
    ],
)
def test_bad_input_names_the_field_and_the_value(overrides, message):
    with pytest.raises(rg.ProblemError, match=message):
        rg.load_problem(**overrides)


junk = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["", "point", 0, 1, 1e-320]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["kind", "p", "sd", 1]), inner),
    max_leaves=3,
)


@pytest.mark.filterwarnings("error")
@settings(max_examples=200)
@given(problems(options=True) | problems(priors=True), junk, st.randoms(use_true_random=False))
def test_any_value_anywhere_gives_a_problem_or_a_problem_error(problem, value, random):
    def places(node):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            if isinstance(node[key], dict | list):
                yield from places(node[key])

    node, key = random.choice(list(places(data := problem.to_dict())))
    node[key] = value
    try:
        changed = rg.load_problem(data)
    except rg.ProblemError:
        return
    assert changed.profile.reliability(np.ones(len(changed.modules))) == pytest.approx(1)


@given(problems(options=True) | problems(options=True, priors=True))
def test_copies_are_equal_and_hash_alike(problem):
    copies = [pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem), rg.load_problem(problem.to_dict())]
    assert {problem, *copies, rg.load_problem(problem, horizon=problem.horizon)} == {problem}
    assert rg.load_problem(problem, horizon=problem.horizon + 1) != problem


@pytest.mark.parametrize("name", PRESETS)
def test_presets_survive_pickling_and_plain_values(name):
    problem = rg.load_problem(name)
    assert pickle.loads(pickle.dumps(problem)) == problem == rg.load_problem(problem.to_dict())


def test_a_problem_cannot_be_changed():
    shares = np.array([0.4, 0.6])
    problem = rg.load_problem(profile=shares)
    shares[0] = 0
    assert problem.profile.p == (0.4, 0.6)
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.horizon = 3
    for array in (problem.defects, problem.detection, problem.profile.nominal):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def test_overrides():
    changed = rg.load_problem("tomcat5", horizon=np.int64(24), gamma=0.1, defects=np.arange(5.0))
    assert (changed.horizon, changed.utility.gamma, changed.defects.tolist()) == (24, 0.1, [0, 1, 2, 3, 4])
    assert changed.names == rg.load_problem("tomcat5").names
    alone = rg.load_problem(defects=[0], detection=[1], profile=[1], horizon=1)
    assert (alone.names, alone.utility.kind) == (("module 1",), "linear")
    assert rg.load_problem(horizon=3).utility == rg.load_problem("default").utility
