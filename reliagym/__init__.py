"""Software testing as a Gymnasium environment, with an exact oracle to score policies against.

The public interface is `__all__` and the module `reliagym.plots`. Each name is imported on first use, so
that importing the package loads neither torch, matplotlib nor Numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

from reliagym.envs.registration import register as _register

if TYPE_CHECKING:
    from reliagym.advice.fitting import Fit as Fit
    from reliagym.advice.fitting import fit as fit
    from reliagym.advice.next_test import Advice as Advice
    from reliagym.advice.next_test import advise as advise
    from reliagym.agents.learned.saved import load_agent as load_agent
    from reliagym.agents.learned.saved import save_agent as save_agent
    from reliagym.agents.learned.training import train as train
    from reliagym.agents.priority import PriorityRule as PriorityRule
    from reliagym.agents.registry import make_policy as make_policy
    from reliagym.envs.sb3 import make_sb3_env as make_sb3_env
    from reliagym.experiments.sweeps.results import SweepResults as SweepResults
    from reliagym.experiments.sweeps.sweep import sweep as sweep
    from reliagym.inputs.generator import random_problem as random_problem
    from reliagym.inputs.loading import load_problem as load_problem
    from reliagym.inputs.loading import save_problem as save_problem
    from reliagym.inputs.presets import SUITE as SUITE
    from reliagym.model.policy import Chain as Chain
    from reliagym.model.policy import Lottery as Lottery
    from reliagym.model.policy import Mixture as Mixture
    from reliagym.model.policy import Policy as Policy
    from reliagym.model.policy import Rule as Rule
    from reliagym.model.problem import Problem as Problem
    from reliagym.model.profiles import Profile as Profile
    from reliagym.model.profiles import register_profile as register_profile
    from reliagym.model.state import State as State
    from reliagym.model.utilities import Utility as Utility
    from reliagym.model.utilities import register_utility as register_utility
    from reliagym.oracle.bounds.upper import Bound as Bound
    from reliagym.oracle.bounds.upper import bound as bound
    from reliagym.oracle.game import FixedSolution as FixedSolution
    from reliagym.oracle.optimum import solve as solve
    from reliagym.oracle.solution import Solution as Solution
    from reliagym.oracle.storage import load_solution as load_solution
    from reliagym.scoring.breakdown import Breakdown as Breakdown
    from reliagym.scoring.breakdown import breakdown as breakdown
    from reliagym.scoring.callback import RegretCallback as RegretCallback
    from reliagym.scoring.comparison import Comparison as Comparison
    from reliagym.scoring.comparison import compare as compare
    from reliagym.scoring.evaluation import Score as Score
    from reliagym.scoring.evaluation import evaluate as evaluate
    from reliagym.scoring.regret_info import RegretInfo as RegretInfo
    from reliagym.support.errors import InputNote as InputNote
    from reliagym.support.errors import ProblemError as ProblemError
    from reliagym.support.errors import TooLargeError as TooLargeError
    from reliagym.support.resources import configure as configure

__version__ = "0.1.0"

_HOMES = {
    "Bound": "oracle.bounds.upper",
    "Score": "scoring.evaluation",
    "Comparison": "scoring.comparison",
    "Breakdown": "scoring.breakdown",
    "Solution": "oracle.solution",
    "FixedSolution": "oracle.game",
    "Advice": "advice.next_test",
    "Fit": "advice.fitting",
    "SweepResults": "experiments.sweeps.results",
    "State": "model.state",
    "Profile": "model.profiles",
    "Utility": "model.utilities",
    "register_profile": "model.profiles",
    "register_utility": "model.utilities",
    "PriorityRule": "agents.priority",
    "Policy": "model.policy",
    "Rule": "model.policy",
    "Lottery": "model.policy",
    "Chain": "model.policy",
    "Mixture": "model.policy",
    "Problem": "model.problem",
    "load_problem": "inputs.loading",
    "save_problem": "inputs.loading",
    "random_problem": "inputs.generator",
    "SUITE": "inputs.presets",
    "ProblemError": "support.errors",
    "TooLargeError": "support.errors",
    "InputNote": "support.errors",
    "configure": "support.resources",
    "solve": "oracle.optimum",
    "load_solution": "oracle.storage",
    "bound": "oracle.bounds.upper",
    "make_policy": "agents.registry",
    "train": "agents.learned.training",
    "save_agent": "agents.learned.saved",
    "load_agent": "agents.learned.saved",
    "RegretInfo": "scoring.regret_info",
    "make_sb3_env": "envs.sb3",
    "evaluate": "scoring.evaluation",
    "compare": "scoring.comparison",
    "breakdown": "scoring.breakdown",
    "RegretCallback": "scoring.callback",
    "sweep": "experiments.sweeps.sweep",
    "fit": "advice.fitting",
    "advise": "advice.next_test",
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
