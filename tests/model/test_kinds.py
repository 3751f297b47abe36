import math
from dataclasses import dataclass

import numpy as np
import pytest

import reliagym as rg
from reliagym.model import profiles, utilities


@dataclass(frozen=True)
class Contaminated(rg.Profile):
    kind = "contaminated"
    p: tuple[float, ...]
    share: float = 0.2

    @property
    def nominal(self):
        return np.array(self.p)

    @property
    def box(self):
        return (1 - self.share) * self.nominal, (1 - self.share) * self.nominal + self.share

    def worst(self, r):
        return self.box[0] + self.share * np.eye(len(self.p))[r.argmin(axis=-1)]


@dataclass(frozen=True)
class Root(rg.Utility):
    kind = "root"

    def __call__(self, r):
        return np.sqrt(r)


@pytest.fixture(autouse=True)
def only_the_built_in_kinds(monkeypatch):
    for module in (profiles, utilities):
        monkeypatch.setattr(module, "KINDS", dict(module.KINDS))


@pytest.mark.parametrize("name", ["p.toml", "p.json", "p.yaml", "solution"])
def test_saving_says_that_a_kind_must_be_registered_and_then_it_opens(name, tmp_path):
    problem, path = rg.load_problem("default", profile=Contaminated((0.375, 0.625))), tmp_path / name
    load = (lambda path: rg.load_solution(path).problem) if name == "solution" else rg.load_problem
    with pytest.warns(rg.InputNote, match=r"register_profile\(Contaminated\)"):
        rg.solve(problem).save(path) if name == "solution" else rg.save_problem(problem, path)
    with pytest.raises(rg.ProblemError, match="register_profile"):
        load(path)
    rg.register_profile(Contaminated)
    assert load(path) == problem


def test_registered_kinds_work_by_name():
    rg.register_profile(Contaminated), rg.register_utility(Root)
    named = rg.load_problem("default", profile={"kind": "contaminated", "p": [0.375, 0.625]}, utility="root")
    assert rg.solve(named).value == pytest.approx(rg.solve(rg.load_problem("default", utility=np.sqrt)).value)


def test_a_subclass_is_not_stored_as_its_parent():
    class Other(profiles.Point):
        def corners(self):
            return None

    for use in (lambda: rg.load_problem(profile=Other((0.5, 0.5))).to_dict(), lambda: rg.register_profile(Other)):
        with pytest.raises(rg.ProblemError, match="frozen dataclass"):
            use()


def test_a_built_in_kind_cannot_be_replaced():
    @dataclass(frozen=True)
    class Mine(Root):
        kind = "linear"

    with pytest.raises(rg.ProblemError, match="built in"):
        rg.register_utility(Mine)


@pytest.mark.parametrize("base", [utilities.Linear(), utilities.Exponential(0.1)])
def test_a_subclass_with_another_formula_inherits_no_shortcut(base):
    class Square(type(base)):
        def __call__(self, r):
            return r**2

    own, plain = (rg.load_problem(utility=utility) for utility in (Square(**vars(base)), lambda r: r**2))
    assert rg.solve(own).certainty_equivalent == rg.solve(plain).certainty_equivalent
    assert rg.bound(own) == rg.bound(plain)


def test_a_subclass_that_keeps_the_exponential_formula_keeps_its_digits():
    class Named(utilities.Exponential):
        pass

    own, usual = (rg.solve(rg.load_problem(utility=kind(0.001))) for kind in (Named, utilities.Exponential))
    assert own.certainty_equivalent == usual.certainty_equivalent


def test_a_subclass_of_utility_is_taken_as_a_function_is():
    def own(formula):
        return type("Own", (rg.Utility,), {"__call__": lambda self, r: formula(r)})()

    with pytest.raises(rg.ProblemError, match="increasing"):
        rg.load_problem(utility=own(lambda r: -((r - 0.5) ** 2)))
    one_at_a_time, arrays = (rg.load_problem(utility=utility) for utility in (own(math.sqrt), np.sqrt))
    assert rg.solve(one_at_a_time).value == rg.solve(arrays).value


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"worst": lambda self, r: 2 * np.eye(2)[r.argmin(axis=-1)]}, "sum to 1"),
        ({"worst": lambda self, r: np.eye(2)[r.argmin()]}, "each row"),
        ({"worst": lambda self, r: np.eye(2)[r.argmax(axis=-1)]}, "less than the worst"),
        ({"box": (np.full(2, 0.4), np.full(2, 0.6))}, "enclose"),
        ({"on_grid": lambda self, axes: axes[0] + 0 * axes[1]}, "on_grid"),
    ],
)
def test_a_profile_set_that_contradicts_itself_is_refused(change, cause):
    sound = {
        "nominal": np.full(2, 0.5),
        "box": (np.zeros(2), np.ones(2)),
        "worst": lambda self, r: np.eye(2)[r.argmin(axis=-1)],
    }
    assert rg.load_problem(profile=type("Own", (rg.Profile,), sound)()).least_reliability() > 0
    with pytest.raises(rg.ProblemError, match=cause):
        rg.load_problem(profile=type("Own", (rg.Profile,), sound | change)())
