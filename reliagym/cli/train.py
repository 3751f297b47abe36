"""reliagym train"""

import sys
from contextlib import redirect_stdout
from typing import Annotated

import typer

from reliagym.cli import common
from reliagym.support.errors import require

EXAMPLE = "reliagym train four-modules --algo ppo --set ent_coef=0.02 --out agent.zip"


def command(
    problem: common.ProblemArgument,
    algorithm: Annotated[str, typer.Option("--algo", "--algorithm", help="ppo, dqn or a2c.")] = "ppo",
    seed: common.Seed = 0,
    steps: Annotated[int | None, typer.Option(min=1, help="Environment steps; by default, set by the size.")] = None,
    out: Annotated[str | None, typer.Option(metavar="FILE.zip", help="Save the agent.")] = None,
    pairs: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Replace a tuned setting. Repeat it for more."),
    ] = None,
    curve: Annotated[str | None, typer.Option(metavar="FILE.csv", help="Write the regret curve.")] = None,
    tensorboard: Annotated[
        str | None, typer.Option(metavar="FOLDER", help="Log the run and its regret for TensorBoard.")
    ] = None,
    horizon: common.Horizon = None,
    gamma: common.Gamma = None,
    as_json: common.AsJson = False,
) -> None:
    """Train a stable-baselines3 agent, and score it against the optimum."""
    from reliagym.agents.learned.saved import save_agent
    from reliagym.agents.learned.training import train
    from reliagym.scoring.comparison import compare

    loaded = common.problem_from(problem, horizon=horizon, gamma=gamma)
    settings = dict(map(common.setting, pairs or [])) | ({"tensorboard_log": tensorboard} if tensorboard else {})
    common.check_outputs([problem], out=out, curve=curve)
    watch = None
    if curve or tensorboard:
        require("stable_baselines3", "rl", "training")
        from reliagym.scoring.callback import RegretCallback

        watch = RegretCallback(loaded)
    with redirect_stdout(sys.stderr):  # stable-baselines3 prints its log if `verbose` is set
        model = train(loaded, algorithm, seed=seed, steps=steps, callback=watch, **settings)
    if out:
        save_agent(model, out)
    if watch and curve:
        watch.to_csv(curve)

    made = model.reliagym
    table = compare(loaded, {made["algorithm"]: model})
    if as_json:
        run = {key: made[key] for key in ("algorithm", "seed", "settings", "versions")}
        run |= {"steps": model.num_timesteps, "out": out, "optimum": table.to_dict()["optimum"]}
        common.print_json(run | table[made["algorithm"]].to_dict())
    else:
        kept = f"Saved as {out}." if out else "Not saved: --out FILE.zip keeps it."
        common.say(f"Trained {type(model).__name__} for {model.num_timesteps:,} steps, seed {seed}. {kept}")
        common.say(str(table))
