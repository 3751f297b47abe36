"""The pictures. Each takes `ax=None` and returns the Axes; matplotlib is imported when one is drawn."""

from reliagym.experiments.plots.canvas import save_figure
from reliagym.experiments.plots.curves import regret_curves
from reliagym.experiments.plots.maps import policy_map
from reliagym.experiments.plots.outcomes import allocation, distributions
from reliagym.experiments.plots.risk import risk_tradeoff

__all__ = ["allocation", "distributions", "policy_map", "regret_curves", "risk_tradeoff", "save_figure"]
