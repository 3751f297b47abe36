"""What one module's reliability is worth to the whole: the payoff of its stopping problem.

Under a known profile it is worth its usage share. Under a set of profiles the share depends on how the other
modules end, so the payoff is a concave curve.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from reliagym.model.problem import Problem
from reliagym.model.profiles import Ellipsoid, Interval, Profile, Scenarios
from reliagym.oracle.bounds.levels import survey
from reliagym.oracle.bounds.relaxation import relax
from reliagym.oracle.bounds.stopping import Payoff
from reliagym.support.arrays import Floats, Ints

_LEAST_SHARE = 1e-3  # of its upper share, that a module is always worth, so that none in use is ignored
_NEUTRAL = 1e-6  # a risk aversion below this is the noise of a numerical derivative
_LEVEL_SPREAD = 0.3  # over √modules: about how far the level moves from one episode to another
_KNOTS = 15  # of a fitted curve, besides 0 and 1
_FIT_CELLS = 10**6  # module reliabilities that a fit puts to the profile set
_PROBES = 256  # of a set whose worst profile is dear
_PROBE_SPREAD = 0.15  # about how far a module's final reliability varies
_FEW_CUTS = 5  # shares of an ellipsoid that can be 0; with so few, many states share the work of each face


@dataclass(frozen=True)
class Curves:
    """A payoff that is linear between knots. It is used as a `Payoff` is."""

    knots: Floats  # reliabilities, from 0 to 1
    values: Floats  # (modules, knots)
    aversion: float

    @property
    def steep(self) -> Floats:
        """Each curve's first slope, which is its highest."""
        return self.values[:, 1] / self.knots[1]

    def __call__(self, modules: Ints | int, r: Floats) -> Floats:
        """The payoff, with the modules along the first axis of r."""
        k = np.minimum(np.searchsorted(self.knots, r, side="right"), len(self.knots) - 1)
        rows, low, high = np.asarray(modules)[..., None], self.knots[k - 1], self.knots[k]
        below, above = self.values[rows, k - 1], self.values[rows, k]
        return below + (above - below) * (r - low) / (high - low)


AnyPayoff = Payoff | Curves


def relaxed_payoff(problem: Problem) -> Payoff:
    """The payoff in the relaxation behind the bound, with the utility's risk aversion where testing ends."""
    profile, relaxed = problem.profile, relax(problem)[1]
    aversion = problem.utility.aversion(float(relaxed.profile @ relaxed.reliabilities))
    lower, upper = profile.box
    shares = np.maximum(relaxed.profile, _LEAST_SHARE * upper)
    payoff = Payoff(shares, shares, aversion=aversion if aversion > _NEUTRAL else 0.0)
    if profile.known or not isinstance(profile, Interval):
        return payoff
    # The worst profile gives the modules below some level their upper share, and the rest their lower.
    gentle, blur = np.maximum(lower, _LEAST_SHARE * upper), _LEVEL_SPREAD / math.sqrt(len(upper))
    return replace(payoff, steep=upper, gentle=gentle, level=survey(problem)[0, 0], blur=blur)


def quick_profile(problem: Problem) -> Profile:
    """The profile set, or a sample of its worst profiles where finding one in every period would be slow.

    That is so for an ellipsoid that the simplex cuts in many places: each share that is held at 0 is a step of its own.
    """
    profile, m = problem.profile, len(problem.modules)
    if not isinstance(profile, Ellipsoid) or np.count_nonzero(profile.box[0] == 0) <= _FEW_CUTS:
        return profile
    noise = np.random.default_rng(0).normal(0, _PROBE_SPREAD, (_PROBES, m))
    probes = np.vstack([relax(problem)[1].reliabilities + noise, 1 - np.eye(m)[:_PROBES]])
    corners = profile.worst(probes.clip(0, 1))
    return Scenarios(tuple(map(tuple, corners / corners.sum(axis=1, keepdims=True))))


def fitted_payoff(profile: Profile, ends: Floats, aversion: float) -> Curves | None:
    """The mean delivered reliability as one module's varies, while the others end as they did in `ends`.

    `ends` has the axes (episode, module). There is no fit where the modules are too many.
    """
    m = ends.shape[1]
    knots = np.unique([0.0, 1.0, *np.quantile(ends, np.linspace(0, 1, _KNOTS)).round(12)])
    ends = ends[: _FIT_CELLS // (m * m * len(knots))]
    if not len(ends):
        return None
    varied = np.where(np.eye(m, dtype=bool)[:, None, None], knots[:, None, None], ends)
    values = profile.reliability(varied.reshape(-1, m)).reshape(m, len(knots), -1).mean(axis=2)
    return Curves(knots, values - values[:, :1] + _LEAST_SHARE * profile.box[1][:, None] * knots, aversion)
