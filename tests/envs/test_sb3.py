import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecCheckNan, VecFrameStack, VecMonitor, VecNormalize

import reliagym as rg

LIMITED = {"cost": [1, 3], "budget": 10, "release": {"delay_cost": 0.01}}


def play(env, steps, seed=0):
    rng = np.random.default_rng(seed)
    env.reset()
    return [env.step(rng.integers(env.action_space.n, size=env.num_envs)) for _ in range(steps)]


@pytest.mark.parametrize(
    ("env_id", "keys"),
    [
        ("SoftwareTesting-v0", {}),
        ("SoftwareTesting-v0", LIMITED | {"reward": "shaped"}),
        ("SoftwareTestingHidden-v0", {"problem": "hidden"}),
    ],
)
def test_one_environment_is_the_single_one_step_for_step(env_id, keys):
    native, single = rg.make_sb3_env(seed=3, **keys), gym.make(env_id, **keys)
    assert np.array_equal(native.reset()[0], single.reset(seed=3)[0])
    for action in np.random.default_rng(0).integers(single.action_space.n, size=60):
        observations, rewards, dones, (info,) = native.step(np.array([action]))
        observation, reward, done, _, expected = single.step(action)
        if done:
            expected["terminal_observation"], observation = observation, single.reset()[0]
        assert np.array_equal(observations[0], observation)
        assert (rewards[0], dones[0]) == (pytest.approx(reward, abs=1e-7), done)
        assert info.pop("TimeLimit.truncated") is False
        assert info.keys() == expected.keys()
        assert all(info[key] == pytest.approx(expected[key]) for key in info)


def test_episodes_end_and_restart_each_on_their_own():
    env = rg.make_sb3_env("default", 50, seed=0, **LIMITED)
    steps = play(env, 12)
    assert any(0 < dones.sum() < 50 for _, _, dones, _ in steps)
    for observations, _, dones, infos in steps:
        assert (observations[dones] == 1).all()
        for observation, done, info in zip(observations, dones, infos, strict=True):
            assert ("terminal_observation" in info) == ("reliability" in info) == done
            last = info.get("terminal_observation", observation)
            assert last[:2] * env.problem.defects == pytest.approx(info["defects"])


def test_a_seed_repeats_and_is_used_once():
    def run(env):
        return np.array([step[0] for step in play(env, 10)])

    env = rg.make_sb3_env(num_envs=8, seed=1)
    first = run(env)
    assert np.array_equal(first, run(rg.make_sb3_env(num_envs=8, seed=1)))
    assert not np.array_equal(first, run(env))
    env.seed(1)
    assert np.array_equal(first, run(env))


def test_evaluate_policy_agrees_with_the_oracle():
    solution = rg.solve("default")
    mean, spread = evaluate_policy(solution.policy, VecMonitor(rg.make_sb3_env("default", 500, seed=0)), 4000)
    assert mean == pytest.approx(solution.value, abs=4 * float(spread) / 4000**0.5)


def test_the_standard_wrappers_stack():
    env = VecFrameStack(VecNormalize(VecCheckNan(VecMonitor(rg.make_sb3_env(num_envs=4, seed=0)))), 2)
    observations, _, dones, infos = play(env, 15)[-1]
    assert dones.all() and observations.shape == (4, 6)
    assert [(info["episode"]["l"], info["terminal_observation"].shape) for info in infos] == [(15, (6,))] * 4


def test_maskable_ppo_never_picks_a_test_it_cannot_afford():
    env, masked = VecMonitor(rg.make_sb3_env("default", 16, cost=[1, 3], budget=10)), []

    def check(variables, _):
        masks = variables["action_masks"]
        masked.append(not masks.all())
        assert masks[np.arange(16), variables["actions"]].all()
        return True

    MaskablePPO("MlpPolicy", env, n_steps=16, n_epochs=1, seed=0).learn(256, check)
    assert any(masked) and get_action_masks(env).shape == (16, 2)


def test_attributes_and_methods():
    env = rg.make_sb3_env("tomcat5", 3, render_mode="rgb_array", horizon=7)
    env.reset()
    assert env.get_attr("problem", [0, 2]) == [rg.load_problem("tomcat5", horizon=7)] * 2
    assert env.has_attr("action_masks") and not env.has_attr("colour")
    assert len(env.env_method("action_masks", indices=1)) == 1
    assert env.render().shape == (640, 960, 3)
    env.set_attr("label", "a")
    assert env.env_method("get_wrapper_attr", "label") == ["a"] * 3
    with pytest.raises(ValueError, match="only some"):
        env.set_attr("label", "b", indices=0)
    with pytest.raises(AttributeError, match="fixed"):
        env.set_attr("problem", None)
    with pytest.raises(AttributeError, match="not 'step'"):
        env.env_method("step", 0)


@pytest.mark.parametrize("keys", [{"num_envs": 0}, {"seed": -1}, {"reward": "dense"}, {"horizn": 3}])
def test_bad_arguments_are_named(keys):
    with pytest.raises(rg.ProblemError, match=next(iter(keys))):
        rg.make_sb3_env(**keys)


def test_a_time_limit_truncates_with_no_last_reward():
    _, rewards, dones, infos = play(rg.make_sb3_env(num_envs=2, max_episode_steps=3), 3)[-1]
    assert dones.all() and not rewards.any()
    assert all(info["TimeLimit.truncated"] and "reliability" not in info for info in infos)
    assert infos[0]["terminal_observation"][-1] == pytest.approx(12 / 15)
