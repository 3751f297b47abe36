"""The manual's samples run: every `python` block, and every `reliagym` line of an `sh` block.

An `output` block quotes what the samples above it have printed.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def has_samples(page):
    return any(language in ("python", "sh") for language, _ in blocks(page))


@pytest.mark.parametrize("page", list(filter(has_samples, PAGES)), ids=lambda page: page.name)
def test_the_samples_run(page, cli, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    namespace, printed = {"__name__": "__main__"}, io.StringIO()
    for language, text in blocks(page):
        if language == "python":
            with contextlib.redirect_stdout(printed):
                exec(compile(text, page.name, "exec"), namespace)
        if language == "output":
            assert text in printed.getvalue()
        for line in text.replace("\\\n", " ").splitlines() if language == "sh" else ():
            if line.startswith("reliagym "):
                run = cli(*shlex.split(line, comments=True)[1:])
                assert run.code == 0, f"{line}\n{run.err}"
                printed.write(run.out)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_the_readmes_table_is_what_compare_prints(cli):
    [table] = [text for _, text in blocks(PAGES[0]) if text.startswith("policy")]
    names = [line.split()[0] for line in table.splitlines()[2:]]
    assert table in cli("compare", "four-modules", *(f"--policy={name}" for name in names)).out


def test_the_site_builds_with_no_warning_and_has_the_reference(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8")
    assert done.returncode == 0 and "warning" not in done.stderr.lower(), done.stderr
    assert "adversary" in (tmp_path / "reference/api.html").read_text(encoding="utf-8")
    assert "--backtest" in (tmp_path / "reference/commands.html").read_text(encoding="utf-8")


def test_the_comparison_example_runs():
    done = subprocess.run([sys.executable, ROOT / "examples/compare.py"], capture_output=True, encoding="utf-8")
    assert done.returncode == 0 and "least reliable" in done.stdout, done.stderr
