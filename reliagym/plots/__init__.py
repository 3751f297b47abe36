"""Pictures of policies and their scores. They need the extra `plot`, which is imported when one is drawn."""

from reliagym.plots.canvas import save_figure
from reliagym.plots.curves import regret_curves
from reliagym.plots.maps import policy_map
from reliagym.plots.outcomes import allocation, distributions
from reliagym.plots.report import write_report
from reliagym.plots.risk import risk_tradeoff

__all__ = ["allocation", "distributions", "policy_map", "regret_curves", "risk_tradeoff", "save_figure", "write_report"]
