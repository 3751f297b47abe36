import numpy as np
import pytest

import reliagym as rg


@pytest.mark.parametrize("name", rg.SUITE)
def test_no_plan_fixed_in_advance_is_near_the_optimum(name):
    score = rg.evaluate(name, "plan")
    assert score.exact and score.regret > 0.005 and score.normalized < 0.95


def test_each_grade_is_what_its_name_says():
    base = rg.load_problem("base")
    for name in rg.SUITE[1:]:
        problem, (axis, grade) = rg.load_problem(name), name.split("-")
        measures = {
            "horizon": problem.horizon,
            "modules": len(problem.modules),
            "risk": problem.utility.aversion(0.5),
            "uncertainty": 100 * (1 - problem.profile.box[0][0] / base.profile.nominal[0]),
        }
        assert measures[axis] == pytest.approx(int(grade))


def test_a_seed_names_one_random_problem_within_the_ranges():
    keywords = {"defects": (3, 9), "detection": (0.1, 0.2), "uncertainty": 0.3}
    problem = rg.random_problem(200, 7, **keywords)
    assert problem == rg.random_problem(200, 7, **keywords) != rg.random_problem(200, 8, **keywords)
    assert set(problem.defects) == set(range(3, 10))
    assert 0.1 <= problem.detection.min() < problem.detection.max() <= 0.2
    assert np.divide(*problem.profile.box) == pytest.approx(0.7 / 1.3)


@pytest.mark.parametrize("bad", [{"modules": 0}, {"seed": -1}, {"defects": (1,)}, {"uncertainty": 2}])
def test_the_generator_names_a_bad_argument(bad):
    with pytest.raises(rg.ProblemError, match=next(iter(bad))):
        rg.random_problem(**{"modules": 3} | bad)
