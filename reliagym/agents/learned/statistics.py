"""Finding the VecNormalize statistics that belong to a saved agent."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from reliagym.agents.external.evidence import saw_raw

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

FILE_NAME = "vecnormalize.pkl"


def may_need_statistics(model: "BaseAlgorithm") -> bool:
    """False if the model plainly learned without VecNormalize, or from observations that it left raw."""
    seen, original = model._last_obs, model._last_original_obs
    if seen is None:  # it has not learned since it was made or loaded
        return True
    return original is not None and saw_raw(model) is False and not np.array_equal(seen, original)  # type: ignore[arg-type]


def own_name(file: Path) -> str:
    """The first name that is tried, which is also CheckpointCallback's."""
    return re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1.pkl", file.stem, count=1)


def candidates(file: Path) -> Iterator[tuple[Path, bool]]:
    """The files beside the zip that may hold its statistics, each with whether its place ties it to this run."""
    tied = [own_name(file), f"{file.stem}_vec_normalize.pkl", f"{file.stem}.pkl", f"{file.stem}/{FILE_NAME}"]
    zoo = [f"{folder.name}/{FILE_NAME}" for folder in zoo_folders(file)]
    for name in dict.fromkeys([*tied, *zoo, FILE_NAME, "vec_normalize.pkl"]):
        if (file.parent / name).is_file():
            yield file.parent / name, name in tied or [name] == zoo


def zoo_folders(file: Path) -> list[Path]:
    """RL Zoo keeps a run's statistics and settings in a folder beside the zips, named after the environment's id."""
    return sorted(path for path in file.parent.glob("*-v[0-9]*") if path.is_dir())


def zoo_wrappers(file: Path) -> bool:
    settings = (folder / "config.yml" for folder in zoo_folders(file))
    return any(path.is_file() and b"env_wrapper" in path.read_bytes() for path in settings)
