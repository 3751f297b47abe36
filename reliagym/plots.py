"""Pictures of policies and their scores. They need the extra `plot`; docs/pictures.md shows each."""

from reliagym.experiments.plots import (
    allocation,
    distributions,
    policy_map,
    regret_curves,
    risk_tradeoff,
    save_figure,
)
from reliagym.experiments.report import write_report

__all__ = [
    "allocation",
    "distributions",
    "policy_map",
    "regret_curves",
    "risk_tradeoff",
    "save_figure",
    "write_report",
]
