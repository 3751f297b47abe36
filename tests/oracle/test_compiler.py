"""The compiler's cache may be stale, damaged or unwritable, and the compiler may be off."""

import importlib.util
import sys
from pathlib import Path
from unittest import mock

import numba
import pytest
from numba.core import caching

import reliagym as rg
from reliagym.oracle.exact import grid
from reliagym.support import compiler


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Makes a kernel as a new process would, and says whether its code came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "double.py").write_text("def double(x):\n    return 2 * x\n")

    def cached(jit=compiler.jit):
        spec = importlib.util.spec_from_file_location("double", tmp_path / "double.py")
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        monkeypatch.setitem(sys.modules, "double", module)
        kernel = jit(module.double)
        assert kernel(21) == 42
        return bool(kernel.stats.cache_hits)

    return cached


def test_a_damaged_entry_is_compiled_again(fresh, tmp_path):
    assert not fresh() and fresh()
    (entry,) = tmp_path.glob("cache/*/*")
    whole = entry.read_bytes()
    for damaged in (b"", whole[:-9], whole[:900] + bytes([whole[900] ^ 1]) + whole[901:]):
        entry.write_bytes(damaged)
        assert not fresh()
    assert fresh()


def test_an_entry_for_another_processor_is_not_used(fresh):
    fresh()
    with mock.patch.object(numba.core.codegen.CPUCodegen, "magic_tuple", return_value=("another", "processor", "")):
        assert not fresh()
    assert fresh()


def test_a_cache_that_cannot_be_written_is_done_without(fresh):
    with mock.patch.object(Path, "write_bytes", side_effect=OSError("File too large")):
        assert not fresh() and not fresh()
    with mock.patch.object(caching.CacheImpl, "_locator_classes", []):
        assert not fresh()


def test_compiling_is_announced_and_loading_is_not(fresh, capsys):
    for expected in (True, False):
        compiler._announce.cache_clear()
        fresh(compiler.announced_jit)
        assert ("Compiling" in capsys.readouterr().err) == expected


def test_the_key_covers_sources_at_any_remove(tmp_path):
    (package := tmp_path / "reliagym").mkdir()
    (package / "a.py").write_text("from reliagym import (\n    b,\n)\n")
    (package / "b.py").write_text("def f():\n    from reliagym.c import WIDTH\n")
    digests = set()
    for width in (4, 8):
        (package / "c.py").write_text(f"WIDTH = {width}\n")
        digests.add(compiler.source_digest(package / "a.py", tmp_path))
    assert len(digests) == 2


def test_the_vector_width_follows_what_numba_compiles_for(monkeypatch):
    monkeypatch.setattr(numba.config, "CPU_FEATURES", "")  # as under NUMBA_CPU_NAME=generic
    assert "avx512" not in compiler.processor_features()


@pytest.mark.parametrize("gamma", [1, 0.001])
def test_with_the_compiler_off_numpy_does_the_work(monkeypatch, gamma):
    problem = rg.load_problem("default", gamma=gamma)
    expected = rg.solve(problem).value
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    monkeypatch.setattr(grid, "COMPILE_ABOVE", 0)
    assert not grid.Grid(problem).compiled and rg.solve(problem).value == expected
    assert compiler.jit(lambda x: 2 * x)(21) == 42
