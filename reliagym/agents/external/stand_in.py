"""What takes the place of our environment, under a user's wrappers, while an agent is scored.

It either plays real episodes and records them, or shows chosen states and listens for the action that arrives.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from reliagym.agents.external.batches import Bare, Rows, Seen
from reliagym.agents.external.layers import Layer
from reliagym.model.problem import Problem
from reliagym.model.state import State
from reliagym.support.arrays import Bools, Floats, Ints


class Recorded(NamedTuple):
    """n whole episodes."""

    defects: Ints  # (n, modules) the truth at the start
    rate: Floats  # (n, modules)
    actions: Ints  # (n, horizon), −1 after the end
    left: Ints  # (n, horizon) the defects left in the module just tested


class Recording:
    """The first episode of each row."""

    def __init__(self, problem: Problem, n: int) -> None:
        modules, periods = (n, len(problem.modules)), (n, problem.horizon)
        self.played = Recorded(np.zeros(modules, int), np.zeros(modules), np.full(periods, -1), np.zeros(periods, int))
        self.steps, self.over = np.zeros(n, int), np.zeros(n, bool)

    def begin(self, rows: Ints, defects: Ints, rate: Floats) -> None:
        going = ~self.over[rows]
        rows = rows[going]
        self.played.defects[rows], self.played.rate[rows] = defects[going], rate[going]
        self.played.actions[rows], self.steps[rows] = -1, 0

    def add(self, rows: Ints, actions: Ints, left: Ints, ended: Bools) -> None:
        going = np.flatnonzero(~self.over[rows])
        rows, actions = rows[going], actions[going]
        self.played.actions[rows, self.steps[rows]] = actions
        self.played.left[rows, self.steps[rows]] = left[going, np.minimum(actions, left.shape[1] - 1)]
        self.steps[rows] += 1
        self.over[rows] = ended[going]


@dataclass
class Showing:
    """States to show. Row k of the environment shows the state `order[k]`."""

    state: State
    seen: Seen
    order: Ints
    heard: list[tuple[Rows, Any]] = field(default_factory=list)  # the actions that arrived, by row


@dataclass
class Script:
    """What all the stand-ins of one environment are to do."""

    task: Recording | Showing | None = None


class _StandIn:
    """Mixed into the environment's class, beneath any subclass of the user's."""

    _real: Any  # a twin of the user's environment. It draws from a generator of its own, which no wrapper sees
    _script: Script
    _bare: Bare
    _rows: Ints  # of the whole environment
    _pick: Any  # the same, as an index that drops the axis of a single environment

    @property
    def state(self) -> State:
        task = self._script.task
        return task.state[task.order[self._rows]] if isinstance(task, Showing) else self._real.state

    def action_masks(self) -> Bools:
        task = self._script.task
        return (
            task.seen.masks[task.order[self._pick]].copy() if isinstance(task, Showing) else self._real.action_masks()
        )

    def __getattr__(self, name: str) -> Any:
        # The twin is not in the state that is shown, so what reads its insides must fail and be simulated.
        if isinstance(self._script.task, Showing):
            raise AttributeError(name)
        return getattr(self._real, name)

    def reset(self, *, seed: object = None, options: dict | None = None) -> tuple[Floats, dict[str, Any]]:
        task = self._script.task
        if isinstance(task, Showing):
            return self._shown(task)
        # A start that the user's wrappers choose is not the problem's.
        result = self._real.reset(options={key: x for key, x in (options or {}).items() if key == "reset_mask"})
        if task is not None:
            which = (options or {}).get("reset_mask", slice(None))
            task.begin(self._rows[which], *(array[which] for array in self._truth()))
        return result

    def step(self, action: Any) -> tuple[Any, ...]:
        task = self._script.task
        if isinstance(task, Showing):
            task.heard.append((self._pick, action))
            (observation, info), n = self._shown(task), len(self._rows)
            if isinstance(self._pick, int):
                return observation, 0.0, False, False, info
            return observation, np.zeros(n), np.zeros(n, bool), np.zeros(n, bool), info
        result = self._real.step(action)
        ended, info, left = np.atleast_1d(result[2]), result[4], self._truth()[0]
        if "final_info" in info:  # those rows have already begun again
            left = np.where(ended[:, None], info["final_info"]["defects"], left)
        if task is not None:
            task.add(self._rows, np.atleast_1d(np.asarray(action, int)), left, ended)
        return result

    def restart_ended(self) -> Floats:
        return self._real.restart_ended()

    def _truth(self) -> list[NDArray[Any]]:
        return [padded(array, self._bare.problem) for array in self._real._truth()]

    def _shown(self, task: Showing) -> tuple[Floats, dict[str, Any]]:
        chosen = task.order[self._pick]
        info: dict[str, int | NDArray[Any]] = {"found": 0 * chosen}
        if not self._bare.problem.hidden:
            info["defects"] = task.state.left[chosen].copy()
        if not isinstance(self._pick, int):
            info |= {f"_{key}": np.ones(len(chosen), bool) for key in info}
        return task.seen.observations[chosen].copy(), info


def padded(rows: NDArray[Any], problem: Problem) -> NDArray[Any]:
    """With a column for each of the problem's modules, of which a family's environment may play only the first."""
    spare = len(problem.modules) - rows.shape[1]
    return np.pad(rows, ((0, 0), (0, spare))) if spare else rows


def stand_in(env: Layer, bare: Bare, script: Script, first_row: int) -> tuple[type, dict[str, Any]]:
    """The class and the attributes that make a stand-in of this very object, to which users' closures may refer."""
    problem = bare.unpadded or bare.problem
    twin, own = env._twin(problem), type(env)
    ours = next(kind for kind in own.__mro__ if kind.__module__.startswith("reliagym."))
    kind = type(own.__name__, (_StandIn, ours), {})
    rows = np.arange(first_row, first_row + getattr(twin, "num_envs", 1))
    kept = {name: x for name, x in vars(env).items() if not (name.startswith("_") and name in vars(twin))}
    kept |= {"problem": problem, "_real": twin, "_script": script, "_bare": bare}
    kept |= {"_rows": rows, "_pick": rows if hasattr(twin, "num_envs") else first_row}
    return kind if own is ours else type(own.__name__, (own, kind), {}), kept
