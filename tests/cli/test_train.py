import csv
import runpy
from pathlib import Path

import pytest

import reliagym as rg


def test_the_printed_score_is_that_of_the_saved_agent_and_ends_the_curve(cli, tmp_path):
    out, curve = tmp_path / "agent.zip", tmp_path / "curve.csv"
    files = "--out", out, "--curve", curve, "--tensorboard", tmp_path / "logs"
    settings = "--set", "verbose=1", "--set", "reward=terminal", "--set", "policy_kwargs={'net_arch': [8]}"
    result = cli("train", "default", "--algo", "a2c", "--seed", 3, "--steps", 60, *files, *settings, "--json").json
    assert (result["algorithm"], result["seed"], result["steps"], result["exact"]) == ("a2c", 3, 60, True)
    assert result["settings"]["reward"] == "terminal" and result["settings"]["policy_kwargs"] == {"net_arch": [8]}
    assert cli("compare", "default", "--policy", out, "--json").json["policies"][0]["value"] == result["value"]
    last = list(csv.DictReader(curve.read_text().splitlines()))[-1]
    assert (last["steps"], float(last["regret"])) == ("60", result["regret"])
    assert list(tmp_path.glob("logs/A2C_1/events.*"))


def test_the_table_holds_the_exact_score(cli):
    score = rg.evaluate("default", rg.train("default", steps=30))
    run = cli("train", "default", "--steps", 30)
    assert run.code == 0 and f"{score.value:.6f}" in run.out and "Not saved" in run.out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--algo", "sac"], "unknown algorithm"),
        (["--set", "ent_coef"], "KEY=VALUE"),
        (["--set", "seed=1"], "use --seed"),
        (["--set", "ent_coef=high"], "ent_coef must be a number"),
        (["--set", "policy_kwargs=3"], "refuses"),
        (["--family", "modules=4"], "must be the word family"),
        (["--out", "nowhere/agent.zip"], "folder does not exist"),
        (["--out", "same", "--curve", "same"], "the same file"),
    ],
)
def test_bad_input_is_refused_before_training(cli, arguments, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = cli("train", "default", *arguments)
    assert (run.code, run.out) == (2, "") and words in run.err


def test_an_agent_for_a_family_is_trained_saved_and_compared_on_a_larger_problem(cli, tmp_path):
    out, ranges = (
        tmp_path / "agent.zip",
        ("--family", "modules=2,2", "--family", "defects=1,3", "--family", "periods=2"),
    )
    result = cli("train", "family", *ranges, "--gamma", 0.5, "--steps", 60, "--out", out, "--json").json
    family = rg.Family(2, 2, defects=(1, 3), utility={"kind": "exponential", "gamma": 0.5})
    assert (result["family"], len(result["scores"]), result["exact"]) == (family.to_dict(), 20, True)
    assert result["scores"][3]["value"] == rg.evaluate(family.test(4)[3], out).value
    run = cli("compare", "base", "--policy", out)
    assert run.code == 0 and "3 modules (the family has 2 to 2)" in run.out + run.err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--horizon", 5], "--family periods"),
        (["--family", "module=3"], "did you mean"),
        (["--family", "3"], "--family takes"),
    ],
)
def test_a_bad_family_is_refused(cli, arguments, words):
    run = cli("train", "family", *arguments)
    assert run.code == 2 and words in run.err


def test_the_example_runs(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["train.py", "--steps", "30"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/train.py"))
    assert "30 steps: regret" in capsys.readouterr().out


def test_a_familys_curve_names_its_problem_and_suits_any_network(cli, tmp_path):
    ranges = "--family", "modules=2,3", "--family", "defects=1,3", "--family", "periods=2"
    curve = "--curve", tmp_path / "curve.csv"
    run = cli("train", "family", *ranges, *curve, "--steps", 60, "--set", "policy=MlpPolicy", "--json")
    assert run.code == 0 and "is of test problem" in run.err
    score = run.json["scores"][int(run.err.partition("test problem ")[2].split()[0])]
    assert float(curve[1].read_text().splitlines()[-1].split(",")[1]) == pytest.approx(score["regret"])
