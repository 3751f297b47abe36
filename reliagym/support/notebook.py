"""Results as HTML for a notebook, in which users' text stays text."""

import html
from collections.abc import Iterable, Sequence

from reliagym.support.text import printable


def escaped(text: str) -> str:
    return html.escape(printable(text))


def table_html(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> str:
    """As `table_text` aligns it: text to the left, and then numbers to the right."""

    def line(tag: str, cells: Sequence[str]) -> str:
        sides = ["left"] * text_columns + ["right"] * (len(cells) - text_columns)
        pairs = zip(sides, map(escaped, cells), strict=True)
        return "<tr>" + "".join(f'<{tag} style="text-align: {side}">{cell}</{tag}>' for side, cell in pairs) + "</tr>"

    body = "".join(line("td", cells) for cells in rows)
    return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"


def without_mathematics(markup: str) -> str:
    """Stop MathJax from reading the dollar signs in a user's names as a formula."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{markup}</div>'
