import math
import warnings
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reliagym as rg
from reliagym.inputs.loading import save_problem
from reliagym.model import limits, utilities
from reliagym.support.errors import InputNote
from tests.model.mangling import mangled
from tests.strategies import problems

pytestmark = pytest.mark.filterwarnings("error")

SAMPLES = Path(__file__).parents[1] / "data/formats"
each_format = pytest.mark.parametrize("suffix", ["toml", "json", "yaml"])
MODULES = "horizon: 3\nmodules: [{defects: 3, detection: 0.1}, {defects: 2, detection: 0.2}]\n"
names = st.sampled_from(["no", "010", "1e3", "1.10", "~", "10%", "<<", " a\r\n", "a: #b", "\x85"]) | st.text(
    st.characters(codec="utf-8"), min_size=1
).filter(str.strip)


@pytest.fixture
def load(tmp_path):
    def read(content, suffix="yaml"):
        path = tmp_path / f"typed.{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return rg.load_problem(path)

    return read


@each_format
@given(problems(options=True) | problems(options=True, priors=True), names.filter(str.strip), st.text())
def test_any_problem_survives_a_round_trip(tmp_path, suffix, problem, name, comment):
    problem = rg.load_problem(problem, names=[name, *problem.names[1:]])
    save_problem(problem, tmp_path / f"saved.{suffix}", comment)
    assert rg.load_problem(tmp_path / f"saved.{suffix}") == problem


@each_format
def test_the_stored_samples(load, suffix):
    problem = rg.load_problem(SAMPLES / f"problem-1.{suffix}")
    assert (problem.names, problem.horizon, problem.budget) == (("Café", "parser"), 15, 20)
    assert problem.modules[0].defects.mean == pytest.approx(30)
    assert problem.modules[1].detection.values == (0.1, 0.3)
    assert (problem.profile.lower, problem.utility.gamma, problem.delay_cost) == ((0.3, 0.5), 0.5, 0.001)
    text = (SAMPLES / f"problem-1.{suffix}").read_text(encoding="utf-8")
    for encoding, end in [("utf-8-sig", "\r\n"), ("utf-16", "\r"), ("utf-16-be", "\n")]:
        assert load(text.replace("\n", end).encode(encoding), suffix.upper()) == problem
    with pytest.warns(InputNote, match="1252"):
        assert load(text.encode("cp1252"), suffix) == problem


@each_format
@settings(max_examples=200)
@given(data=st.data())
def test_a_mangled_file_gives_a_problem_or_a_problem_error(load, suffix, data):
    content = data.draw(mangled((SAMPLES / f"problem-1.{suffix}").read_bytes()))
    with warnings.catch_warnings(action="ignore", category=InputNote):
        try:
            assert isinstance(load(content, suffix), rg.Problem)
        except rg.ProblemError as error:
            assert f"typed.{suffix}" in str(error)


def test_yaml_means_what_it_says(load):
    problem = load(
        """
        horizon: 010
        modules:
          - &usual {name: no, defects: 30.0, detection: 1e-3}
          - {<<: *usual, name: 1.10, detection: 7%}
          - {name: 2024-01-02, defects: 1_000, detection: "0,5"}
        profile: [20%, .3, 5e-1]
        """
    )
    assert (problem.horizon, problem.names) == (10, ("no", "1.10", "2024-01-02"))
    assert (problem.defects.tolist(), problem.detection.tolist()) == ([30, 30, 1000], [0.001, 0.07, 0.5])
    assert problem.profile.p == (0.2, 0.3, 0.5)


@pytest.mark.parametrize(
    ("profile", "nominal"),
    [
        ("[40, 60]", [0.4, 0.6]),
        ("{kind: point, p: [200, 300]}", [0.4, 0.6]),
        ("[0.33, 0.66]", [1 / 3, 2 / 3]),
        ("{kind: scenarios, p: [[1, 3], [0.75, 0.25]]}", [0.5, 0.5]),
        ("{kind: interval, lower: [30, 50], upper: [50, 70]}", [0.4, 0.6]),
        ("{kind: interval, lower: [0.33, 0.66], upper: [0.33, 0.66]}", [1 / 3, 2 / 3]),
        ("{kind: ellipsoid, center: [0.33, 0.66], covariance: [[1, 0], [0, 1]], radius: 0}", [1 / 3, 2 / 3]),
    ],
)
def test_usage_is_rescaled_with_a_note(load, profile, nominal):
    with pytest.warns(InputNote, match="rescaled"):
        assert load(f"{MODULES}profile: {profile}").profile.nominal == pytest.approx(nominal, rel=1e-15)


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(60))


@pytest.mark.parametrize(
    ("suffix", "content", "message"),
    [
        ("yaml", MODULES + "profile: [0.5, 0.6]", "sums to 1.1"),
        ("yaml", MODULES + "profile: [50%, 60%]", "sums to 1.1"),
        ("yaml", MODULES + "profile: [0, 0]", "sums to 0"),
        ("yaml", MODULES + "profile: [1, 0]\nbudget: 1,000", "could mean 1 or 1000"),
        ("yaml", MODULES + "profile: [1, 0]\nbudget: 1:30", "budget must be a number"),
        ("yaml", MODULES + "profile: [1, 0]\nversion: 2", "newer"),
        ("yaml", "modules: [{defects: {mean: 30, sd: 10%}}]", "must be a count"),
        ("yaml", MODULES + "horizon: 4", "line 3: the key 'horizon' appears twice"),
        ("yaml", MODULES + "---\n" + MODULES, "second document"),
        ("yaml", "horizon: !!python/name:math.pi ''", "tag .* not allowed"),
        ("yaml", "modules: &a [*a]", "alias"),
        ("yaml", "modules: [\n", "not valid YAML.*line 2"),
        ("yaml", BOMB, "limit"),
        ("yaml", "[" * 10**5, "nest"),
        ("json", "[" * 10**5, "nested"),
        ("json", "[" * 30 + "]" * 30, "nested"),
        ("json", '{"horizon": 1, "horizon": 2}', "appears twice"),
        ("json", '{"horizon": ' + "9" * 5000 + "}", "not valid JSON"),
        ("json", "[1]", "must hold the keys"),
        ("toml", "a = " + "[" * 10**5, "nested"),
        ("toml", "a." * 10**5 + "a = 1", "nested"),
        ("toml", "horizon = 1\nhorizon = 2\n", "not valid TOML.*line 2"),
        ("toml", "", "holds nothing"),
        ("txt", "horizon = 1", "only a .toml"),
    ],
    ids=lambda value: value[-16:],
)
def test_refusals_name_the_file_and_the_cause(load, suffix, content, message):
    with pytest.raises(rg.ProblemError, match=rf"typed\.{suffix}.*{message}"):
        load(content, suffix)


@each_format
@pytest.mark.parametrize("limit", ["PROBLEM_BYTES", "PROBLEM_VALUES", "PROBLEM_TABLES"])
def test_what_could_not_be_read_is_not_written(tmp_path, monkeypatch, suffix, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(rg.ProblemError, match="limit"):
        rg.load_problem(SAMPLES / f"problem-1.{suffix}")
    with pytest.raises(rg.ProblemError, match=r"cannot write.*limit"):
        save_problem(rg.load_problem("default"), tmp_path / f"saved.{suffix}")
    assert not list(tmp_path.iterdir())


def test_a_failed_save_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "saved.toml"
    save_problem(rg.load_problem("default"), path, "first\nsecond")
    with pytest.raises(rg.ProblemError, match="written in Python"):
        save_problem(rg.load_problem("default", utility=lambda r: r**0.5), path)
    assert path.read_text().startswith("# first\n# second\n")
    assert rg.load_problem(path) == rg.load_problem("default")
    for bad, cause in [("saved.csv", "ends in .toml"), ("absent/saved.toml", "folder does not exist")]:
        with pytest.raises(rg.ProblemError, match=cause):
            save_problem(rg.load_problem("default"), tmp_path / bad)


@each_format
def test_the_stored_samples_with_triggers_and_doubts(suffix):
    cart, search = rg.load_problem(SAMPLES / f"problem-1-trigger.{suffix}").modules
    assert (cart.trigger, cart.doubts) == (0.001, ())
    assert (search.trigger, search.doubts) == (None, ("the model fits badly", "10%"))


@each_format
@given(st.lists(names.filter(str.strip), max_size=3), st.sampled_from([0, 1, 1e-7, None]))
def test_triggers_and_doubts_survive_a_round_trip(tmp_path, suffix, doubts, trigger):
    problem = rg.Problem(3, [{"defects": 3, "detection": 0.1, "trigger": trigger, "doubts": doubts}], [1])
    save_problem(problem, tmp_path / f"saved.{suffix}")
    assert rg.load_problem(tmp_path / f"saved.{suffix}") == problem


def test_a_trigger_and_doubts_as_typed(load):
    problem = load("horizon: 1\nprofile: [1]\nmodules: [{defects: 3, detection: 0.1, trigger: 2%, doubts: [1.10, no]}]")
    assert (problem.modules[0].trigger, problem.modules[0].doubts) == (0.02, ("1.10", "no"))


@dataclass(frozen=True)
class Labelled(rg.Utility):
    kind = "labelled"
    exponent: float
    label: str = ""
    name: object = None
    budget: tuple[str, ...] = ()
    strict: bool = False
    ceiling: float = 1.0

    def __call__(self, r):
        return r**self.exponent


@each_format
@pytest.mark.parametrize("text", ["10%", "1,000", "1e3", "08", "true", "~", "", "2024-01-02"])
def test_a_kind_of_ones_own_keeps_its_fields(tmp_path, monkeypatch, suffix, text):
    monkeypatch.setitem(utilities.KINDS, "labelled", Labelled)
    utility = Labelled(0.5, text, name=7, budget=(text, "5%"), strict=True, ceiling=math.inf)
    with pytest.warns(InputNote, match="your own"):
        save_problem(rg.load_problem("default", utility=utility), tmp_path / f"saved.{suffix}")
    assert repr(rg.load_problem(tmp_path / f"saved.{suffix}").utility) == repr(utility)


def test_a_kind_of_ones_own_takes_numbers_as_typed(load, monkeypatch):
    monkeypatch.setitem(utilities.KINDS, "labelled", Labelled)
    problem = load(MODULES + "profile: [1, 0]\nutility: {kind: labelled, exponent: 50%, label: 50%}")
    assert problem.utility == Labelled(0.5, "50%")
