"""From a sample to a score: as quiet as its luck allows, with an honest error, or marked as unreliable.

The luck along each path is a control variate. Under a steep utility the score is decided by bad outcomes that a
plain sample seldom holds, so the policy also plays under two tilted laws: one that suits a tester who adapts
well, and one that suits a tester who does not look. The three samples check each other.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reliagym.agents.rollout import Played
from reliagym.model.profiles import Point, Profile
from reliagym.model.utilities import Linear
from reliagym.oracle.adversary import scaled_values_under, worst_fixed
from reliagym.oracle.bounds import penalties
from reliagym.oracle.bounds.estimates import Mean, Returns, mean_of, one_defect, returns_of
from reliagym.oracle.bounds.estimates import gap_errors as gap_errors
from reliagym.oracle.bounds.stopping import Payoff
from reliagym.oracle.bounds.tables import Penalty
from reliagym.oracle.caching import one_computation
from reliagym.oracle.exact.outcome import ListedOutcome
from reliagym.oracle.exact.scale import LossScale
from reliagym.scoring.controls import FEWEST_EPISODES, quieted
from reliagym.scoring.simulation import Sample
from reliagym.support.arrays import TINY, Floats
from reliagym.support.progress import progress

RARE_OUTCOMES = (
    "Under this utility the score is decided by outcomes too rare for the sample, so the certainty equivalent, "
    "the value and their errors are unreliable. The mean and variance are not affected."
)

_STEEP = 0.75  # aversion × the widest that reliability can scatter; below it, losses are nearly normal
_SKEWED = 25  # Cochran's rule: a normal error needs this many episodes for each unit of squared skewness
_REFUTED = 3.0  # standard errors by which one sample must find more loss than another to overrule it
_ROUNDING = 1e-10  # a luck below this may be only rounding, whose mean is not 0
_LARGEST_EXPONENT = 30.0  # of a control that is a product, past which single episodes would swamp it


@dataclass(frozen=True)
class Estimate(Mean):
    """A simulated score, before it is set beside the optimum."""

    mean: float  # of the delivered reliability, like the next
    variance: float
    reliable: bool
    notes: tuple[str, ...]
    profile: Profile  # the set, or the one profile that a fixed adversary picks


class _Candidate(NamedTuple):
    mean: Mean
    reliable: bool


@one_computation()
def estimate(sample: Sample, adversary: str = "adaptive") -> Estimate:
    """The sample's score. It may play the policy again."""
    with progress("Taking out the luck", 1):
        return _Estimator(sample, adversary == "adaptive" or sample.problem.profile.known).estimate()


class _Estimator:
    """Whatever is fitted to one half of the episodes is used on the other half, so that it brings no bias."""

    def __init__(self, sample: Sample, adaptive: bool) -> None:
        self.sample, self.played, self.problem, self.adaptive = sample, sample.played, sample.problem, adaptive
        self.n, self.layout, self.profile = len(sample.reliabilities), sample.played.layout, sample.problem.profile
        self.halves = slice(0, (self.n + 1) // 2), slice(self.n // 2, self.n)
        self.second = np.arange(self.n) >= self.halves[0].stop  # an odd sample's middle episode is in both halves
        start = self.layout.start
        self.controlled = self.n >= FEWEST_EPISODES and not self.problem.ended(start.period[0], start.budget[0])
        self.regret_of_choice, self._one_defect = 0.0, one_defect(self.problem, sample.tests_by_module > 0)
        self.shares = self._mean_shares() if adaptive else self._fixed_shares()
        self.delivered = self._deliver(self.played)
        self.aversion, self.top = penalties.osculating(self.problem.utility, self._typical())
        self.steep = self.aversion * np.linalg.norm(self.problem.profile.box[1]) / 2 > _STEEP

    def estimate(self) -> Estimate:
        plain = self._plain()
        candidates = [plain, *self._tilted()] if self.steep and self.controlled else [plain]
        standing = [one for one in candidates if not any(_refutes(other.mean, one.mean) for other in candidates)]
        best, reliable = min(standing, key=lambda one: (not one.reliable, one.mean.certainty_equivalent_stderr))
        reliable &= self.adaptive or plain.reliable  # else the adversary chose without seeing what counts
        # The profile from the other half is too kind and that from the same half too harsh, so the error spans both.
        best = best.allowing_for(self.regret_of_choice / 2)
        mean = float(self._quiet(self.delivered, self._one_defect / self.n)[0].mean())
        moments = mean, float(self.delivered.var())
        notes = () if reliable else (RARE_OUTCOMES,)
        return Estimate(*vars(best).values(), *moments, reliable, notes, self.profile)

    def _typical(self) -> float:
        """A reliability at which to fit the utility: the same for every policy where that is possible."""
        return penalties.usual_reliability(self.layout) if self.controlled else float(self.delivered.mean())

    def _mean_shares(self) -> Floats:
        """(2, modules): for each half, what a module's reliability is worth."""
        if self.profile.known:
            return np.tile(self.profile.nominal, (2, 1))
        return np.array(
            [self.profile.worst(self.sample.reliabilities[half]).mean(axis=0) for half in self.halves[::-1]]
        )

    def _fixed_shares(self) -> Floats:
        """(2, modules): for each half, the profile that is worst for the other."""
        halves = [self._steadied(half) for half in self.halves]
        shares = np.array([worst_fixed(half).p for half in halves[::-1]])
        kind, harsh = (
            halves[0].scale.certainty_equivalent(scaled_values_under(halves[k], shares[[k, 1 - k]])) for k in (0, 1)
        )
        self.regret_of_choice = max(float(kind[0] - kind[1] + harsh[0] - harsh[1]) / 2, 0.0)
        self.profile = Point(tuple(shares.mean(axis=0)))
        return shares

    def _steadied(self, half: slice) -> ListedOutcome:
        """These episodes, with each module's reliability moved by the mean luck that it had in them."""
        r = self.sample.reliabilities[half]
        if self.controlled:
            luck = self._luck[-1, half]
            spread = luck - luck.mean(axis=0)
            slopes = (spread * r).sum(axis=0) / np.maximum((spread**2).sum(axis=0), TINY)
            r = r - np.clip(slopes, 0, 1) * luck.mean(axis=0)
        return ListedOutcome(self.problem, self.sample.tests_by_module, self.sample.periods, r)

    def _deliver(self, played: Played) -> Floats:
        r = played.reliabilities
        if self.adaptive:
            return self.problem.profile.reliability(r)
        return np.where(self.second[: len(r)], r @ self.shares[1], r @ self.shares[0])

    def _habits(self, half: int, payoff: Payoff) -> Penalty:
        return penalties.of_habits(self.layout, self.played.tests[self.halves[1 - half]], payoff)

    def _by_halves(self, each: list[list[Penalty]]) -> Floats:
        rows = self.halves[0], slice(self.halves[0].stop, self.n)
        return np.concatenate([self.played.luck(*pair) for pair in zip(each, rows, strict=True)], axis=1)

    @cached_property
    def _luck(self) -> Floats:
        """(3, episodes, modules): as good testers value it at two prices, and in reliability as this policy would."""
        layout, ones = self.layout, np.ones(len(self.layout.sizes))
        good = [penalties.usual_for(layout, 0.0, self.adaptive, self.played.informed, steps) for steps in (0, 2)]
        return self._by_halves([[*good, self._habits(half, Payoff(ones, ones))] for half in (0, 1)])

    @cached_property
    def _tilts(self) -> list[list[Penalty]]:
        """For each half: the penalty of a good tester and, under a steep utility, that of this policy's habits."""
        aversion = penalties.bearable(self.problem, self.aversion)
        usual = penalties.usual_for(self.layout, aversion, self.adaptive, self.played.informed)
        payoffs = (Payoff(shares, shares, aversion=aversion) for shares in self.shares)
        return [[usual, self._habits(half, payoff)] if self.steep else [usual] for half, payoff in enumerate(payoffs)]

    @cached_property
    def _controls(self) -> Floats:
        *good, habits = self._luck
        columns = [*np.sum(good, axis=2), np.where(self.second, habits @ self.shares[1], habits @ self.shares[0])]
        if self.aversion:  # exp(−aversion · luck) has mean 1, and follows the utility's curve
            exponents = -self._tilts[0][0].aversion * self._by_halves(self._tilts).sum(axis=2)
            columns += [
                np.expm1(each) * max(1 / self.aversion, self._one_defect)
                for each in exponents
                if each.max() < _LARGEST_EXPONENT
            ]
        return np.column_stack(columns)

    def _quiet(self, terms: Floats, unseen: float) -> tuple[Floats, float, float]:
        """The terms less their luck, the error that their scatter does not show, and `Quieted.missed`.

        `unseen` is the effect of one more episode that is unlike the rest. The error is never above the plain one,
        unless that is below `unseen`.
        """
        plain, missed = _error(terms), 0.0
        if self.controlled and plain and self._one_defect:
            quiet, missed = quieted(terms, self._controls, max(self._one_defect, _ROUNDING))
            extra = math.hypot(unseen, _for_skewness(quiet))
            if math.hypot(_error(quiet), extra) < plain and terms.min() <= quiet.mean() <= terms.max():
                return quiet, extra, missed
        return terms, math.sqrt(max(unseen - plain, 0.0)) * math.sqrt(unseen + plain), missed

    def _plain(self) -> _Candidate:
        problem, utility = self.problem, self.problem.utility
        returns = returns_of(problem, self.delivered, self.played.delays)
        jump = self._one_defect / mean_of(problem, returns).units[1] if utility.concave else self._largest_rise()
        terms, unseen, missed = self._quiet(returns.terms, jump / self.n)
        mean = mean_of(problem, returns._replace(terms=terms), unseen)
        if self.steep:
            losses = self._losses(returns)
            return _Candidate(mean, _well_spread(losses) and missed <= _error(losses) and not self._room_below(losses))
        mild = isinstance(utility, Linear) or utility.concave
        return _Candidate(mean, mild or _SKEWED * _skewness(returns.terms) ** 2 <= max(self.n, 4 * _SKEWED))

    def _largest_rise(self) -> float:
        """Of the utility over one defect, near the sample; anywhere, if the sample shows it as flat."""
        utility, step, low, high = self.problem.utility, self._one_defect, self.delivered.min(), self.delivered.max()
        r = np.linspace(*((low - step, high) if utility(low) < utility(high) else (0, 1)), 4097)
        return float((utility(np.clip(r + step, 0, 1)) - utility(np.clip(r, 0, 1))).max())

    def _losses(self, returns: Returns) -> Floats:
        return (0.0 if isinstance(self.sample.scale, LossScale) else self.top) - returns.terms

    def _room_below(self, losses: Floats) -> bool:
        """Whether the worst outcome drawn is common, and yet there can be a rare one far below it."""
        lowest = self.delivered.min()
        depth = self.aversion * (lowest - self.problem.least_reliability(self.profile))
        common = losses[self.aversion * (self.delivered - lowest) <= 0.01].sum() > losses.sum() / 10
        return bool(common and depth > math.log(self.n) and self._one_defect and not self.played.delays.any())

    def _tilted(self) -> Iterator[_Candidate]:
        """The second law is mainly a check, and where it suits it leaves little noise, so it gets fewer episodes."""
        if self.sample.replay is None:
            return
        for tilt, count in zip(self._tilts[0], (self.n, self.n // 2), strict=True):
            played = self.sample.replay(count, tilt)
            log_weights = tilt.aversion * played.luck([tilt])[0].sum(axis=1)
            # A tilt would only add noise to the delay, so that comes from the plain sample.
            returns = returns_of(self.problem, self._deliver(played), self.played.delays[:count], log_weights, self.top)
            mean = mean_of(self.problem, returns, _for_skewness(returns.terms)).allowing_for(self._one_defect / count)
            yield _Candidate(mean, _well_spread(self._losses(returns)))


def _refutes(one: Mean, other: Mean) -> bool:
    """A sample that misses rare losses scores too high, so the lower of two that disagree is the nearer."""
    gap = other.certainty_equivalent - one.certainty_equivalent
    return gap > _REFUTED * math.hypot(one.certainty_equivalent_stderr, other.certainty_equivalent_stderr)


def _well_spread(losses: Floats) -> bool:
    """Whether enough episodes share the expected loss: the effective sample size is 100, and one in 50."""
    n, shares = len(losses), losses / max(np.abs(losses).max(), TINY)
    return bool(shares.sum() ** 2 >= max(min(100, n / 2), n / 50) * (shares @ shares))


def _error(terms: Floats) -> float:
    size = max(float(np.abs(terms).max()), TINY)  # so that squares do not underflow
    return size * float((terms / size).std(ddof=1)) / math.sqrt(len(terms)) if len(terms) > 1 else 0.0


def _skewness(terms: Floats) -> float:
    spread = _error(terms) * math.sqrt(len(terms))
    return float((((terms - terms.mean()) / spread) ** 3).mean()) if spread else 0.0


def _for_skewness(terms: Floats) -> float:
    """The further error that keeps ±2 errors at 95% for skewed terms, by the Edgeworth series of Student's t."""
    return 2 * abs(_skewness(terms)) / math.sqrt(len(terms)) * _error(terms)


def trustworthy(sample: Sample, profile: Profile) -> bool:
    estimator = _Estimator(sample, True)
    return estimator._plain().reliable
