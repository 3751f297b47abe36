from typing import Annotated

import typer

from reliagym.cli.common import AsJson, check_outputs, note, print_json, say
from reliagym.support.errors import ProblemError

EXAMPLE = "reliagym fit examples/data/log.csv --usage examples/data/usage.csv --horizon 12 --out shop.toml"


def command(
    log: Annotated[
        str,
        typer.Argument(metavar="LOG", help="A table with the columns module and found: a row a test, in order."),
    ],
    first: Annotated[int, typer.Option(help="Fit each module's rows from this one on, counted from 1.")] = 1,
    last: Annotated[int | None, typer.Option(help="Fit each module's rows up to and with this one.")] = None,
    out: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write what remains as a problem file, with priors.")
    ] = None,
    usage: Annotated[
        str | None,
        typer.Option(
            metavar="TABLE",
            help="For --out: the columns name and usage, or usage_low and usage_high. Default: equal shares.",
        ),
    ] = None,
    horizon: Annotated[
        int | None, typer.Option(help="For --out: the tests to come. Default: as many as fitted, up to 100.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Estimate from a test log how many defects remain in each module."""
    from reliagym.advice.fitting import fit

    check_outputs([log, usage], out=out)
    if out is None and (usage is not None or horizon is not None):
        raise ProblemError("--usage and --horizon describe the problem that --out writes: add --out FILE")
    result = fit(log, first=first, last=last)
    if out is not None:
        result.save(out, usage, horizon)
    print_json(result.to_dict()) if as_json else say(str(result))
    for text in result.notes:
        note(text if text.startswith("warning") else f"note: {text}")
    if out is not None and not as_json:
        say(f"\nWrote what remains to {out}. For advice, pass it to reliagym next.")
