import csv
import sys

import pytest

from reliagym.experiments.paper import reproduce
from reliagym.experiments.paper.claims import choice, conclusion, number


@pytest.fixture(scope="module")
def claims():
    return {claim.what: claim for _, claim in reproduce().claims}


@pytest.mark.parametrize(
    ("what", "exact", "digits", "verdict"),
    [  # from a separate plain solver
        ("J_T(11, 19)", 0.015483868532, 12, "agrees"),
        ("J_T(12, 19)", 0.013955333522, 12, "agrees"),
        ("J_T(13, 19)", 0.010633424594, 12, "agrees"),
        ("reliability of optimal", 0.6205422661, 10, "differs"),
        ("reliability of min-defects", 0.5879852892, 10, "differs"),
        ("optimal reliability if p1 = 0.5 is known", 0.6034219638, 10, "differs"),
        ("reliability of the robust policy at p1 = 0.5", 0.5871052714, 10, "differs"),
        ("its gap, %", 2.704, 3, "differs"),
        ("Table 2: mean at γ = 1", 0.549912, 6, "within noise"),
        ("Table 2: variance at γ = 1", 0.009944, 6, "agrees"),
        ("Table 2: mean at γ = 0.1", 0.549912, 6, "within noise"),
        ("Table 2: mean at γ = 0.01", 0.423517, 6, "differs"),
        ("Table 2: variance at γ = 0.01", 0.003504, 6, "differs"),
        ("Table 2: mean at γ = 0.001", 0.326375, 6, "differs"),
        ("Table 2: variance at γ = 0.001", 0.006884, 6, "differs"),
    ],
)
def test_the_numbers_are_the_exact_ones(claims, what, exact, digits, verdict):
    assert (round(claims[what].computed, digits), claims[what].verdict) == (exact, verdict)


def test_table_1(claims):
    gaps = [round(claim.computed, 4) for what, claim in claims.items() if what.startswith("Table 1")]
    assert gaps == [0.0865, 0, 0.0710, 0.3050, 0.7006, 1.3147, 2.1153, 3.1938]


def test_the_switch_needs_the_profile_reversed(claims):
    chosen = [claim.computed for what, claim in claims.items() if what.startswith("best test")]
    assert chosen == ["module 2", "module 2", "module 1", "module 2"]


def test_the_only_conclusion_that_fails_is_that_the_recursion_solves_equation_2(claims):
    assert ["equation (2)" in what for what, claim in claims.items() if claim.verdict == "fails"] == [True]


def test_a_verdict_follows_from_the_printed_digits():
    assert [number("", text, 0.01396).verdict for text in ("0.014", "0.0140", "0.01400")] == [
        "agrees",
        "agrees",
        "differs",
    ]
    assert [number("", "0.55", 0.58, error).verdict for error in (0.01, 0.008)] == ["within noise", "differs"]
    assert (choice("", "a", "b").verdict, conclusion("", False).verdict) == ("differs", "fails")


def test_the_command_writes_the_table_and_the_figures(cli, tmp_path):
    document = cli("paper", "--out", tmp_path / "new", "--json").json
    assert sorted(document["files"]) == sorted(map(str, (tmp_path / "new").iterdir()))
    assert all((tmp_path / f"new/figure-{k}.png").read_bytes().startswith(b"\x89PNG") for k in (1, 2, 3, 4))
    with (tmp_path / "new/table.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = [(row["what"], row["printed"], row["verdict"]) for row in csv.DictReader(file)]
    assert rows == [(claim["what"], claim["printed"], claim["verdict"]) for claim in document["claims"]]


def test_only_the_figures_need_matplotlib(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "0.620542" in cli("paper").out
    run = cli("paper", "--out", tmp_path / "new")
    assert run.code == 2 and "reliagym[plot]" in run.err and not list(tmp_path.iterdir())


def test_a_folder_that_is_a_file_is_refused(cli, tmp_path):
    (tmp_path / "file").touch()
    run = cli("paper", "--out", tmp_path / "file")
    assert (run.code, run.out) == (2, "") and "cannot write" in run.err
