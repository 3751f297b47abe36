"""Finding out whether users' code is a function of the observation alone.

No test can prove that, so there are two. The code plays some episodes and is then asked the same
questions in other orders; and the random generators that it can reach must not move, which catches
randomness too rare to show in the answers.
"""

import functools
import inspect
import pickle
import random
import types
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from reliagym.envs.episodes import Episodes
from reliagym.model.policy import Policy
from reliagym.model.state import State
from reliagym.support.arrays import Ints
from reliagym.support.seeding import global_states

_STEPS = 600
_KEPT = 2**24  # counts of defects, over all the states recorded
_DEPTH = 4
_BREADTH = 200


@dataclass
class Record:
    """What a policy was asked while it played, and what it answered."""

    states: list[State]
    answers: list[Ints]

    def repeats(self, policy: Policy) -> bool:
        rng = np.random.default_rng(1)
        order = rng.permutation(len(self.states))
        # Never stop early: whole replays leave code that counts its calls at the start of an episode.
        same = [np.array_equal(policy.step(self.states[k], None, rng)[0], self.answers[k]) for k in order]
        return all(same)

    def together(self) -> tuple[State, Ints]:
        fields = zip(*(vars(state).values() for state in self.states), strict=True)
        return State(*map(np.concatenate, fields)), np.concatenate(self.answers)


def probe(policy: Policy, code: Any) -> Record | None:
    """None if the policy is random or has a memory."""
    problem, rng = policy.problem, np.random.default_rng(0)
    generators = list(_generators(code, _DEPTH, set()))
    before, count = _fingerprint(generators), max(1, _STEPS // problem.horizon)
    record, remembers = Record([], []), False
    for n in [1] * count if policy.alone else [min(count, 16)]:
        episodes, memory = Episodes(problem, n), None
        episodes.restart(rng)
        while not episodes.done.all():
            actions, memory = policy.step(state := episodes.state[np.arange(n)], memory, rng)
            if len(record.states) * state.left.size < _KEPT:
                record.states.append(state)
                record.answers.append(actions)
            remembers |= memory is not None
            episodes.advance(actions, rng.random(episodes.draws))
    return record if _fingerprint(generators) == before and not remembers and record.repeats(policy) else None


def _fingerprint(generators: list[Any]) -> bytes:
    states = [each.get_state().numpy() if type(each).__module__ == "torch._C" else each for each in generators]
    return pickle.dumps([global_states(), states])


def _generators(thing: Any, depth: int, seen: set[int]) -> Iterator[Any]:
    """The random generators among an object's attributes, or a function's closure, defaults and globals."""
    if isinstance(thing, types.ModuleType | type | str | float | int | random.SystemRandom) or id(thing) in seen:
        return
    seen.add(id(thing))
    kind = type(thing)
    if isinstance(thing, np.random.Generator | np.random.RandomState | random.Random) or (
        (kind.__module__, kind.__name__) == ("torch._C", "Generator")
    ):
        yield thing
    elif depth:
        for part in _parts(thing)[:_BREADTH]:
            yield from _generators(part, depth - 1, seen)


def _parts(thing: Any) -> list[Any]:
    if isinstance(thing, types.FunctionType):
        try:
            reached = inspect.getclosurevars(thing)
        except ValueError:  # a closure variable that has no value yet
            return []
        defaults = [*(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values()]
        return [*reached.nonlocals.values(), *reached.globals.values(), *defaults]
    if isinstance(thing, types.MethodType | types.BuiltinMethodType):
        return [thing.__self__, getattr(thing, "__func__", None)]
    if isinstance(thing, functools.partial):
        return [thing.func, *thing.args, *thing.keywords.values()]
    if isinstance(thing, list | tuple | dict):
        return list(thing.values() if isinstance(thing, dict) else thing)
    return list(getattr(thing, "__dict__", {}).values())
