import ast
import subprocess
import sys
from pathlib import Path

import reliagym as rg

PACKAGE = Path(rg.__file__).parent
HEIGHT = {"support": 0, "model": 1, "envs": 2, "oracle": 2, "agents": 3, "experiments": 4, "cli": 5}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import, which this check cannot follow"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(HEIGHT)
    for layer, height in HEIGHT.items():
        for path in (PACKAGE / layer).rglob("*.py"):
            for name in imports(path):
                if name.split(".")[0] == "reliagym" and name != "reliagym.__version__":
                    other = [*name.split("."), "the package itself"][1]
                    assert other == layer or HEIGHT.get(other, 99) < height, f"{path} imports {name}"


def test_the_public_names_are_all_there():
    promised = """
        InputNote Problem ProblemError RegretCallback RegretInfo SUITE TooLargeError advise bound breakdown
        compare configure evaluate fit load_agent load_problem load_solution make_policy make_sb3_env
        random_problem save_agent save_problem solve sweep train
    """
    assert sorted(rg._HOMES) == promised.split()
    assert all(getattr(rg, name) is not None for name in promised.split())


def test_the_public_names_load_nothing_heavy():
    script = "import sys, reliagym.cli; from reliagym import *; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not {"torch", "matplotlib", "numba", "dask", "openpyxl"} & set(loaded.split())
