import csv
import os
import select
import signal
import subprocess
import sys

import pytest

import reliagym as rg
from reliagym.cli import COMMANDS

PROGRAM = [sys.executable, "-m", "reliagym"]


def test_compare_prints_one_json_document(cli, reference):
    document = cli("compare", "default", "-p", "random", "-p", "optimal", "--json").json
    expected = reference["core"]["default"]
    assert document["optimum"]["value"] == pytest.approx(expected["optimal"]["value"])
    assert [row["name"] for row in document["policies"]] == ["random", "optimal"]
    assert {key: document["policies"][0][key] for key in expected["random"]} == pytest.approx(expected["random"])


def test_a_saved_solution_is_a_policy_and_its_name_stays_text(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "=1+1 [red]é.solution"
    assert "0.6032712053" in cli("solve", "default", "--out", name).out
    assert name in cli("compare", "default", "--policy", name, "--csv", "table.csv").out
    with open("table.csv", encoding="utf-8-sig", newline="") as file:
        [row] = csv.DictReader(file)
    assert (row["name"], float(row["regret"])) == (f"'{name}", 0)


def test_a_modules_name_appears_as_typed_but_cannot_drive_the_terminal(cli, tmp_path):
    rg.save_problem(rg.load_problem("default", names=["a", "<b>$x$[red]\x1b[2J"]), tmp_path / "p.json")
    assert "test <b>$x$[red]\\x1b[2J" in cli("solve", tmp_path / "p.json").out


def test_solve_with_a_fixed_adversary(cli, reference):
    document = cli("solve", "paper-robust", "--adversary", "fixed", "--json").json
    assert document["value"] == pytest.approx(reference["fixed_profile"][0]["value"])
    assert document["gap"] <= 1e-8 and sum(document["profile_weights"]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["compare", "tomcat"], "did you mean 'tomcat5'"),
        (["compare", "default", "-p", "mypic"], "did you mean 'myopic'"),
        (["compare", "default", "-p", "none.zip"], "none.zip"),
        (["compare", "default", "--horizon", "0"], "horizon"),
        (["compare", "large-1000", "--csv", "no/folder/t.csv"], "folder does not exist"),
        (["solve", "large-100"], "reliagym compare --policy index instead, which scores against a bound"),
        (["solve", "default", "--memory-limit", "0.5"], "such as 4GB"),
        (["solve", "default", "--out", "."], "a folder"),
        (["solve", "default", "--threads", "-1"], "threads"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(cli, arguments, message):
    run = cli(*arguments, "--json")
    assert (run.code, run.out, run.err.count("\n")) == (2, "", 1) and message in run.err


@pytest.mark.parametrize("limit", ["1MB", "3MB", "5MB", "7MB", "9MB"])
def test_under_a_memory_limit_the_optimal_policy_is_scored_if_it_can_be_solved(cli, limit):
    options = "four-modules", "--horizon", "5", "--memory-limit", limit
    try:
        solved, scored = cli("solve", *options), cli("compare", *options, "-p", "optimal", "--episodes", "20")
    finally:
        rg.configure(memory_limit=0)
    assert scored.code == solved.code and "by themselves" not in scored.err


def test_ppo_without_the_extra_says_what_to_install(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    run = cli("compare", "default", "--policy", "ppo")
    assert run.code == 2 and 'pip install ".[rl]"' in run.err


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)])
def test_every_help_has_an_example(cli, command):
    assert " ".join(["Example: reliagym", *command]) in " ".join(cli(*command, "--help").out.split())


def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*PROGRAM, "solve", "default"], stdout=writer, stderr=subprocess.PIPE, timeout=100)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_long_work_shows_a_bar_and_stops_on_ctrl_c(tmp_path):
    (tmp_path / "out").write_text("earlier")
    screen, terminal = os.openpty()
    with subprocess.Popen(
        [*PROGRAM, "solve", "four-modules", "--horizon", "200000", "--out", tmp_path / "out"],
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits "ignore"
    ) as process:
        try:
            shown = b""
            while b" 1%" not in shown and select.select([screen], [], [], 120)[0]:
                shown += os.read(screen, 4096)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
    shown += os.read(screen, 2**16)
    assert b"Solving" in shown and b"Traceback" not in shown
    assert os.listdir(tmp_path) == ["out"] and (tmp_path / "out").read_text() == "earlier"


@pytest.mark.parametrize(
    "arguments",
    [
        ["compare", "p.toml", "--csv", "./p.toml"],
        ["compare", "default", "-p", "p.toml", "--report", "p.toml"],
        ["compare", "default", "--csv", "p.toml", "--report", "p.toml"],
        ["solve", "p.toml", "--out", "p.toml"],
        ["train", "p.toml", "--out", "p.toml"],
    ],
)
def test_an_output_never_replaces_an_input_or_another_output(cli, tmp_path, monkeypatch, arguments):
    monkeypatch.chdir(tmp_path)
    rg.save_problem("default", "p.toml")
    run = cli(*arguments)
    assert run.code == 2 and "would overwrite" in run.err
    assert rg.load_problem("p.toml") == rg.load_problem("default")
