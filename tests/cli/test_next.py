from pathlib import Path

import pytest

DATA = Path(__file__).parents[2] / "examples/data"


def test_from_log_to_advice(cli, tmp_path):
    out = tmp_path / "shop.toml"
    assert cli("fit", DATA / "log.csv", "--usage", DATA / "usage.csv", "--horizon", 6, "--out", out).code == 0
    advice = cli("next", out, "--log", DATA / "since.csv", "--json").json
    assert advice["exact"] and advice["periods_left"] == 3
    assert advice["range"][0] < advice["mean"] < advice["range"][1]
    assert [choice["loss"] > 0 for choice in advice["choices"]] == [False, True, True]
    assert cli("next", out, "--log", DATA / "since.csv").out.startswith(f"Test {advice['module']} next.")
    again = cli("next", out, "--log", DATA / "log.csv")
    assert "skipped" in again.err and again.out == cli("next", out).out


def test_doubts_are_printed_once_and_given_in_json(cli, tmp_path):
    out = tmp_path / "shop.json"
    assert cli("fit", DATA / "bugs.csv", "--horizon", 1, "--out", out).code == 0
    run = cli("next", out, "--delay-cost", 0.5)
    assert run.out.startswith("Release now.") and "this releases 'accounts'" in run.out and "releases" not in run.err
    assert [*cli("next", out, "--json").json["doubts"]] == ["accounts"]


def test_a_delay_cost_allows_release(cli):
    assert cli("next", "default", "--delay-cost", 0.5).out.startswith("Release now.")


@pytest.mark.parametrize(
    "options",
    [["--log", DATA / "log.csv"], ["--log", "absent.csv"], ["--method", "guess"], ["--episodes", 1], ["--sheet", "a"]],
)
def test_bad_input_exits_with_2_and_one_message(cli, options):
    run = cli("next", "default", *options)
    assert (run.code, run.out, run.err.count("\n")) == (2, "", 1)
