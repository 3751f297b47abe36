"""The pictures. Each takes `ax=None` and returns the Axes; matplotlib is imported when one is drawn."""

from reliagym.experiments.plots.canvas import save_figure
from reliagym.experiments.plots.curves import regret_curves

__all__ = ["regret_curves", "save_figure"]
