"""The public interface explains itself: to `help`, and to a type checker."""

import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import reliagym as rg

PUBLIC = {name: getattr(rg, name) for name in (*rg.__all__, "RegretCallback", "make_sb3_env")}
PUBLIC |= {f"plots.{name}": getattr(rg.plots, name) for name in rg.plots.__all__}
PUBLIC = {name: thing for name, thing in PUBLIC.items() if callable(thing)}

SCRIPT = """
import numpy as np
import reliagym as rg

problem = rg.load_problem("default", horizon=10)
score: rg.Score = rg.evaluate(problem, "index", method="exact", adversary="fixed")
regret: float = score.regret + rg.compare(problem)["optimal"].regret + rg.solve(problem).value
rg.plots.policy_map(problem, rg.train(problem)).set_title("Mine")
rg.train(problem).learn(100)
print(rg.advise(rg.fit("log.csv").problem()).module)


class Mine(rg.Rule):
    def act(self, state: rg.State) -> np.ndarray:
        return state.left.argmax(axis=1)


rg.evaluate(problem, Mine(problem))
rg.evaluate(problem, lambda observation: 0)
rg.evalaute(problem, "index")  # slip
rg.evaluate(problem, "index", method="exakt")  # slip
rg.compare(problem, adversary="fixd")  # slip
score.regrett  # slip
rg.plots.policy_mapp(problem)  # slip
rg.plots.policy_map(problem).set_titel("Mine")  # slip
rg.train(problem).lern(100)  # slip
"""


def arguments(thing):
    if dataclasses.is_dataclass(thing):
        names = [field.name for field in dataclasses.fields(thing)]
    elif inspect.isclass(thing):  # a result is not made by users, and lists its attributes in place of arguments
        made = "__init__" in vars(thing) and "Args:" in thing.__doc__
        names = list(inspect.signature(thing).parameters) if made else []
    else:
        names = list(inspect.signature(thing).parameters)
    return [name for name in names if not name.startswith("_")]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_explains_each_argument_and_has_an_example(name):
    text = PUBLIC[name].__doc__
    assert ">>> " in text
    assert not [each for each in arguments(PUBLIC[name]) if not re.search(rf"^ +\**{each}( \(.*\))?: ", text, re.M)]


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if inspect.isclass(thing)])
def test_every_public_method_has_a_docstring(name):
    members = {key: getattr(PUBLIC[name], key) for key in vars(PUBLIC[name]) if not key.startswith("_")}
    explained = (inspect.isroutine, inspect.isdatadescriptor)
    assert not [key for key, x in members.items() if any(test(x) for test in explained) and not inspect.getdoc(x)]


def test_a_type_checker_sees_the_slips_in_a_users_script_and_nothing_else(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", script]  # with the project's settings, so that its cache serves
    printed = subprocess.run(command, cwd=Path(rg.__file__).parents[1], capture_output=True, text=True).stdout
    slips = {k for k, line in enumerate(SCRIPT.splitlines(), 1) if line.endswith("# slip")}
    assert set(map(int, re.findall(r"script\.py:(\d+): error", printed))) == slips, printed
