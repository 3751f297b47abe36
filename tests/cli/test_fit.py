import pytest

from reliagym import fit, load_problem


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "log.csv"
    rows = "".join(f"{t},a,{x}\n{t},[b]flat,5\n" for t, x in enumerate([0, 124, 61, 35, 14]))
    path.write_text(f"week,module,found\n{rows}")
    return path


def test_json_has_figures_or_nulls(cli, log):
    run = cli("fit", log, "--first", 2, "--json")
    good, flat = run.json["modules"]
    assert (good["name"], good["found"], good["initial_defects"], good["remaining"]) == ("a", 234, 249, 15)
    assert good["remaining_interval"][0] < 15 < good["remaining_interval"][1]
    assert flat["remaining"] is None and "not falling" in flat["reason"]


def test_the_table_says_what_is_not_identifiable_and_what_fits_badly(cli, log):
    run = cli("fit", log)
    assert run.code == 0 and "[b]flat" in run.out and "not identifiable" in run.out
    assert "warning: the model fits 'a' badly" in run.err


@pytest.mark.parametrize("suffix", ["toml", "json", "yaml"])
def test_out_writes_priors_and_notes_its_defaults(cli, log, suffix):
    out = log.with_name(f"p.{suffix}")
    run = cli("fit", log, "--first", 2, "--out", out)
    problem = load_problem(out)
    assert problem.hidden and problem.horizon == 8
    assert "same share" in run.err and "8 more tests" in run.err


def test_ahead_backtest_and_plot(cli, log):
    picture = log.with_name("fan.svg")
    document = cli("fit", log, "--ahead", 7, "--backtest", "--plot", picture, "--json").json
    expected = fit(log).forecast(7)
    assert [module["forecast"] for module in document["modules"]] == [
        {"periods": 7, "found": each.found, "interval": [*each.interval]} for each in expected
    ]
    assert [(trial["name"], trial["fitted"], trial["found"]) for trial in document["backtest"]][:2] == [
        ("a", 2, 110),
        ("a", 3, 49),
    ]
    assert "[b]flat" in picture.read_text()
    assert "recent rate" in cli("fit", log, "--backtest").out and "recent rate" not in cli("fit", log).out


def test_the_options_for_reading_reach_the_reader(cli, tmp_path):
    (path := tmp_path / "odd.csv").write_text("Teil,Summe\na,9\na,13\na,15\n")
    run = cli("fit", path, "--module-column", "Teil", "--found-column", "Summe", "--cumulative", "--json")
    assert [(module["name"], module["found"]) for module in run.json["modules"]] == [("a", 15)]
    assert all(run.err.count(note) == 1 for note in run.json["notes"])


def test_out_takes_a_trigger(cli, log):
    assert cli("fit", log, "--trigger", 0.001, "--out", out := log.with_name("p.json")).code == 0
    assert load_problem(out).triggers.tolist() == [0.001, 0.001]


def test_bad_options_exit_with_2_and_write_nothing(cli, log):
    before, out = log.read_text(), log.with_name("p.toml")
    for options in (
        ["--out", log],
        ["--horizon", 5],
        ["--first", 0],
        ["--out", out, "--horizon", 0],
        ["--trigger", 0.1],
        ["--ahead", 0],
        ["--plot", log],
        ["--plot", out],
    ):
        run = cli("fit", log, *options)
        assert (run.code, run.out) == (2, "") and "error:" in run.err
    assert log.read_text() == before and not out.exists()
