"""The package as users install it. These need the package index and some minutes: `make check-package`."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.packaging

ROOT = Path(__file__).parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = ("rl", "plot", "cluster")
# What the oldest versions must pass: every part that leans on one of them.
FOLDERS = [path.parent.name for path in ROOT.glob("reliagym/*/__init__.py")]
OLDEST_TESTS = [f"tests/{name}" for name in FOLDERS if name != "support"]
TOOLS = ("pytest", "pytest-xdist", "hypothesis", "sb3-contrib", "tensorboard")


def call(*command, cwd=None, code=0):
    variables = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    result = subprocess.run(list(map(str, command)), cwd=cwd, env=variables, capture_output=True, text=True)
    assert result.returncode == code, (result.stdout + result.stderr)[-6000:]
    return result


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The tracked files as they are now, in a repository of their own."""
    folder = tmp_path_factory.mktemp("source")
    for name in filter(None, call("git", "ls-files", "-z", cwd=ROOT).stdout.split("\0")):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    author = "-c", "user.name=test", "-c", "user.email=test@example.org"
    for arguments in (["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "Snapshot"]):
        call("git", *arguments, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    call(sys.executable, "-m", "build", "--outdir", folder, source)  # by way of the source distribution
    return next(folder.glob("*.whl"))


@pytest.fixture
def install(tmp_path):
    """Installs into a clean environment, and returns the folder of its programs."""
    home = tmp_path / "environment"
    programs = home / ("Scripts" if sys.platform == "win32" else "bin")
    call(sys.executable, "-m", "venv", home)

    def pip(*requirements):
        call(
            programs / "python",
            "-m",
            "pip",
            "install",
            "--no-compile",
            "-c",
            ROOT / "constraints.txt",
            *requirements,
        )
        call(programs / "python", "-m", "pip", "check")
        return programs

    yield pip
    shutil.rmtree(home)  # over a gigabyte with torch


@pytest.fixture
def project(tmp_path):
    """A user's folder, with packages named like ours."""
    for name in FOLDERS:
        (tmp_path / "project" / name).mkdir(parents=True)
        (tmp_path / "project" / name / "__init__.py").write_text(f"raise SystemExit('imported the wrong {name}')")
    return tmp_path / "project"


def check_core(programs, project, reference):
    for command in ([programs / "reliagym"], [programs / "python", "-m", "reliagym"]):
        table = json.loads(call(*command, "compare", "default", "--json", cwd=project).stdout)
        assert table["optimum"]["value"] == pytest.approx(reference["core"]["default"]["optimal"]["value"], abs=1e-9)
    code = "import gymnasium as g; e = g.make_vec('reliagym:SoftwareTesting-v0', 64, problem='tomcat5')"
    step = call(programs / "python", "-c", f"{code}; e.reset(); print(e.step([0] * 64)[0].shape)", cwd=project)
    assert step.stdout.strip() == "(64, 6)"


def test_the_wheel_holds_the_whole_package_and_nothing_else(source, wheel):
    names = set(zipfile.ZipFile(wheel).namelist())
    tracked = set(call("git", "ls-files", "reliagym", cwd=source).stdout.split())
    assert {name for name in names if ".dist-info/" not in name} == tracked > {"reliagym/py.typed"}
    assert any(name.endswith("/LICENSE") for name in names)


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_it_runs_without_extras_and_then_with_them(origin, source, wheel, install, project, reference):
    # After "name @", pip 23 refuses a git URL that has no host.
    url = wheel.as_uri() if origin == "wheel" else source.as_uri().replace("file://", "git+file://localhost")
    programs = install(f"reliagym @ {url}")
    check_core(programs, project, reference)
    ppo = [programs / "reliagym", "compare", "default", "--policy", "ppo", "--steps", 2000, "--json"]
    sweep = [programs / "reliagym", "sweep", "base", "--seeds", 1, "--steps", 2000, "--out", "sweep"]
    for command, extra in ((ppo, "rl"), (sweep, "rl"), ([*sweep, "--scheduler", "unused"], "cluster")):
        message = call(*command, cwd=project, code=2).stderr
        assert f"reliagym[{extra}]" in message and "Traceback" not in message

    install(f"reliagym[{','.join(EXTRAS)}] @ {url}")
    check_core(programs, project, reference)
    assert json.loads(call(*ppo, cwd=project).stdout)["policies"][0]["exact"]
    call(*sweep, cwd=project)
    assert (project / "sweep/regret-curves/1-base.png").stat().st_size > 0


def test_the_oldest_declared_versions_work(source, wheel, install, project, reference):
    declared = PROJECT["dependencies"] + [x for extra in EXTRAS for x in PROJECT["optional-dependencies"][extra]]
    oldest = [re.sub(">=", "==", x) for x in declared if not x.startswith("torch")]  # the constraints pin torch
    programs = install(f"{wheel}[{','.join(EXTRAS)}]", *oldest, *TOOLS)
    check_core(programs, project, reference)
    for name in ("tests", "examples", "benchmarks", "docs"):
        shutil.copytree(source / name, project / name)
    for name in ("pyproject.toml", "conftest.py"):
        shutil.copy(source / name, project)
    # The sample agents hold pickles made by NumPy 2, which NumPy 1 cannot read.
    sample = "test_saved.py and (test_the_stored_sample or test_another_shape_is_refused)"
    call(
        programs / "python",
        "-m",
        "pytest",
        "-q",
        "-n2",
        "--tb=short",
        "-k",
        f"not ({sample})",
        *OLDEST_TESTS,
        cwd=project,
    )
