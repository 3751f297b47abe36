import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as wrappers
from scipy import stats

import reliagym as rg
from reliagym.envs.interface import env_id
from tests.envs.cases import (
    PROBLEMS,
    arrays_in,
    each_problem,
    each_reward,
    make,
    make_vec,
    play,
    play_all,
    random_actions,
)

each_mode = pytest.mark.parametrize("mode", AutoresetMode)
# With nothing left to chance, Gymnasium's own vector environment must give the very same steps.
SURE = {"detection": [1, 0], "cost": [2, 3], "budget": 9, "release": {"delay_cost": 0.01}, "horizon": 4}
KNOWN_PRIOR = [{"values": [5], "weights": [1]}, 3]


def run(envs, steps=20, seed=0, problem=None):
    """All that the environments hand out, resetting them where the mode asks for it."""
    problem, rng = problem or envs.unwrapped.problem, np.random.default_rng(1)
    results = [envs.reset(seed=seed)]
    for _ in range(steps):
        results.append(step := envs.step(random_actions(problem, rng, envs.num_envs)))
        if envs.metadata["autoreset_mode"] is AutoresetMode.DISABLED and (ended := step[2] | step[3]).any():
            results.append(envs.reset(options={"reset_mask": ended}))
    return results


def masked(value):
    """The value, without the entries of `info` that its masks rule out, or the clock's."""
    if isinstance(value, dict):
        return {
            key: masked(x) if isinstance(x, dict) else np.stack(x[value[f"_{key}"]])
            for key, x in value.items()
            if f"_{key}" in value and key != "t"
        }
    return [masked(x) for x in value] if isinstance(value, list | tuple) else value


def pair(mode, n=20, defects=(5, 3), **keywords):
    problem = rg.load_problem(defects=defects, **SURE)
    sync = {"vectorization_mode": "sync", "vector_kwargs": {"autoreset_mode": mode}}
    return (
        problem,
        make_vec(problem, n, autoreset_mode=mode, **keywords),
        make_vec(problem, n, **sync, **keywords),
    )


def test_make_vec_is_native_and_declares_its_mode():
    envs = gym.make_vec("SoftwareTesting-v0", num_envs=4096)
    assert type(envs).__name__ == "SoftwareTestingVectorEnv"
    assert envs.reset(seed=0)[0] in envs.observation_space
    assert envs.step(envs.action_space.sample())[0] in envs.observation_space
    other = gym.make_vec("SoftwareTesting-v0", 2, autoreset_mode="SameStep")
    assert other.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP
    assert envs.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP


@each_mode
@each_reward
@pytest.mark.parametrize("defects", [(5, 3), KNOWN_PRIOR], ids=["visible", "hidden"])
@pytest.mark.parametrize("n", [1, 20])
def test_every_mode_steps_as_gymnasiums_own_vector_environment(mode, reward, defects, n):
    problem, native, sync = pair(mode, n, defects, reward=reward)
    assert data_equivalence(masked(run(native)), masked(run(sync, problem=problem)))


WRAPPERS = {
    "statistics": wrappers.RecordEpisodeStatistics,
    "normalize observation": wrappers.NormalizeObservation,
    "normalize reward": wrappers.NormalizeReward,
    "clip reward": lambda envs: wrappers.ClipReward(envs, 0.0, 0.1),
    "flatten": wrappers.FlattenObservation,
    "rescale": lambda envs: wrappers.RescaleObservation(envs, np.float32(-1), np.float32(1)),
    "transform": lambda envs: wrappers.TransformObservation(envs, np.sqrt),
    "list of infos": wrappers.DictInfoToList,
}


@each_mode
@pytest.mark.parametrize("wrapper", WRAPPERS.values(), ids=WRAPPERS)
def test_the_standard_wrappers_treat_it_as_gymnasiums_own(mode, wrapper):
    problem, native, sync = pair(mode)
    try:
        expected = run(wrapper(sync), problem=problem)
    except (AssertionError, ValueError):
        with pytest.raises((AssertionError, ValueError)):  # the wrapper itself refuses this mode
            run(wrapper(native))
        return
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = run(wrapper(native))
    if wrapper is wrappers.DictInfoToList:
        assert data_equivalence(*([[x["found"] for x in step[-1] if x] for step in r] for r in (results, expected)))
    assert data_equivalence(masked(results), masked(expected))


@each_problem
def test_single_and_vector_have_the_same_distribution(problem):
    env = make(problem)
    episodes = [play(env, seed) for seed in range(800)]
    returns, lengths, defects = play_all(make_vec(problem, 20_000), 0)
    pairs = [
        (returns, [sum(step[1] for step in steps) for steps in episodes]),
        (lengths, list(map(len, episodes))),
    ]
    pairs += zip(defects.T, np.array([steps[-1][4]["defects"] for steps in episodes]).T, strict=True)
    assert min(stats.ks_2samp(np.round(a, 9), np.round(b, 9)).pvalue for a, b in pairs) > 1e-3


@pytest.mark.parametrize(("defects", "rate", "fix"), [(30, 0.1, 1), (30, 0.4, 0.5), (100_000, 0.01, 0.8)])
def test_the_defects_left_are_binomial(defects, rate, fix):
    problem = rg.load_problem(defects=[defects], detection=[rate], fix=[fix], profile=[1], horizon=3)
    left = play_all(make_vec(problem, 20_000), 0)[2][:, 0]
    values = np.unique(left)
    sampled = np.searchsorted(np.sort(left), values, side="right") / len(left)
    assert np.abs(sampled - stats.binom.cdf(values, defects, (1 - rate * fix) ** 3)).max() < 1.95 / len(left) ** 0.5


def test_each_episode_draws_its_truth_from_the_prior():
    counts = {"values": [1, 4], "weights": [0.25, 0.75]}
    rates = {"values": [0, 1], "weights": [0.4, 0.6]}
    envs = make_vec(
        rg.load_problem(defects=[counts], detection=[rates], profile=[1], horizon=1),
        20_000,
        autoreset_mode="SameStep",
    )
    envs.reset(seed=0)
    first, second = (envs.step(np.zeros(20_000, int))[4]["final_info"]["found"] for _ in range(2))
    assert np.bincount(second) / 20_000 == pytest.approx([0.4, 0.15, 0, 0, 0.45], abs=0.012)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.025


@each_mode
def test_no_truth_shows_before_an_episode_ends(mode):
    for step in run(make_vec(PROBLEMS["hidden rates"], 20, autoreset_mode=mode)):
        info, ended = step[-1], step[2] if len(step) > 2 else np.zeros(20, bool)
        for key in ("defects", "reliability", "worst_profile"):
            for each in (info, info.get("final_info", {})):
                assert key not in each or not each[key][~ended].any()


@each_problem
@each_mode
def test_seeds_repeat_and_arrays_belong_to_the_caller(problem, mode):
    envs = make_vec(problem, 20, autoreset_mode=mode, reward="shaped")
    handed = run(envs)
    kept = copy.deepcopy(handed)
    assert not data_equivalence(masked(run(envs, seed=1)), masked(kept))
    assert data_equivalence(masked(handed), masked(kept), exact=True)
    for array in arrays_in(handed):
        array[...] = 0
    assert data_equivalence(masked(run(envs)), masked(kept), exact=True)


def test_a_list_of_seeds_repeats():
    envs = make_vec(PROBLEMS["plain"], 3)
    first, again, other = (masked(run(envs, 5, seed)) for seed in ([1, 2, 3], [1, 2, 3], [1, 2, 4]))
    assert data_equivalence(first, again) and not data_equivalence(first, other)


@each_problem
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))])
def test_a_copy_goes_on_alike(problem, clone):
    envs = make_vec(problem, 20, reward="shaped")
    run(envs, 3)
    twin = clone(envs)
    own, other = ([each.step(np.arange(20) % 2) for _ in range(20)] for each in (envs, twin))
    assert data_equivalence(own, other, exact=True)


@pytest.mark.parametrize("actions", [[0, 2], [-1, 0], [0], [[0], [1]], [0.5, 1], 0, None, [[0], 1]])
def test_bad_actions_are_refused(actions):
    envs = make_vec(PROBLEMS["plain"], 2)
    envs.reset()
    with pytest.raises(ValueError, match=r"2 integers from 0 to 1|inhomogeneous"):
        envs.step(actions)


def test_calls_out_of_order_are_refused():
    envs = make_vec(PROBLEMS["limited"], 2, autoreset_mode=AutoresetMode.DISABLED)
    with pytest.raises(gym.error.ResetNeeded):
        envs.step([0, 0])
    envs.reset()
    envs.step([0, 2])
    with pytest.raises(gym.error.ResetNeeded):
        envs.step([0, 0])
    with pytest.raises(ValueError, match="reset_mask must hold 2 booleans"):
        envs.reset(options={"reset_mask": [1]})


def test_masks_follow_each_budget():
    envs = make_vec(rg.load_problem(cost=[1, 3], budget=4), 2)
    envs.reset()
    envs.step([0, 1])
    assert envs.action_masks().tolist() == [[True, True], [True, False]]


def test_ten_thousand_modules():
    problem = rg.random_problem(10_000, horizon=5)
    returns, _, defects = play_all(make_vec(problem, 32), 0)
    assert returns == pytest.approx((1 - problem.detection) ** defects @ problem.profile.nominal)
    assert (defects < problem.defects).any(axis=1).all()


@each_mode
@each_reward
@pytest.mark.parametrize("keywords", [{"max_episode_steps": 2}, {"uniform_info": True}], ids=str)
@pytest.mark.parametrize("defects", [(5, 3), KNOWN_PRIOR], ids=["visible", "hidden"])
def test_the_options_act_as_in_gymnasiums_own_vector_environment(mode, reward, keywords, defects):
    problem, native, sync = pair(mode, 6, defects, reward=reward, **keywords)
    assert data_equivalence(masked(run(native)), masked(run(sync, problem=problem)))


def test_attributes_and_methods_are_as_in_gymnasiums_own():
    _, native, sync = pair(AutoresetMode.NEXT_STEP, 3, render_mode="ansi")
    for envs in (native, sync):
        envs.reset()
        envs.step([0, 1, 1]), envs.step([0, 1, 1]), envs.step([0, 0, 1])
        envs.set_attr("label", ["a", "b", "c"])
        envs.set_attr("double", lambda x: 2 * x)
    for name in ("action_masks", "render", "problem", "label", "action_space", "observation_space", "render_mode"):
        assert data_equivalence(native.call(name), sync.call(name))
        assert data_equivalence(native.get_attr(name), sync.get_attr(name))
    assert native.call("double", 2) == sync.call("double", 2)
    assert native.call("get_wrapper_attr", "label") == ("a", "b", "c")
    assert data_equivalence(*([vars(state) for state in envs.get_attr("state")] for envs in (native, sync)))
    with pytest.raises(ValueError, match="3 in all"):
        native.set_attr("label", ["a"])
    with pytest.raises(AttributeError, match="fixed"):
        native.set_attr("problem", None)
    with pytest.raises(AttributeError, match="not 'step'"):
        native.call("step", 0)
    with pytest.raises(AttributeError, match="colour"):
        native.get_attr("colour")


@pytest.mark.parametrize("seed", [[1], [1, 2, 3, 4], [], [1, 2, -3], -1])
def test_bad_seeds_are_refused(seed):
    with pytest.raises(ValueError, match="seed"):
        make_vec(PROBLEMS["plain"], 3).reset(seed=seed)


@pytest.mark.parametrize("task", [*PROBLEMS.values(), rg.Family(3)], ids=[*PROBLEMS, "family"])
@pytest.mark.parametrize("seed", [7, [None, 8, None]])
def test_a_seeded_masked_reset_seeds_only_the_chosen(task, seed):
    keys = {"family" if isinstance(task, rg.Family) else "problem": task}
    envs, untouched, single = (
        gym.make_vec(env_id(task), 3, **keys),
        gym.make_vec(env_id(task), 3, **keys),
        gym.make(env_id(task), **keys),
    )
    envs.reset(seed=0), untouched.reset(seed=0)
    observations, _ = envs.reset(seed=seed, options={"reset_mask": np.array([False, True, False])})
    assert np.array_equal(observations[1], single.reset(seed=8)[0])
    for _ in range(5):
        observations, others = (each.step([0, 0, 0])[0] for each in (envs, untouched))
        assert np.array_equal(observations[[0, 2]], others[[0, 2]])
        assert np.array_equal(observations[1], single.step(0)[0])
    envs.reset(seed=1), untouched.reset(seed=1)
    assert np.array_equal(envs.step([0, 0, 0])[0], untouched.step([0, 0, 0])[0])
