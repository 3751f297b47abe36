"""What the pictures share: their Axes, their colours, and the way to a file."""

import os
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from reliagym.model import checks
from reliagym.support.errors import require
from reliagym.support.output import StrPath, atomic

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.typing import ColorType

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442")
INK, GREY, PALE = "#222222", "#999999", "#E6E6E6"

_UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}  # the same picture, the same bytes


def library(part: str) -> ModuleType:
    return require(f"matplotlib.{part}", "plot", "Drawing a picture")


def _layout(rows: int) -> dict[str, object]:
    """The figure for a picture with this many labelled rows, 0 being a plain chart."""
    return {
        "figsize": (7.5, 1.7 + min(0.45 * rows, 2 + 0.2 * rows) if rows else 4.4),
        "layout": "constrained",
    }


def offscreen(rows: int = 0) -> "Axes":
    """An Axes that pyplot knows nothing of, so that no window opens and nothing needs closing."""
    return library("figure").Figure(**_layout(rows)).add_subplot()


def axes(ax: "Axes | None", rows: int = 0) -> "Axes":
    """The caller's Axes, or that of a new pyplot figure."""
    if ax is None:
        ax = library("pyplot").figure(**_layout(rows)).add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def ink_on(colour: "ColorType") -> str:
    """Black or white, whichever reads better on this colour."""
    red, green, blue = library("colors").to_rgb(colour)
    return "white" if 0.2126 * red**2.2 + 0.7152 * green**2.2 + 0.0722 * blue**2.2 < 0.2 else "black"


def save_figure(figure: "Figure | Axes", path: StrPath, *, dpi: float = 130) -> None:
    """Write a picture to a file: all of it or nothing.

    Args:
        figure: A matplotlib Figure, or one of its Axes.
        path: The file. Its suffix, such as .png, .svg or .pdf, chooses the format.
        dpi: Dots per inch, for formats that have dots.

    Examples:
        >>> rg.plots.save_figure(rg.plots.policy_map("default"), "map.png")
    """
    formats = library("backend_bases").FigureCanvasBase.get_supported_filetypes()
    kind = checks.choice(f"picture format of {os.fspath(path)}", Path(path).suffix[1:].lower(), formats)
    extra: dict[str, Any] = {"metadata": _UNDATED[kind]} if kind in _UNDATED else {}
    figure = figure.figure.figure  # an Axes may lie in a subfigure
    crop = None if figure.get_layout_engine() else "tight"  # or the keys beside the pictures would be cut off
    with atomic(path) as file:
        figure.savefig(file, format=kind, dpi=dpi, bbox_inches=crop, **extra)
