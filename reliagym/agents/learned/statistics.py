"""Finding the VecNormalize statistics that belong to a saved agent."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from reliagym.agents.external.evidence import saw_raw

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import VecNormalize

FILE_NAME = "vecnormalize.pkl"

_EQUAL = 1e-5  # normalized observations, in float32
_DRIFT = 0.5  # how far outside [0, 1] a later state of the same run's statistics may put an observation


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


def is_confirmed(statistics: "VecNormalize", model: "BaseAlgorithm") -> bool:
    """Whether both were saved at the same step of one run: the statistics then give the model's last observations."""
    seen, raw = model._last_obs, getattr(statistics, "old_obs", None)
    if not (isinstance(seen, np.ndarray) and isinstance(raw, np.ndarray) and raw.shape == seen.shape):
        return False
    return np.allclose(statistics.normalize_obs(raw), seen, _EQUAL, _EQUAL)  # type: ignore[arg-type]


def is_ruled_out(statistics: "VecNormalize", model: "BaseAlgorithm", tied: bool) -> bool:
    """Whether unconfirmed statistics cannot be from another moment of the model's own run, either."""
    seen, raw = model._last_obs, getattr(statistics, "old_obs", None)
    if statistics.observation_space.shape != model.observation_space.shape:
        return True
    if not isinstance(seen, np.ndarray):
        return False
    if not statistics.norm_obs:
        return True
    if tied:
        return False
    original = np.asarray(statistics.unnormalize_obs(seen))
    if np.abs(original - 0.5).max() > 0.5 + _DRIFT or (raw is not None and np.shape(raw) != seen.shape):
        return True
    # After a finished run, its own statistics differ only if they went on moving, as in an evaluation.
    steps, count = model.num_timesteps, statistics.obs_rms.count  # type: ignore[attr-defined]
    return steps >= model._total_timesteps and statistics.training and not steps + 2 * len(seen) < count < 2 * steps
