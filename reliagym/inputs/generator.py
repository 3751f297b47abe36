"""Seeded random problems."""

from typing import Any

import numpy as np

from reliagym.model import checks, limits
from reliagym.model.problem import Problem


def random_problem(
    modules: int,
    seed: int = 0,
    *,
    horizon: int | None = None,
    defects: tuple[int, int] = (5, 40),
    detection: tuple[float, float] = (0.03, 0.3),
    uncertainty: float = 0.0,
    utility: Any = "linear",
) -> Problem:
    """A problem with counts and rates uniform in the given ranges, and 5 periods a module by default.

    Usage shares are Dirichlet(2). With an `uncertainty` of 0.3, each is known only to within ±30%.
    """
    m = checks.whole("modules", modules, 1, limits.MODULES)
    spread = checks.number("uncertainty", uncertainty, 0, 1)
    fewest, most = sorted(checks.whole("defects", x) for x in checks.items("defects", defects, 2, "end"))
    rates = sorted(checks.number("detection", x, 0, 1) for x in checks.items("detection", detection, 2, "end"))
    # NumPy promises to keep RandomState's streams, so a seed names one problem for good.
    rng = np.random.RandomState(checks.whole("seed", seed, 0, 2**32 - 1))
    counts = rng.randint(fewest, most + 1, m)
    thetas = np.clip(rng.uniform(rates[0], rates[1], m).round(4), rates[0], rates[1])
    usage = np.ceil(1000 * rng.gamma(2.0, size=m))
    p = usage / usage.sum()
    interval = {"kind": "interval", "lower": p * (1 - spread), "upper": np.minimum(p * (1 + spread), 1)}
    return Problem(
        5 * m if horizon is None else horizon,
        [{"defects": x, "detection": theta} for x, theta in zip(counts, thetas, strict=True)],
        interval if spread else p,
        utility,
    )
