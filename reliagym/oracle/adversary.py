"""The worst profile for a policy when it must be fixed before testing: min over p of E U(R(x, p))."""

from typing import NamedTuple

import numpy as np

from reliagym.model.profiles import Interval
from reliagym.model.utilities import Linear
from reliagym.oracle.exact.outcome import Outcome
from reliagym.support.arrays import Floats
from reliagym.support.errors import ProblemError

_STARTS = 16


class Worst(NamedTuple):
    p: Floats
    scaled_value: float  # under p
    floor: float  # proven: no profile of the set gives less. Equal to `worth` where p is proven worst


def mean_reliabilities(outcome: Outcome) -> Floats:
    return np.sum([outcome.scale.probabilities(chances) @ r for chances, r in outcome.rows()], axis=0)


def scaled_values_under(outcome: Outcome, profiles: Floats) -> Floats:
    """The worth of the outcome under each row of `profiles`."""
    scale = outcome.scale
    batches = np.array_split(profiles, -(-len(profiles) // 64))
    parts = [np.concatenate([scale.mean(c, scale.scaled_value(ps @ r.T)) for ps in batches]) for c, r in outcome.rows()]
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


def _descend(outcome: Outcome) -> Floats:
    """Local minima, from several starts: by concavity, the worst profile for the gradient is no better."""
    profile, utility, scale = outcome.problem.profile, outcome.problem.utility, outcome.scale
    chances, r = (np.concatenate(part) for part in zip(*outcome.rows(), strict=True))
    mean = mean_reliabilities(outcome)
    heavy = np.argsort(-profile.box[1], kind="stable")[:_STARTS]
    points = profile.worst(np.vstack([mean, np.arange(len(mean)) != heavy[:, None]]))
    for p in points:
        for _ in range(200):
            delivered = r @ p
            if scale.logarithmic:
                tilt = chances - scale.scaled_value(delivered)
                weights = np.exp(tilt - tilt.max())
            else:
                weights = chances * utility.slope(delivered)
            previous, p[:] = p.copy(), profile.worst(weights @ r)
            if np.abs(p - previous).max() < 1e-9:
                break
    return points
