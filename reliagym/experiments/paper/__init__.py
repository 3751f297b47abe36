"""The paper's examples, tables and figures, recomputed."""

from collections import Counter
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from reliagym.experiments.paper.claims import Claim
from reliagym.experiments.paper.studies import STUDIES
from reliagym.plots.canvas import library, offscreen, save_figure
from reliagym.support.output import StrPath, make_folder, write_csv

HEADER = ("section", "what", "printed", "computed", "verdict")


@dataclass(frozen=True)
class Reproduction:
    claims: list[tuple[str, Claim]]  # each with its section
    files: list[Path]

    def rows(self) -> list[list[str]]:
        return [[section, c.what, c.printed, _cell(c.computed), c.verdict] for section, c in self.claims]

    def verdicts(self) -> dict[str, int]:
        return dict(Counter(claim.verdict for _, claim in self.claims).most_common())

    def to_dict(self) -> dict[str, Any]:
        claims = [{"section": section, **asdict(claim)} for section, claim in self.claims]
        return {"claims": claims, "verdicts": self.verdicts(), "files": [str(path) for path in self.files]}


def _cell(computed: float | str) -> str:
    return computed if isinstance(computed, str) else f"{round(computed, 12) + 0.0:.6g}"


def reproduce(out: StrPath | None = None) -> Reproduction:
    """Run every study. Given a folder, write the figures and `table.csv` there."""
    if out is not None:
        library("figure")
        out = make_folder(out)
    findings = {section: study() for section, study in STUDIES.items()}
    result = Reproduction([(section, c) for section, (claims, _) in findings.items() for c in claims], [])
    if out is not None:
        result.files.append(Path(out, "table.csv"))
        write_csv(result.files[-1], HEADER, (dict(zip(HEADER, row, strict=True)) for row in result.rows()))
        for _, drawings in findings.values():
            for name, draw in drawings.items():
                result.files.append(Path(out, f"{name}.png"))
                save_figure(draw(ax=offscreen()), result.files[-1])
    return result
