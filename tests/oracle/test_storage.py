import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import reliagym as rg

SAMPLES = Path(__file__).parents[1] / "data/formats"


@pytest.mark.parametrize(
    "overrides", [{}, {"gamma": 1e-4}, {"cost": [2, 3], "budget": 20, "release": {"delay_cost": 0.01}}]
)
def test_a_saved_solution_answers_as_before(tmp_path, overrides):
    solution = rg.solve(rg.load_problem("default", **overrides))
    solution.save(tmp_path / "best")
    loaded = rg.load_solution(tmp_path / "best")
    assert (loaded.problem, repr(loaded)) == (solution.problem, repr(solution))
    assert np.array_equal(loaded.q_values([9, 4], 3), solution.q_values([9, 4], 3))
    assert rg.evaluate(solution.problem, tmp_path / "best").regret == 0


def test_version_1_files_open():
    adaptive = rg.load_solution(SAMPLES / "solution-v1.zip")
    assert adaptive.value == pytest.approx(0.6032712052929239, abs=1e-12)
    assert rg.evaluate("default", adaptive).regret == 0
    fixed = rg.load_solution(SAMPLES / "fixed-solution-v1.zip")
    assert fixed.value == pytest.approx(0.5838652277830473, abs=1e-8)
    assert rg.evaluate("paper-robust", fixed, adversary="fixed").value == pytest.approx(fixed.value, abs=1e-12)


def test_a_damaged_file_is_refused_or_read_rightly(tmp_path):
    whole, rng, path = (SAMPLES / "solution-v1.zip").read_bytes(), np.random.default_rng(0), tmp_path / "x"
    expected = rg.load_solution(SAMPLES / "solution-v1.zip").value
    for at in rng.integers(len(whole), size=150):
        path.write_bytes(whole[:at])
        with pytest.raises(rg.ProblemError, match="cut short or damaged"):
            rg.load_solution(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            assert rg.load_solution(path).value == expected
        except rg.ProblemError as error:
            assert str(path) in str(error)


def test_a_newer_version_says_so(tmp_path):
    with zipfile.ZipFile(tmp_path / "new.zip", "w") as archive:
        archive.writestr("solution.json", json.dumps({"format": "reliagym solution", "version": 2}))
    with pytest.raises(rg.ProblemError, match="newer reliagym"):
        rg.load_solution(tmp_path / "new.zip")
