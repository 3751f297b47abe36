"""Exact learning curves for any stable-baselines3 training loop. Importing this module loads torch."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from reliagym.agents.learned.saved import training_problem
from reliagym.inputs.loading import ProblemLike, load_problem
from reliagym.model import checks
from reliagym.scoring.evaluation import evaluate
from reliagym.support.errors import InputNote, ProblemError, require
from reliagym.support.output import StrPath, write_csv
from reliagym.support.seeding import seeded_globals

if TYPE_CHECKING:
    from stable_baselines3.common.callbacks import BaseCallback
else:
    BaseCallback = require("stable_baselines3.common.callbacks", "rl", "RegretCallback").BaseCallback

FIGURES = ("regret", "normalized", "certainty_equivalent")
_POINTS = 20


class RegretCallback(BaseCallback):
    """Scores the model at the start, at the first update past each multiple of `every` steps, and at the end.

    Each score is logged as eval/regret, eval/normalized and eval/certainty_equivalent, and added to `curve`;
    `score` is the latest in full. The problem is by default the environment's, and `every` a twentieth of
    the run. Other keywords go to `evaluate`. The run goes exactly as it would without the callback.
    """

    def __init__(self, problem: ProblemLike | None = None, every: int | None = None, **options: Any) -> None:
        super().__init__()
        self.problem = None if problem is None else load_problem(problem)
        self.every = None if every is None else checks.whole("every", every, 1)
        self.options = checks.table("RegretCallback", options, [], evaluate.__kwdefaults__ or {})
        self.curve: list[dict[str, Any]] = []
        self.score: Any = None

    def to_csv(self, path: StrPath) -> None:
        """The curve at full precision. A figure that sampling cannot tell is left empty."""
        rows = ({key: x for key, x in point.items() if not np.isnan(x)} for point in self.curve)
        write_csv(path, ["steps", *FIGURES], rows)

    def _on_training_start(self) -> None:
        problem = self.problem or training_problem(self.model)
        if problem is None:
            raise ProblemError("RegretCallback needs its `problem`: the environment is not reliagym's")
        self._problem, steps = problem, self.model.num_timesteps
        self._every = self.every or max(1, (self.locals["total_timesteps"] - steps) // _POINTS)
        if self.curve and self.curve[-1]["steps"] == steps:  # a run that goes on
            return
        if self.curve and self.curve[-1]["steps"] > steps:  # a new one
            self.curve = []
        self._measure()
        if not self.score.exact:
            message = f"the regret curve is estimated by simulation, against the {self.score.against}"
            warnings.warn(message, InputNote, stacklevel=2)

    def _on_rollout_start(self) -> None:
        # The policy changes only between rollouts, and here it has learned from every step counted.
        if self.model.num_timesteps // self._every > self.curve[-1]["steps"] // self._every:
            self._measure()

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        if self.model.num_timesteps > self.curve[-1]["steps"]:
            self._measure()

    def _measure(self) -> None:
        with _undisturbed(self.model):
            self.score = evaluate(self._problem, self.model, **self.options)
        figures = {name: getattr(self.score, name) if self.score.reliable else np.nan for name in FIGURES}
        self.curve.append({"steps": self.model.num_timesteps} | figures)
        if hasattr(self.model, "reliagym"):  # so that a saved agent brings its curve to a report
            self.model.reliagym["curve"] = list(self.curve)
        for name, figure in figures.items():
            self.logger.record(f"eval/{name}", figure)
        self.logger.dump(self.model.num_timesteps)


@contextmanager
def _undisturbed(model: Any) -> Iterator[None]:
    """Put back the random streams that training draws from, and the network's mode."""
    actions = model.action_space.np_random.bit_generator
    before = actions.state, model.policy.training
    try:
        with seeded_globals(0):
            yield
    finally:
        actions.state = before[0]
        model.policy.set_training_mode(before[1])
