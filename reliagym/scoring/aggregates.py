"""One figure for many runs, with the statistics that Agarwal et al. (NeurIPS 2021) recommend."""

from collections.abc import Sequence

import numpy as np

from reliagym.support.arrays import Floats

_RESAMPLES = 10_000  # enough that an interval's ends hardly depend on the seed
_BATCH = 500  # resamples in memory at a time


def interquartile_mean(scores: Floats) -> Floats:
    """Along the last axis, the mean without the lowest and the highest quarter (rounded down)."""
    n = scores.shape[-1]
    return np.sort(scores)[..., n // 4 : n - n // 4].mean(axis=-1)


def bootstrap_interval(strata: Sequence[Sequence[float]]) -> tuple[float, float] | None:
    """The 95% percentile interval of the pooled interquartile mean, resampling within each stratum.

    None if a stratum has a single score, which says nothing of its spread.
    """
    if min(map(len, strata)) < 2:
        return None
    rng = np.random.default_rng(0)
    means = [
        interquartile_mean(np.hstack([rng.choice(np.sort(scores), (_BATCH, len(scores))) for scores in strata]))
        for _ in range(_RESAMPLES // _BATCH)
    ]
    low, high = np.quantile(means, [0.025, 0.975])
    return float(low), float(high)
