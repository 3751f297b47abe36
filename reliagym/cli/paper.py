"""reliagym paper"""

from pathlib import Path
from typing import Annotated

import typer

from reliagym.cli.common import AsJson, print_json, print_table, say

EXAMPLE = "reliagym paper --out paper"


def command(
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the figures and the table to this folder.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Recompute the examples of the paper that the model comes from, and judge each printed number."""
    from reliagym.experiments.paper import HEADER, reproduce

    result = reproduce(out)
    if as_json:
        print_json(result.to_dict())
        return
    print_table(HEADER, result.rows(), text_columns=len(HEADER))
    say("\n" + ", ".join(f"{verdict}: {count}" for verdict, count in result.verdicts().items()))
    if result.files:
        say(f"Wrote {result.files[0].name} and {len(result.files) - 1} figures to {out}")
