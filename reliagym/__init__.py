"""Software testing as a Gymnasium environment, with an exact oracle to score policies against.

The public interface is `__all__` and the module `reliagym.plots`. Each name is imported on first use, so
that importing the package loads neither torch, matplotlib nor Numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

from reliagym.envs.registration import register as _register

if TYPE_CHECKING:
    from reliagym.agents.registry import make_policy as make_policy
    from reliagym.agents.saved import load_agent as load_agent
    from reliagym.agents.saved import save_agent as save_agent
    from reliagym.agents.training import train as train
    from reliagym.agents.wrappers import RegretInfo as RegretInfo
    from reliagym.envs.sb3 import make_sb3_env as make_sb3_env
    from reliagym.experiments.advice import advise as advise
    from reliagym.experiments.callback import RegretCallback as RegretCallback
    from reliagym.experiments.comparison import compare as compare
    from reliagym.experiments.fitting import fit as fit
    from reliagym.experiments.regret import breakdown as breakdown
    from reliagym.experiments.scoring import evaluate as evaluate
    from reliagym.experiments.sweep import sweep as sweep
    from reliagym.model.files.problems import save_problem as save_problem
    from reliagym.model.generator import random_problem as random_problem
    from reliagym.model.loading import load_problem as load_problem
    from reliagym.model.presets import SUITE as SUITE
    from reliagym.model.problem import Problem as Problem
    from reliagym.oracle.bounds import bound as bound
    from reliagym.oracle.optimum import solve as solve
    from reliagym.oracle.storage import load_solution as load_solution
    from reliagym.support.errors import InputNote as InputNote
    from reliagym.support.errors import ProblemError as ProblemError
    from reliagym.support.errors import TooLargeError as TooLargeError
    from reliagym.support.resources import configure as configure

__version__ = "0.1.0"

_HOMES = {
    "Problem": "model.problem",
    "load_problem": "model.loading",
    "save_problem": "model.files.problems",
    "random_problem": "model.generator",
    "SUITE": "model.presets",
    "ProblemError": "support.errors",
    "TooLargeError": "support.errors",
    "InputNote": "support.errors",
    "configure": "support.resources",
    "solve": "oracle.optimum",
    "load_solution": "oracle.storage",
    "bound": "oracle.bounds",
    "make_policy": "agents.registry",
    "train": "agents.training",
    "save_agent": "agents.saved",
    "load_agent": "agents.saved",
    "RegretInfo": "agents.wrappers",
    "make_sb3_env": "envs.sb3",
    "evaluate": "experiments.scoring",
    "compare": "experiments.comparison",
    "breakdown": "experiments.regret",
    "RegretCallback": "experiments.callback",
    "sweep": "experiments.sweep",
    "fit": "experiments.fitting",
    "advise": "experiments.advice",
}
# These need the extra `rl`, so `from reliagym import *` leaves them out.
_NEED_RL = ("RegretCallback", "make_sb3_env")
__all__ = [name for name in _HOMES if name not in _NEED_RL]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("reliagym.plots")
    if name not in _HOMES:
        raise AttributeError(f"module 'reliagym' has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(f"reliagym.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_register()
