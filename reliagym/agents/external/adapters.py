"""Users' functions and models as policies."""

import inspect
import operator
from contextlib import suppress
from typing import Any

import numpy as np

from reliagym.agents.external import probing
from reliagym.model.policy import Lottery, Policy, Rule
from reliagym.model.problem import Problem
from reliagym.model.state import State, observation_size, observe
from reliagym.support.arrays import Floats, Ints
from reliagym.support.errors import ProblemError, show
from reliagym.support.seeding import seeded_globals

_WRONG_SHAPE = (IndexError, TypeError, ValueError, AssertionError, RuntimeError)


class Outsider(Policy):
    """Calls the user's code as an environment loop would. It can only be simulated."""

    def __init__(self, problem: Problem, model: Any, deterministic: bool) -> None:
        super().__init__(problem)
        self.model, self.deterministic = model, deterministic
        self.batched = is_sb3(model)  # other code may take only one observation, or keep one episode's state
        self.slow, self.alone = not self.batched, not self.batched
        self._takes_one: bool | None = None
        self._call = getattr(model, "predict", None)
        self._keywords = _keywords(self._call) if self._call else set()
        self._normalizer = getattr(model, "get_vec_normalize_env", lambda: None)()
        _check_spaces(model, problem)

    def observations(self, state: State) -> Floats:
        observations = observe(self.problem, state)
        return observations if self._normalizer is None else self._normalizer.normalize_obs(observations)

    def step(self, state: State, memory: Any, rng: Any = None) -> tuple[Ints, Any]:
        observations = self.observations(state)
        if self._call is None:
            return self._checked([self.model(each) for each in observations]), None
        if self.batched:
            actions, memory = self._predict_on(observations, state, slice(None), memory)
            return self._checked(actions), memory
        answers = [self._predict_one(observations, state, row, memory) for row in range(len(state))]
        return self._checked([answer[0] for answer in answers]), answers[-1][1]

    def _predict_one(self, observations: Floats, state: State, row: int, memory: Any) -> tuple[Any, Any]:
        """A home-made `predict` may take only single observations, or only batches."""
        if self._takes_one is not False:
            try:
                answer = self._predict_on(observations[row], state, row, memory)
                self._takes_one = self._takes_one or np.size(answer[0]) == 1
                if self._takes_one:
                    return answer
            except _WRONG_SHAPE:
                if self._takes_one:
                    raise
                self._takes_one = False
        rows = slice(row, row + 1)
        return self._predict_on(observations[rows], state, rows, memory)

    def try_batches(self, record: probing.Record) -> None:
        """Ask in batches from now on, if that gives the answers that were given one by one."""
        if self._call is not None and not self.batched:
            state, actions = record.together()
            with suppress(*_WRONG_SHAPE):
                answer = self._predict_on(self.observations(state), state, slice(None), None)[0]
                self.batched = isinstance(answer, np.ndarray) and np.array_equal(answer, actions)

    def _predict_on(self, observation: Floats, state: State, rows: Any, memory: Any) -> tuple[Any, Any]:
        offered = {"state": memory, "deterministic": self.deterministic}
        offered["episode_start"] = np.atleast_1d(state.period[rows] == 0)
        offered["action_masks"] = self.problem.allowed(state.budget[rows])
        answer = self.model.predict(observation, **{k: v for k, v in offered.items() if k in self._keywords})
        return answer if isinstance(answer, tuple) else (answer, None)

    def _checked(self, answers: Any) -> Ints:
        actions = answers if isinstance(answers, np.ndarray) else np.array([_integer(x) for x in answers])
        count = self.problem.n_actions
        wrong = (actions < 0) | (actions >= count) | (actions.dtype.kind not in "iu")
        if wrong.any():
            raise ProblemError(
                f"the policy returned {show(answers[int(wrong.argmax())])}, "
                f"but an action is an integer from 0 to {count - 1}"
            )
        return actions.astype(np.int64)


class _Steady(Rule):
    """An outsider whose action has proved to depend on the observation alone."""

    def __init__(self, outsider: Outsider, record: probing.Record) -> None:
        super().__init__(outsider.problem)
        self.outsider, self.model, self.slow = outsider, outsider.model, not outsider.batched
        self.record = record

    def act(self, state: State) -> Ints:
        return self.outsider.step(state, None)[0]


class _Sampling(Lottery):
    """A stable-baselines3 model by its action probabilities; for DQN, those of its ε-greedy rule."""

    def __init__(self, outsider: Outsider) -> None:
        super().__init__(outsider.problem)
        self.model, self._greedy = outsider.model, Outsider(outsider.problem, outsider.model, True)

    def probabilities(self, state: State) -> Floats:
        import torch

        network, count = getattr(self.model, "policy", self.model), self.problem.n_actions
        if not hasattr(network, "get_distribution"):
            exploring = getattr(self.model, "exploration_rate", 0.0)
            return (1 - exploring) * np.eye(count)[self._greedy.step(state, None)[0]] + exploring / count
        masked = "action_masks" in _keywords(network.get_distribution)
        masks = {"action_masks": self.problem.allowed(state.budget)} if masked else {}
        network.set_training_mode(False)
        with torch.no_grad():
            law = network.get_distribution(network.obs_to_tensor(self._greedy.observations(state))[0], **masks)
            return law.distribution.logits.double().softmax(dim=1).cpu().numpy()


def adapt(problem: Problem, model: Any, deterministic: bool = True) -> Policy:
    """The shape of policy that this function or model turns out to have."""
    outsider = Outsider(problem, model, deterministic or is_sb3(model))
    with seeded_globals(0):
        if (record := probing.probe(outsider, model)) is None:
            return Outsider(problem, model, deterministic)
        outsider.try_batches(record)
    return _Sampling(outsider) if is_sb3(model) and not deterministic else _Steady(outsider, record)


def second_thoughts(policy: Policy) -> Policy | None:
    """After a policy was tabulated: the policy to simulate instead, if it has since changed its answers."""
    if not isinstance(policy, _Steady):
        return None
    with seeded_globals(0):
        return None if policy.record.repeats(policy.outsider) else policy.outsider


def is_sb3(model: Any) -> bool:
    return any(kind.__module__.startswith("stable_baselines3.") for kind in type(model).__mro__)


def _keywords(function: Any) -> set[str]:
    parameters = inspect.signature(function).parameters
    open_ended = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return set(list(parameters)[1:]) | ({"state", "episode_start", "deterministic"} if open_ended else set())


def _integer(answer: Any) -> int:
    """The action that an answer means, or −1."""
    try:
        return min(max(operator.index(answer.item() if hasattr(answer, "item") else answer), -1), 2**62)
    except (TypeError, ValueError, RuntimeError):
        return -1


def _check_spaces(model: Any, problem: Problem) -> None:
    needed = (observation_size(problem),), problem.n_actions
    shape = getattr(getattr(model, "observation_space", None), "shape", needed[0])
    count = getattr(getattr(model, "action_space", None), "n", needed[1])
    if (shape, count) != needed:
        raise ProblemError(
            f"the policy was made for a problem of another shape: it takes observations of shape {shape} and has "
            f"{count} actions, but this problem has {needed[0]} and {needed[1]}"
        )
