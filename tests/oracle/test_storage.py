import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import reliagym as rg

SAMPLES = Path(__file__).parents[1] / "data/formats"


@pytest.mark.parametrize(
    "overrides", [{}, {"gamma": 1e-4}, {"cost": [2, 3], "budget": 20, "release": {"delay_cost": 0.01}}]
)
def test_a_saved_solution_answers_as_before(tmp_path, overrides):
    solution = rg.solve(rg.load_problem("default", **overrides))
    solution.save(tmp_path / "best")
    loaded = rg.load_solution(tmp_path / "best")
    assert (loaded.problem, repr(loaded)) == (solution.problem, repr(solution))
    assert np.array_equal(loaded.q_values([9, 4], 3), solution.q_values([9, 4], 3))
    assert rg.evaluate(solution.problem, tmp_path / "best").regret == 0


def test_version_1_files_open():
    adaptive = rg.load_solution(SAMPLES / "solution-v1.zip")
    assert adaptive.value == pytest.approx(0.6032712052929239, abs=1e-12)
    assert rg.evaluate("default", adaptive).regret == 0
    fixed = rg.load_solution(SAMPLES / "fixed-solution-v1.zip")
    assert fixed.value == pytest.approx(0.5838652277830473, abs=1e-8)
    assert rg.evaluate("paper-robust", fixed, adversary="fixed").value == pytest.approx(fixed.value, abs=1e-12)


def test_a_damaged_file_is_refused_or_read_rightly(tmp_path):
    whole, rng, path = (SAMPLES / "solution-v1.zip").read_bytes(), np.random.default_rng(0), tmp_path / "x"
    expected = rg.load_solution(SAMPLES / "solution-v1.zip").value
    for at in rng.integers(len(whole), size=150):
        path.write_bytes(whole[:at])
        with pytest.raises(rg.ProblemError, match="cut short or damaged"):
            rg.load_solution(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            assert rg.load_solution(path).value == expected
        except rg.ProblemError as error:
            assert str(path) in str(error)


def test_a_newer_version_says_so(tmp_path):
    with zipfile.ZipFile(tmp_path / "new.zip", "w") as archive:
        archive.writestr("solution.json", json.dumps({"format": "reliagym solution", "version": 2}))
    with pytest.raises(rg.ProblemError, match="newer reliagym"):
        rg.load_solution(tmp_path / "new.zip")


def rewritten(sample, path, edit=None, actions=None):
    with zipfile.ZipFile(SAMPLES / sample) as archive:
        header, stored = json.loads(archive.read("solution.json")), archive.read("actions")
    if edit:
        edit(header)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("solution.json", json.dumps(header))
        archive.writestr("actions", actions(stored) if actions else stored)
    return path


@pytest.mark.parametrize(
    ("sample", "changes"),
    [
        ("fixed-solution-v1.zip", {"weights": [2.0]}),
        ("fixed-solution-v1.zip", {"weights": [0.25] * 4 + [0.0] * 9}),
        ("fixed-solution-v1.zip", {"value": 0.6}),
        ("fixed-solution-v1.zip", {"certainty_equivalent": 0.6}),
        ("fixed-solution-v1.zip", {"upper_bound": 0.5}),
        ("fixed-solution-v1.zip", {"gap": 10**400}),
        ("fixed-solution-v1.zip", {"worst_profiles": [[1.0, 0.0]], "profile_weights": [1.0]}),
        ("solution-v1.zip", {"worth": 0.61}),
        ("solution-v1.zip", {"worth": 10**400}),
        ("solution-v1.zip", {"stages": [[99, 0, []]]}),
    ],
)
def test_an_edited_figure_is_refused(tmp_path, sample, changes):
    with pytest.raises(rg.ProblemError, match="damaged"):
        rg.load_solution(rewritten(sample, tmp_path / "x", lambda header: header.update(changes)))


def test_an_edited_problem_or_policy_is_refused(tmp_path):
    def faster(header):
        header["problem"]["modules"][0]["detection"] *= 1.01

    for edits in ({"edit": faster}, {"actions": lambda old: bytes(len(old))}, {"actions": lambda old: old + b"\0"}):
        with pytest.raises(rg.ProblemError, match="damaged"):
            rg.load_solution(rewritten("solution-v1.zip", tmp_path / "x", **edits))


def places(value):
    """Each container in a header, with each of its keys."""
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places(value[key])


@pytest.mark.parametrize(("sample", "rounds"), [("solution-v1.zip", 200), ("fixed-solution-v1.zip", 120)])
def test_any_header_gives_the_true_value_or_a_refusal(tmp_path, sample, rounds):
    rng, expected = np.random.default_rng(0), rg.load_solution(SAMPLES / sample).value
    junk = [None, True, -1, 0, 2, 0.5, 1e308, 10**400, float("nan"), "", "fixed", [], [[]], [0.5], {}, {"kind": 1}]

    def mangle(header):
        spots = list(places(header))
        container, key = spots[rng.integers(len(spots))]
        container[key] = junk[rng.integers(len(junk))]
        if rng.random() < 0.15:
            del container[key]

    refused = 0
    for _ in range(rounds):
        try:
            assert rg.load_solution(rewritten(sample, tmp_path / "x", mangle)).value == expected
        except rg.ProblemError as error:
            refused += str(tmp_path / "x") in str(error)
    assert refused > 0.7 * rounds


@pytest.mark.parametrize("utility", ["quadratic", {"kind": "exponential", "gamma": 0.001}])
def test_a_saved_game_opens_under_any_utility(tmp_path, utility):
    solution = rg.solve(rg.load_problem("paper-robust", horizon=5, utility=utility), "fixed")
    solution.save(tmp_path / "game")
    assert rg.load_solution(tmp_path / "game").certainty_equivalent == solution.certainty_equivalent


def test_a_cut_solution_is_named_as_one_where_a_policy_is_expected(tmp_path):
    (tmp_path / "cut.zip").write_bytes((SAMPLES / "solution-v1.zip").read_bytes()[:300])
    with pytest.raises(rg.ProblemError, match=r"solution.*cut short"):
        rg.evaluate("default", tmp_path / "cut.zip")
