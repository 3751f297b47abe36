import json
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import ARS, QRDQN, TRPO, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import reliagym as rg
from reliagym.model.profiles import Point

SAMPLE = Path(__file__).parents[2] / "data/formats/agent-v1.zip"
pytestmark = pytest.mark.filterwarnings("ignore:The VecNormalize statistics", "ignore:Nothing records")
OBSERVATIONS = np.random.default_rng(0).random((200, 3), np.float32)


def actions(model):
    return model.predict(OBSERVATIONS, deterministic=True)[0].tolist()


def normalized(kind=A2C, callback=None, **keys):
    env = VecNormalize(rg.make_sb3_env(num_envs=8), **keys)
    return kind("MlpPolicy", env, seed=0).learn(80, callback)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "agent.zip"


@pytest.mark.parametrize("algorithm", ["ppo", "dqn", "a2c"])
def test_an_agent_comes_back_with_its_record_however_it_was_saved(algorithm, path):
    model = rg.train("default", algorithm, seed=2, steps=60)
    for save in (rg.save_agent, type(model).save):
        save(model, path)
        for loaded in (rg.load_agent(path, "default"), type(model).load(path)):
            assert type(loaded) is type(model) and actions(loaded) == actions(model)
            assert loaded.reliagym == model.reliagym
    assert rg.load_problem(model.reliagym["problem"]) == rg.load_problem("default")
    assert model.reliagym["seed"] == 2 and model.reliagym["versions"]["reliagym"] == rg.__version__


def test_a_loaded_agent_goes_on_learning(path):
    rg.save_agent(rg.train("default", steps=30), path)
    model = PPO.load(path, gym.make("SoftwareTesting-v0", reward="shaped"))
    assert model.learn(30, reset_num_timesteps=False).num_timesteps == 60


def test_the_stored_sample_opens():
    model = rg.load_agent(SAMPLE, "default")
    assert model.reliagym["version"] == 1 and rg.evaluate("default", model).normalized > 0.95


def test_the_stored_sample_with_wrappers_and_statistics_opens():
    sample = SAMPLE.with_name("agent-v1-wrappers.zip")
    with pytest.raises(rg.ProblemError, match=r"wrappers that it needs \(TransformAction\)"):
        rg.evaluate("default", sample)
    env = gym.wrappers.TransformAction(gym.make("SoftwareTesting-v0"), lambda action: 1 - action, None)
    with pytest.warns(rg.InputNote, match="statistics that came with the agent"):
        assert rg.evaluate(env, sample).value == pytest.approx(0.48836041)


def test_the_stored_sample_for_a_family_opens():
    sample, family = SAMPLE.with_name("agent-v1-family.zip"), rg.Family(modules=(2, 2))
    assert rg.load_agent(sample).reliagym["family"]["modules"] == [2, 2]
    assert rg.evaluate(family.test(1)[0], sample).value == pytest.approx(0.36949848)


def test_the_stored_sample_of_the_network_for_any_size_acts_as_it_did():
    with pytest.warns(rg.InputNote, match="outside the ranges"):
        score = rg.evaluate("base", SAMPLE.with_name("agent-v1-deep-set.zip"), deterministic=False)
    assert score.value == pytest.approx(0.720151, abs=1e-5)


@pytest.mark.parametrize("kind", [PPO, A2C, DQN, MaskablePPO, RecurrentPPO, TRPO, QRDQN, ARS])
def test_any_algorithms_zip_loads(kind, path):
    model = kind("MlpLstmPolicy" if kind is RecurrentPPO else "MlpPolicy", gym.make("SoftwareTesting-v0"), seed=0)
    model.save(path)
    loaded = rg.load_agent(path.with_suffix(""), "default")
    assert type(loaded) is kind and actions(loaded) == actions(model)


def test_save_agent_keeps_the_problem_and_statistics_of_a_users_model(path):
    model = normalized()
    rg.save_agent(model, path)
    rg.save_agent(rg.load_agent(path), path)
    loaded = rg.load_agent(path)
    assert rg.load_problem(loaded.reliagym["problem"]) == rg.load_problem("default")
    assert rg.evaluate("default", path).value == rg.evaluate("default", model).value
    assert np.array_equal(loaded.get_vec_normalize_env().obs_rms.mean, model.env.obs_rms.mean)


@pytest.mark.parametrize("kind", [A2C, DQN])
@pytest.mark.parametrize("name", ["agent_vecnormalize.pkl", "vec_normalize.pkl", "agent/vecnormalize.pkl"])
def test_statistics_are_found_beside_the_zip(kind, name, path):
    model = normalized(kind)
    model.save(path)
    with pytest.raises(rg.ProblemError, match=r"statistics are missing.*agent_vecnormalize\.pkl"):
        rg.load_agent(path)
    (path.parent / name).parent.mkdir(exist_ok=True)
    model.env.save(path.parent / name)
    assert np.array_equal(rg.load_agent(path).get_vec_normalize_env().obs_rms.var, model.env.obs_rms.var)


def test_a_checkpoint_gets_its_own_statistics(tmp_path):
    normalized(callback=CheckpointCallback(5, tmp_path, "run", save_vecnormalize=True))
    counts = [rg.load_agent(tmp_path / f"run_{n}_steps.zip").get_vec_normalize_env().obs_rms.count for n in (40, 80)]
    assert counts == pytest.approx([48, 88], abs=0.01)


@pytest.mark.parametrize("algorithm", ["ppo", "dqn"])
def test_a_model_of_raw_observations_ignores_stray_statistics(algorithm, path):
    normalized().env.save(path.parent / "vecnormalize.pkl")
    rg.train("default", algorithm, steps=20).save(path)
    assert rg.load_agent(path).get_vec_normalize_env() is None


@pytest.mark.filterwarnings("error")
def test_normalized_rewards_need_no_statistics(path):
    normalized(norm_obs=False).save(path)
    assert rg.load_agent(path).get_vec_normalize_env() is None


def test_statistics_given_by_path_are_checked(path):
    normalized().save(path)
    other = path.parent / "other.pkl"
    VecNormalize(rg.make_sb3_env("tomcat5")).save(other)
    with pytest.raises(rg.ProblemError, match=r"statistics of shape \(6,\)"):
        rg.load_agent(path, statistics=other)


def test_another_shape_is_refused_and_another_problem_noted(path):
    with pytest.raises(rg.ProblemError, match=r"another problem's shape: 2 modules .* has 4 modules"):
        rg.load_agent(SAMPLE, "four-modules")
    with pytest.warns(rg.InputNote, match="another problem of the same shape"):
        rg.load_agent(SAMPLE, "paper-risk")
    rg.save_agent(rg.train(rg.load_problem(budget=9, release={"delay_cost": 0.01}), steps=2), path)
    with pytest.raises(rg.ProblemError, match="2 modules with a budget and a release action"):
        rg.load_agent(path, rg.random_problem(3))  # the same spaces, with other meanings
    PPO("MlpPolicy", "Pendulum-v1").save(path)
    with pytest.raises(rg.ProblemError, match="continuous"):
        rg.load_agent(path, "default")


def rewritten(path, **members):
    with zipfile.ZipFile(SAMPLE) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            if (content := members.get(name.split(".")[0], source.read(name))) is not None:
                target.writestr(name, content)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: None, "cannot read.*No such file"),
        (Path.mkdir, "not a regular file"),
        (Path.touch, "not a zip"),
        (lambda path: path.write_bytes(SAMPLE.read_bytes()[:5000]), "cut short"),
        (lambda path: rewritten(path, data=None), "no stable-baselines3 model"),
        (lambda path: rewritten(path, data="[1"), "damaged"),
        (lambda path: rewritten(path, policy="noise"), "damaged"),
        (
            lambda path: rewritten(path, data=json.dumps({"reliagym": {"version": 2}})),
            "needs a newer reliagym",
        ),
    ],
)
def test_a_bad_file_is_refused_in_words(spoil, words, path):
    spoil(path)
    with pytest.raises(rg.ProblemError, match=words):
        rg.load_agent(path, "default")


def test_another_runs_statistics_are_passed_over(path):
    model = normalized()
    model.save(path)
    other = A2C("MlpPolicy", VecNormalize(rg.make_sb3_env(num_envs=8)), seed=1).learn(80)
    other.env.save(path.parent / "vecnormalize.pkl")
    with pytest.raises(rg.ProblemError, match=r"vecnormalize\.pkl does not fit it"):
        rg.evaluate("default", path)
    model.env.save(path.parent / "vec_normalize.pkl")
    with pytest.warns(rg.InputNote, match=r"taken from .*vec_normalize\.pkl\.$"):
        score = rg.evaluate("default", path)
    assert score.value == rg.evaluate("default", model).value and "vec_normalize.pkl" in score.notes[0]


def test_another_runs_frozen_statistics_are_passed_over_and_noted_if_named(path):
    normalized().save(path)
    other = A2C("MlpPolicy", VecNormalize(rg.make_sb3_env(num_envs=8)), seed=1).learn(80).env
    other.training = False
    other.save(named := path.parent / "vecnormalize.pkl")
    with pytest.raises(rg.ProblemError, match="does not fit it"):
        rg.load_agent(path)
    with pytest.warns(rg.InputNote, match="may be another run's"):
        rg.load_agent(path, statistics=named)


def test_a_model_that_a_callback_saved_at_the_last_step_gets_the_final_statistics(tmp_path):
    normalized(callback=CheckpointCallback(10, tmp_path, "run")).env.save(tmp_path / "vec_normalize.pkl")
    with pytest.warns(rg.InputNote, match=r"taken from .*vec_normalize\.pkl\.$"):
        rg.load_agent(tmp_path / "run_80_steps.zip")


def test_statistics_beneath_a_frame_stack_are_saved_and_never_misapplied(path):
    model = A2C("MlpPolicy", VecFrameStack(VecNormalize(rg.make_sb3_env(num_envs=8)), 2), seed=0).learn(40)
    rg.save_agent(model, path)
    assert np.array_equal(rg.load_agent(path).get_vec_normalize_env().obs_rms.mean, model.env.venv.obs_rms.mean)
    with pytest.raises(rg.ProblemError, match="beneath another wrapper"):
        rg.evaluate(VecFrameStack(rg.make_sb3_env(), 2), path)


@pytest.mark.parametrize("name", ["best_model.zip", "rl_model_80_steps.zip"])
def test_rl_zoos_statistics_are_found_though_they_are_from_later_in_the_run(name, tmp_path):
    model = normalized()
    model.save(tmp_path / name)
    (tmp_path / "SoftwareTesting-v0").mkdir()
    model.learn(200, reset_num_timesteps=False).env.save(tmp_path / "SoftwareTesting-v0/vecnormalize.pkl")
    with pytest.warns(rg.InputNote, match="not saved at the same step"):
        assert rg.load_agent(tmp_path / name).get_vec_normalize_env().obs_rms.count == model.env.obs_rms.count


def test_the_record_is_of_the_environment_that_the_model_now_holds(path):
    model, other = A2C("MlpPolicy", rg.make_sb3_env("default")), rg.load_problem("default", horizon=9)
    rg.save_agent(model, path)
    model.set_env(rg.make_sb3_env(other))
    rg.save_agent(model.learn(5), path)
    assert rg.load_problem(rg.load_agent(path).reliagym["problem"]) == other


def test_an_agent_for_a_kind_of_ones_own_says_so_and_opens_anywhere(path):
    @dataclass(frozen=True)
    class Tilted(Point):
        kind = "tilted"

    problem = rg.load_problem("default", profile=Tilted((0.3, 0.7)))
    with pytest.warns(rg.InputNote, match="register_profile"):
        rg.save_agent(A2C("MlpPolicy", rg.make_sb3_env(problem)), path)
    with warnings.catch_warnings(action="error", category=rg.InputNote):
        assert rg.evaluate(problem, path).exact
    with pytest.warns(rg.InputNote, match="another problem"):
        rg.load_agent(path, "default")


def swapped(action=lambda action: 1 - action):
    return gym.wrappers.TransformAction(gym.make("SoftwareTesting-v0"), action, None)


def notes(agent):
    with warnings.catch_warnings(action="ignore"):
        return " ".join(rg.evaluate("default", agent).notes)


def test_an_agent_with_no_record_of_its_environment_is_noted_however_it_comes(path):
    model = A2C("MlpPolicy", swapped(), seed=0).learn(5)
    model.save(path)
    assert notes(model) == "" and rg.evaluate(swapped(), path).notes == ()
    for env in (None, gym.make("SoftwareTesting-v0")):
        rg.save_agent(loaded := A2C.load(path, env), again := path.with_name("again.zip"))
        assert all("Nothing records" in notes(form) for form in (path, loaded, loaded.policy, again))
    rg.save_agent(A2C.load(path, swapped()), again)
    rg.save_agent(A2C.load(again, gym.make("SoftwareTesting-v0")), again)
    with pytest.raises(rg.ProblemError, match="wrappers that it needs"):
        rg.evaluate("default", again)


def test_a_record_does_not_speak_for_later_training(path):
    rg.train("default", "a2c", steps=30).save(path)
    assert notes(path) == ""
    A2C.load(path, swapped()).learn(5).save(path)
    assert "Nothing records" in notes(path)


@pytest.mark.parametrize(("save", "words"), [(DQN.save, "Nothing records"), (rg.save_agent, "under VecNormalize")])
def test_a_normalized_dqn_that_is_loaded_into_a_bare_environment_is_noted(save, words, path):
    save(normalized(DQN), path)
    assert words in notes(DQN.load(path, gym.make("SoftwareTesting-v0")))


def test_wrappers_that_did_nothing_in_a_trial_are_noted(path):
    model = A2C("MlpPolicy", swapped(lambda action: 0), seed=0).learn(5)
    model.policy.action_net.bias.data[0] = 1  # its best action is the one that the wrapper lets through
    rg.save_agent(model, path)
    assert "(TransformAction) that changed nothing" in notes(path)
