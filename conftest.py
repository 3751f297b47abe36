import importlib
import json
import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run in parallel themselves
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "quick", max_examples=30, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def reference():
    """Values from a separate plain solver: good to 1e-9, or 1e-6 for ellipsoids and fixed profiles."""
    return json.loads((Path(__file__).parent / "tests/data/reference-values.json").read_text())


@pytest.fixture(scope="session", autouse=True)
def _own_cache_folder(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@dataclass
class Run:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    from reliagym.cli import run

    def call(*arguments):
        capsys.readouterr()
        code = run([str(each) for each in arguments])
        return Run(code, *capsys.readouterr())

    return call


@pytest.fixture(autouse=True)
def _examples_start_alike(request, doctest_namespace):
    """An example in a docstring runs in an empty folder, with the usual imports made."""
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
        names = {"rg": "reliagym", "np": "numpy", "gym": "gymnasium"}
        doctest_namespace.update({short: importlib.import_module(name) for short, name in names.items()})
