"""The worst profile for a policy when it must be fixed before testing: min over p of E U(R(x, p))."""

from typing import NamedTuple

import numpy as np

from reliagym.model.profiles import Interval, Point
from reliagym.model.utilities import Linear
from reliagym.oracle.exact.outcome import Outcome
from reliagym.support.arrays import Floats, log, log_sum_exp
from reliagym.support.errors import ProblemError

_STARTS = 16  # of the local search, besides the one from the mean
_MOST_STEPS = 200  # from each; it mostly ends within twenty
_SETTLED = 1e-9  # a step in the shares that is too small to move a value's ninth digit
_PAIRS = 2**18  # of a profile and a final state, worked on at a time


class Worst(NamedTuple):
    p: Floats
    scaled_value: float  # under p
    floor: float  # proven: no profile of the set gives less. Equal to `scaled_value` where p is proven worst


def point_at(p: Floats) -> Point:
    """The set of one profile that was computed, and so may have rounded to just outside [0, 1]."""
    return Point(tuple(np.clip(p, 0.0, 1.0)))


def mean_reliabilities(outcome: Outcome) -> Floats:
    return np.sum([outcome.scale.probabilities(chances) @ r for chances, r in outcome.rows()], axis=0)


def scaled_values_under(outcome: Outcome, profiles: Floats) -> Floats:
    """The scaled value of the outcome under each row of `profiles`."""
    scale = outcome.scale
    parts = [
        np.concatenate([scale.mean(chances, scale.scaled_value(ps @ r.T)) for ps in _batches(profiles, len(r))])
        for chances, r in outcome.rows()
    ]
    scaled_values = scale.mean(np.full(len(parts), scale.surely), np.transpose(parts))
    return scale.pay(scaled_values, outcome.problem.delay_cost * outcome.periods)


def worst_fixed(outcome: Outcome) -> Worst:
    """E U is concave in p, so its minimum is at an extreme point of the set."""
    profile, utility = outcome.problem.profile, outcome.problem.utility
    linear = isinstance(utility, Linear)
    if not (linear or profile.known or utility.concave):
        raise ProblemError("adversary='fixed' is not supported with a utility that is not concave")
    corners = profile.worst(mean_reliabilities(outcome))[None] if linear or profile.known else profile.corners()
    candidates = _descend(outcome) if corners is None else corners
    scaled_values = scaled_values_under(outcome, candidates)
    floor = least = float(scaled_values.min())
    if corners is None:  # an adversary that sees the final state, or that has the whole box, does no less harm
        floor, box = outcome.summary()[0], Interval(*map(tuple, profile.box)).corners()
        floor = min(least, floor if box is None else max(floor, float(scaled_values_under(outcome, box).min())))
    return Worst(candidates[scaled_values.argmin()], least, floor)


def _batches(profiles: Floats, states: int) -> list[Floats]:
    return np.array_split(profiles, min(len(profiles), len(profiles) * states // _PAIRS + 1))


def _descend(outcome: Outcome) -> Floats:
    """Local minima, from several starts: by concavity, the worst profile for the gradient is no better."""
    profile, mean = outcome.problem.profile, mean_reliabilities(outcome)
    heavy = np.argsort(-profile.box[1], kind="stable")[:_STARTS]
    points = np.array(profile.worst(np.vstack([mean, np.arange(len(mean)) != heavy[:, None]])))
    moving = np.arange(len(points))
    for _ in range(_MOST_STEPS):
        previous = points[moving]
        points[moving] = profile.worst(_gradients(outcome, previous))
        if not len(moving := moving[np.abs(points[moving] - previous).max(axis=1) >= _SETTLED]):
            break
    return points


def _gradients(outcome: Outcome, profiles: Floats) -> Floats:
    """Of E U at each profile, up to a positive factor. The outcome is read a part at a time."""
    utility, scale = outcome.problem.utility, outcome.scale

    def gradient(chances: Floats, r: Floats, ps: Floats) -> Floats:
        if not scale.logarithmic:
            return (chances * utility.slope(ps @ r.T)) @ r
        tilt = chances - scale.scaled_value(ps @ r.T)
        top = tilt.max(axis=1, keepdims=True)
        return top + log(np.exp(tilt - top) @ r)

    parts = np.array([np.vstack([gradient(c, r, ps) for ps in _batches(profiles, len(r))]) for c, r in outcome.rows()])
    if not scale.logarithmic:
        return parts.sum(axis=0)
    logs = log_sum_exp(parts, axis=0)
    return np.exp(logs - np.nan_to_num(logs.max(axis=1, keepdims=True)))
