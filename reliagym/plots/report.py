"""A comparison as one page that needs no other file: the table, the pictures that apply, and the problem."""

import base64
import html
import io
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import resources
from typing import TYPE_CHECKING, Any

from reliagym import __version__
from reliagym.inputs.loading import load_problem
from reliagym.model.priors import Prior
from reliagym.model.problem import Problem
from reliagym.model.profiles import Ellipsoid, Scenarios
from reliagym.model.utilities import Exponential
from reliagym.oracle.exact.grid import Grid, fits
from reliagym.plots.canvas import library, offscreen
from reliagym.plots.curves import regret_curves
from reliagym.plots.maps import policy_map, why_no_map
from reliagym.plots.outcomes import allocation, allocation_rows, distributions, policy_names
from reliagym.plots.risk import GAMMAS, risk_tradeoff
from reliagym.scoring.comparison import Comparison
from reliagym.support.output import StrPath, check_writable, write_text
from reliagym.support.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MAPS = 4
_FEW_MODULES = 12  # with more, a map of two of them says little, and risk averages out
_FEW_GAMMAS = (0.003, 0.02, 0.1, 1.0)
_QUICK_WORK = 2e9  # multiply-adds that one picture may spend on solving

_COLUMNS = (
    "Value is the expected utility. CE, the certainty equivalent, is the sure reliability worth as much. "
    "Regret is the CE lost against the {0}. Normalized is 0 for random testing and 1 for the {0}. "
    "Mean and sd are those of the delivered reliability."
)
_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Testing policies compared</title>
<style>
{style}</style>
</head>
<body>
<h1>Testing policies compared</h1>
{scores}
<h2>The problem</h2>
{problem}
<h2>Pictures</h2>
{pictures}
<footer>Made by reliagym {version}.</footer>
</body>
</html>
"""


def write_report(comparison: Comparison, path: StrPath, *, curves: Mapping[str, Any] | None = None) -> None:
    """Write the result of `compare` as one self-contained HTML page.

    `curves` are regret curves as `regret_curves` takes them; by default, those that the agents carry.
    """
    policy_names(comparison)
    check_writable(path)
    page = _PAGE.format(
        style=resources.files(__package__).joinpath("report.css").read_text("utf-8"),
        scores=_scores(comparison),
        problem=_problem(comparison.problem),
        pictures="\n".join(_figure(*picture) for picture in _pictures(comparison, curves)),
        version=__version__,
    )
    write_text(path, page)


def _text(text: str) -> str:
    return html.escape(printable(text))


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head = "".join(f'<th scope="col">{_text(cell)}</th>' for cell in header)
    body = "".join(
        f'<tr><th scope="row">{_text(name)}</th>{"".join(f"<td>{_text(cell)}</td>" for cell in cells)}</tr>\n'
        for name, *cells in rows
    )
    return f'<div class="scroll"><table>\n<thead><tr>{head}</tr></thead>\n<tbody>\n{body}</tbody></table></div>'


def _fixed(comparison: Comparison) -> bool:
    return comparison.to_dict()["adversary"] == "fixed"


def _scores(comparison: Comparison) -> str:
    best = comparison.optimum
    title, against = (
        ("The exact optimum", "optimum") if best.kind == "exact" else ("An upper bound on the optimum", "bound")
    )
    notes = list(comparison.notes)
    if _fixed(comparison):
        notes.insert(0, "Each policy is scored under its worst profile fixed before testing begins.")
    return "\n".join(
        [
            f"<p>{title} has the value {best.value:.10f} and the certainty equivalent "
            f"<strong>{best.certainty_equivalent:.10f}</strong>.</p>",
            _table(comparison.header(), comparison.rows()),
            f'<p class="aside">{_COLUMNS.format(against)}</p>',
            *(f"<p>{_text(note)}</p>" for note in notes),
        ]
    )


def _problem(problem: Problem) -> str:
    def amount(x: Any) -> str:
        return f"{x.mean:.4g} (sd {x.sd:.3g})" if isinstance(x, Prior) else f"{x:,.7g}"

    profile, utility = problem.profile, problem.utility
    facts = {"horizon": f"{problem.horizon:,} periods", "profile": profile.kind, "utility": utility.kind}
    if isinstance(profile, Ellipsoid):
        facts["profile"] += f" of radius {profile.radius:g}; the usage ranges below enclose it"
    if isinstance(utility, Exponential):
        facts["utility"] += f", γ = {utility.gamma:g}"
    if problem.budget is not None:
        facts["budget"] = f"{problem.budget:,}"
    if problem.release:
        facts["release"] = f"at any time; each period used costs {problem.delay_cost:g}"
    columns = {
        "module": list(problem.names),
        "defects": [amount(module.defects) for module in problem.modules],
        "detection": [amount(module.detection) for module in problem.modules],
    }
    if isinstance(profile, Scenarios) and len(profile.p) <= 6:
        columns |= {f"usage {k}": [f"{share:.4g}" for share in p] for k, p in enumerate(profile.p, 1)}
    else:
        spans = zip(*profile.box, strict=True)
        columns["usage"] = [f"{low:.4g}" + f" to {high:.4g}" * bool(high > low) for low, high in spans]
    if (problem.fixes < 1).any():
        columns["fix"] = [amount(module.fix) for module in problem.modules]
    if (problem.costs != 1).any():
        columns["cost"] = [f"{module.cost:,}" for module in problem.modules]
    pairs = "".join(f"<dt>{key}</dt><dd>{_text(fact)}</dd>" for key, fact in facts.items())
    return f"<dl>{pairs}</dl>\n{_table(list(columns), zip(*columns.values(), strict=True))}"


def _pictures(comparison: Comparison, curves: Mapping[str, Any] | None) -> Iterator[tuple["Axes", str]]:
    """Each with its caption."""
    problem = comparison.problem
    yield (
        distributions(comparison, offscreen(len(comparison))),
        "How likely each delivered reliability is, each row to its own height. Further right is better.",
    )
    yield (
        allocation(comparison, offscreen(allocation_rows(comparison))),
        "How each policy spends its tests, on average.",
    )
    for name in _mapped(comparison):
        ax = policy_map(problem, comparison.policies[name], label=name, ax=offscreen())
        caption = f"The action that “{name}” takes in each state, halfway through testing."
        if any(marks.get_gid() == "mistakes" for marks in ax.collections):
            caption += " A cross marks a state where another action is better; its size shows the CE lost."
            caption += " Crosses are judged against the adaptive adversary." * _fixed(comparison)
        yield ax, caption
    if curves is None:
        curves = {name: curve for name, policy in comparison.policies.items() if (curve := _curve(policy))}
    if curves:
        yield regret_curves(curves, offscreen()), "Each agent's regret as it trained."
    # A delay cost is in units of the utility, so under another utility it would be another cost.
    if 1 < len(problem.modules) <= _FEW_MODULES and not problem.release:
        caption = "A policy made for each of several exponential utilities: the smaller γ, the more cautious."
        yield _tradeoff(problem), caption


def _tradeoff(problem: Problem) -> "Axes":
    """As many points, and as exact, as take some seconds."""
    if _quick(load_problem(problem, gamma=min(GAMMAS)), solves=len(GAMMAS)):
        return risk_tradeoff(problem, GAMMAS, ax=offscreen())
    if _quick(load_problem(problem, gamma=min(_FEW_GAMMAS)), solves=len(_FEW_GAMMAS)):
        return risk_tradeoff(problem, _FEW_GAMMAS, ax=offscreen())
    return risk_tradeoff(problem, _FEW_GAMMAS, policy="index", method="simulation", ax=offscreen())


def _quick(problem: Problem, solves: int = 1) -> bool:
    return fits(problem) and solves * Grid(problem).work <= _QUICK_WORK


def _mapped(comparison: Comparison) -> list[str]:
    """The best policy and the user's own; failing those, the runner-up if its mistakes are quick to find."""
    problem, policies = comparison.problem, comparison.policies
    names = [name for name in policies if not why_no_map(problem, policies[name])]
    names.sort(key=lambda name: comparison[name].regret)
    own = [name for name in names[1:] if hasattr(policies[name], "model")]
    if not own and _quick(problem):
        own = [name for name in names[1:] if comparison[name].regret > 0][:1]
    return (names[:1] + own)[:_MOST_MAPS] if len(problem.modules) <= _FEW_MODULES else []


def _curve(policy: Any) -> Any:
    return getattr(getattr(policy, "model", None), "reliagym", {}).get("curve")


def _figure(ax: "Axes", caption: str) -> str:
    """As SVG whose text stays text, so that the browser's fonts serve where this machine's would not."""
    content, figure = io.BytesIO(), ax.get_figure()
    settings = {"svg.fonttype": "none", "svg.hashsalt": "reliagym"}  # the salt makes the bytes repeatable
    with library("style").context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(content, format="svg", metadata={"Date": None})  # type: ignore[union-attr]
    source = f"data:image/svg+xml;base64,{base64.b64encode(content.getvalue()).decode()}"
    image = f'<img alt="{_text(ax.get_title("left"))}" src="{source}">'
    return f"<figure>{image}\n<figcaption>{_text(caption)}</figcaption></figure>"
