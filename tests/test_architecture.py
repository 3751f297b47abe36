import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import reliagym as rg

PACKAGE = Path(rg.__file__).parent
LAYERS = ["support", "model", "inputs", "envs oracle", "agents", "scoring", "plots", "advice", "experiments", "cli"]
HEIGHT = {folder: height for height, layer in enumerate(LAYERS) for folder in layer.split()}


def import_graph(package):
    """For each module, those of the package that it imports anywhere: also inside functions, and for types."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in package.rglob("*.py")
    }
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names} & paths.keys()
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import, which this check cannot follow"
                imported = {f"{node.module}.{alias.name}" for alias in node.names} - {"reliagym.__version__"}
                graph[name] |= {each if each in paths else node.module for each in imported} & paths.keys()
    return graph


GRAPH = import_graph(PACKAGE)


def test_imports_point_one_way():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(HEIGHT)
    for name, imported in GRAPH.items():
        if (folder := [*name.split("."), None][1]) in HEIGHT:
            for other in imported:
                into = [*other.split("."), "the package itself"][1]
                assert into == folder or HEIGHT.get(into, len(LAYERS)) < HEIGHT[folder], f"{name} imports {other}"


def test_no_files_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(GRAPH)


def test_a_circle_through_a_function_is_seen(tmp_path):
    (tmp_path / "a.py").write_text(f"from {tmp_path.name} import b")
    (tmp_path / "b.py").write_text(f"def f():\n    from {tmp_path.name}.a import g")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(import_graph(tmp_path)).prepare()


@pytest.mark.parametrize(("folder", "may_import"), [("oracle.compiled", ()), ("inputs.tables", ("model",))])
def test_inner_folders_keep_to_their_job(folder, may_import):
    allowed = tuple(f"reliagym.{each}" for each in (folder, "support", *may_import))
    imported = {other for name in GRAPH if name.startswith(f"reliagym.{folder}") for other in GRAPH[name]}
    assert imported and all(other.startswith(allowed) for other in imported), imported


def test_no_folder_bears_a_public_name():
    """Importing the folder would replace the function."""
    assert not set(HEIGHT) & set(rg.__all__)


def test_the_public_names_load_nothing_heavy():
    script = "import sys, reliagym.cli; from reliagym import *; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not {"torch", "matplotlib", "numba", "dask", "openpyxl"} & set(loaded.split())
