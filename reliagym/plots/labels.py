"""Users' text in a picture: as typed, never as mathematics, and in a font that has its letters."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache
from itertools import takewhile
from typing import TYPE_CHECKING, Any

from reliagym.plots.canvas import library
from reliagym.support.text import printable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_WIDEST = 30  # in Latin letters


def shorten(names: Sequence[object]) -> list[str]:
    """Labels that fit and differ. A long name loses its middle, or what it shares with names like it."""
    texts = [printable(str(name)) for name in names]
    alike = defaultdict(list)
    for text in texts:
        alike[_fit(text)].append(text)
    short: dict[str, str] = {}
    for label, group in alike.items():
        shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*group, strict=False))
        start = len(list(shared)) - _WIDEST // 3
        short |= {text: _fit(f"…{text[start:]}") if len(group) > 1 and start > 0 else label for text in group}
    counts = Counter(short[text] for text in texts)
    return [short[text] + f" #{k}" * (counts[short[text]] > 1) for k, text in enumerate(texts, 1)]


def _fit(text: str) -> str:
    from rich.cells import cell_len

    label, keep = text, _WIDEST // 2
    while cell_len(label) > _WIDEST:
        label, keep = f"{text[: keep - 1]}…{text[-keep:]}", keep - 1
    return label


def literal(*texts: str) -> dict[str, Any]:
    """The properties of a matplotlib Text that shows these as they are."""
    fonts = library("font_manager")
    usual = fonts.FontProperties()
    letters = frozenset("".join(texts)) - _letters(fonts.findfont(usual)) - {"\n"}
    return {"parse_math": False, "usetex": False, "fontfamily": [*usual.get_family(), *_fallbacks(letters)]}


@cache
def _letters(path: str) -> frozenset[str]:
    try:
        return frozenset(map(chr, library("font_manager").get_font(path).get_charmap()))
    except (OSError, RuntimeError):  # matplotlib's list of fonts outlives the files
        return frozenset()


@cache
def _fallbacks(missing: frozenset[str]) -> tuple[str, ...]:
    """Installed families that have these letters; matplotlib itself looks only in those that it is given."""
    families = []
    installed = library("font_manager").fontManager.ttflist
    for font in sorted(installed, key=lambda font: ("Sans" not in font.name, font.name)):
        if not missing:
            break
        plain = font.style == "normal" and font.weight == 400 and "Last" not in font.name  # Last Resort: boxes
        if plain and (found := missing & _letters(font.fname)):
            families.append(font.name)
            missing -= found
    return tuple(families)


def name_ticks(axis: "Axis", labels: Sequence[str], **style: Any) -> None:
    """One label at each of 0, 1, 2, …"""
    axis.set_ticks(range(len(labels)), labels, **literal(*labels), **style)
    axis.set_tick_params(length=0)


def legend(
    ax: "Axes", handles: Sequence["Artist | tuple[Artist, ...]"], labels: Sequence[str], title: str | None = None
) -> None:
    """A key to the right of the picture, where it hides nothing."""
    # The labels go in afterwards, because matplotlib drops one that starts with an underscore.
    key = ax.legend(
        handles,
        ["label"] * len(labels),
        title=title,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        borderaxespad=0,
        alignment="left",
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        ncols=1 + (len(labels) - 1) // 21,
    )
    for text, label in zip(key.get_texts(), labels, strict=True):
        text.set(text=label, **literal(label))
