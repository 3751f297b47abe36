from typing import Annotated

import typer

from reliagym.cli.common import AsJson, Gamma, Horizon, ProblemArgument, Seed, note, print_json, say

EXAMPLE = "reliagym next shop.toml --log examples/data/since.csv"


def command(
    problem: ProblemArgument,
    log: Annotated[
        str | None,
        typer.Option(
            metavar="TABLE",
            help="The tests run since the problem was written: the columns module and found, and removed "
            "where fixes can fail.",
        ),
    ] = None,
    horizon: Horizon = None,
    gamma: Gamma = None,
    delay_cost: Annotated[
        float | None,
        typer.Option(help="Allow an early release: each further period costs this much utility."),
    ] = None,
    method: Annotated[str, typer.Option(help="auto, exact or simulation.")] = "auto",
    episodes: Annotated[
        int | None, typer.Option(help="To simulate for each choice. Default: as many as take some seconds.")
    ] = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Say which module to test now, or whether to release, and what each other choice would lose."""
    from reliagym.advice.next_test import advise

    release = None if delay_cost is None else {"delay_cost": delay_cost}
    changes = {"horizon": horizon, "gamma": gamma, "release": release}
    overrides = {key: value for key, value in changes.items() if value is not None}
    advice = advise(problem, log, method=method, episodes=episodes, seed=seed, **overrides)
    print_json(advice.to_dict()) if as_json else say(str(advice))
    for text in advice.notes:
        note(text if text.startswith("warning") else f"note: {text}")
