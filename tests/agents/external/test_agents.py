"""Networks, batch functions and users' own policies, and what is refused without an environment."""

import gc
import itertools
import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import A2C
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize
from torch import nn

import reliagym as rg
from reliagym.agents.registry import POLICIES

PROBLEM = rg.load_problem(defects=[3, 2, 4], detection=[0.4, 0.7, 0.3], profile=[0.3, 0.3, 0.4], horizon=6)
pytestmark = pytest.mark.filterwarnings("ignore::reliagym.InputNote")


def make():
    return gym.make("SoftwareTesting-v0", problem=PROBLEM)


@pytest.fixture
def network():
    layer = nn.Linear(4, 3, bias=False)
    layer.weight.data = torch.tensor([[3.0, 0, 0, 0.1], [0, 2.9, 0, 0], [0, 0, 3.3, -0.2]])
    return nn.Sequential(nn.Dropout(0.5), layer)


def test_a_network_takes_its_highest_output_and_stays_in_training_mode(network):
    weights = network[1].weight.detach().numpy()
    assert rg.evaluate(PROBLEM, network) == rg.evaluate(PROBLEM, lambda seen: np.argmax(weights @ seen))
    assert network.training and network[0].training
    assert list(rg.compare(PROBLEM, network.double())) == ["Sequential"]


class WithValue(nn.Sequential):
    def forward(self, seen):
        return seen.sum(dim=1, keepdim=True), super().forward(seen)


class WithLaw(nn.Sequential):
    def forward(self, seen):
        return torch.distributions.Categorical(logits=super().forward(seen))


class OneAtATime(nn.Sequential):
    def forward(self, seen):
        return self[1](torch.from_numpy(seen)).argmax()


class Squeezed(nn.Sequential):
    def forward(self, seen):
        return super().forward(seen).squeeze()


class ByName(nn.Sequential):
    def forward(self, seen):
        return {"value": seen.sum(dim=1), "logits": super().forward(seen)[:, None]}


@pytest.mark.parametrize("kind", [WithValue, WithLaw, OneAtATime, Squeezed, ByName])
def test_a_network_may_answer_in_other_forms(kind, network):
    assert rg.evaluate(PROBLEM, kind(*network)) == rg.evaluate(PROBLEM, network)


def test_probabilities_are_scored_exactly_as_they_play(network):
    policy = rg.batch_policy(network, "logits")
    score = rg.evaluate(PROBLEM, policy)
    assert score.exact and score.value < rg.evaluate(PROBLEM, network).value - 0.001
    softmax = nn.Sequential(network, nn.Softmax(dim=1))
    for same, options in ((rg.batch_policy(softmax), {}), *((x, {"deterministic": False}) for x in (network, softmax))):
        assert rg.evaluate(PROBLEM, same, **options).value == pytest.approx(score.value, abs=1e-7)
    policy._rng.bit_generator.state = np.random.default_rng(1).bit_generator.state
    mean, sd = evaluate_policy(policy, VecMonitor(rg.make_sb3_env(PROBLEM, 2000, seed=0)), 2000)
    assert abs(mean - score.value) < 4 * sd / 2000**0.5


def test_a_batch_function_that_asks_for_masks_gets_them():
    problem = rg.load_problem(PROBLEM, cost=[1, 3, 2], budget=7)
    uniform = rg.batch_policy(lambda seen, action_masks: np.where(action_masks, 0, -np.inf), "logits")
    score = rg.evaluate(problem, uniform)
    assert score.value == pytest.approx(rg.evaluate(problem, "random").value, abs=1e-14) and "masks" in score.notes[0]


def test_a_random_batch_function_is_simulated():
    score = rg.evaluate(PROBLEM, rg.batch_policy(lambda seen: np.random.randint(3, size=len(seen)), "actions"))
    assert not score.exact and abs(score.value - rg.evaluate(PROBLEM, "random").value) < 4 * score.stderr


def own(shape, **methods):
    return type("Own", (shape,), methods)(PROBLEM)


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        (lambda: nn.Linear(4, 5), r"returns shape \(5, 5\)"),
        (nn.Module, "such as its actor"),
        (lambda: nn.GRUCell(4, 3), "recurrent"),
        (lambda: rg.batch_policy(lambda seen: seen[:, :3]), "sum to 1"),
        (lambda: rg.batch_policy(lambda seen: seen, "scores"), r"shape \(16, 4\), but \(16, 3\)"),
        (lambda: rg.batch_policy(lambda seen: seen[:, :3] * np.nan, "scores"), "diverged"),
        (lambda: rg.batch_policy(lambda seen: seen[:, :3] - seen[:, :3].mean(axis=0), "scores"), "others in the batch"),
        (lambda: rg.batch_policy(lambda seen: seen[:, 0], "actions"), "returned 1.0"),
        (lambda: rg.batch_policy(lambda seen: (seen[:, :3], -seen[:, :3]), "scores"), "which of them decides"),
        (lambda: rg.batch_policy(lambda seen: [[1], [1, 2]], "scores"), r"shape \(\)"),
        (lambda: rg.batch_policy(len, "logit"), "did you mean 'logits'"),
        (lambda: own(rg.Rule, act=lambda _, state: 0 * state.period + 5), "returned 5"),
        (lambda: own(rg.Rule, act=lambda _, state: 0), "shape"),
        (lambda: own(rg.Policy, step=lambda _, state, *rest: (state.period, None)), "returned 3"),
        (lambda: own(rg.Lottery, probabilities=lambda _, state: np.ones((len(state), 3))), "sum to 1"),
        (lambda: own(rg.Chain, rows=lambda _, last: np.ones((len(last), 3))), "sum to 1"),
        (lambda: own(rg.Chain, rows=lambda _, last: np.eye(3)[last], remembers=False), "must be True"),
    ],
)
def test_a_wrong_answer_is_named(policy, words):
    for method in ("auto", "simulation"):
        with pytest.raises(rg.ProblemError, match=words):
            rg.evaluate(PROBLEM, policy(), method=method, episodes=10)


@pytest.mark.parametrize(
    ("row", "output", "chances"),
    [
        (np.uint8([0, 3, 0]), "logits", np.exp([0, 3, 0]) / np.exp([0, 3, 0]).sum()),
        (np.ma.masked_array([2, 1, 0], [True, False, False]), "scores", [0, 1, 0]),
        (torch.full((3,), 1 / 3).bfloat16(), "probabilities", [1 / 3] * 3),
    ],
)
def test_an_output_means_the_same_in_any_type(row, output, chances):
    policy = rg.batch_policy(lambda seen: row[None][[0] * len(seen)], output)
    assert rg.evaluate(PROBLEM, policy).tests_by_module == pytest.approx(6 * np.array(chances))


def test_a_rule_that_writes_into_its_state_does_not_change_the_episode():
    def act(_, state):
        state.left[:, 0] = 0
        return state.left.argmax(axis=1)

    rules = own(rg.Rule, act=act), own(rg.Rule, act=lambda _, state: 1 + state.left[:, 1:].argmax(axis=1))
    writing, reading = (rg.evaluate(PROBLEM, rule, method="simulation", episodes=10) for rule in rules)
    assert writing == reading


def test_a_rule_is_scored_whatever_its_attributes_are_called():
    rule = own(rg.Rule, act=lambda _, state: state.period % 2, model=lambda *_: 2)
    assert rg.evaluate(PROBLEM, rule, deterministic=False).tests_by_module == pytest.approx([3, 3, 0])
    assert rg.evaluate(PROBLEM, type(rule)) == rg.evaluate(PROBLEM, rule)


def test_a_rule_that_is_no_function_of_the_state_is_simulated():
    calls = itertools.count()
    for act in (lambda _, state: np.random.randint(3, size=len(state)), lambda _, s: 0 * s.period + next(calls) % 3):
        assert not rg.evaluate(PROBLEM, own(rg.Rule, act=act), episodes=20).exact


def test_a_registered_policy_works_by_name(monkeypatch):
    monkeypatch.setitem(POLICIES, "fixed", None)  # so that it is gone afterwards

    @rg.register_policy("fixed")
    def fixed(problem, module=1):
        """Always tests one module."""
        return lambda observation: module

    table = rg.compare(PROBLEM, ["fixed", "random"])
    assert table["fixed"].tests_by_module == pytest.approx([0, 6, 0])
    assert table.descriptions["fixed"] == "Always tests one module."
    assert rg.make_policy("fixed", PROBLEM, module=2).predict(np.ones(4))[0] == 2
    with pytest.raises(rg.ProblemError, match="built in"):
        rg.register_policy("index", fixed)


def test_other_observation_bounds_are_refused_in_every_form(tmp_path):
    env = gym.wrappers.RescaleObservation(make(), np.float32(-1), np.float32(1))
    A2C("MlpPolicy", env, seed=0).save(path := tmp_path / "agent.zip")
    for agent in (path, loaded := A2C.load(path), loaded.policy):
        with pytest.raises(rg.ProblemError, match=r"from -1 to 1.*rg\.evaluate\(env, agent\)"):
            rg.evaluate(PROBLEM, agent)
        assert rg.evaluate(env, agent).exact
    assert "though the agent was trained on observations from -1" in rg.evaluate(make(), path).notes[0]


def test_missing_statistics_are_refused_in_every_form(tmp_path):
    model = A2C("MlpPolicy", VecNormalize(rg.make_sb3_env(PROBLEM, 4)), seed=0).learn(40)
    model.save(path := tmp_path / "agent.zip")
    expected, model.env.training = rg.evaluate(PROBLEM, model), False
    assert rg.evaluate(PROBLEM, model.policy) == expected
    for agent in (path, loaded := A2C.load(path), loaded.policy):
        with pytest.raises(rg.ProblemError, match="statistics are missing"):
            rg.evaluate(PROBLEM, agent)
        assert rg.evaluate(model.env, agent) == expected
    assert "trained under VecNormalize" in rg.evaluate(PROBLEM, A2C.load(path, make())).notes[0]
    orphan = A2C.load(path).policy
    gc.collect()
    with pytest.warns(rg.InputNote, match="Nothing records"):
        assert rg.evaluate(PROBLEM, orphan).notes


def test_an_environment_with_the_wrong_statistics_is_noted(tmp_path):
    def trained(seed):
        return A2C("MlpPolicy", VecNormalize(rg.make_sb3_env(PROBLEM, 4)), seed=seed).learn(40)

    model, other, blank = trained(0), trained(1).env, VecNormalize(rg.make_sb3_env(PROBLEM, 4))
    model.save(path := tmp_path / "agent.zip")
    model.env.training = other.training = blank.training = False
    assert not rg.evaluate(model.env, path).notes
    assert "came with others" in rg.evaluate(other, model).notes[0]
    assert "do not fit" in rg.evaluate(other, path).notes[0]
    assert "are blank" in rg.evaluate(PROBLEM, A2C.load(path, blank)).notes[0]
    acting = gym.wrappers.TransformAction(make(), lambda action: action, None)
    assert "trained under VecNormalize" in rg.evaluate(acting, A2C.load(path)).notes[0]


def test_reordered_observations_are_noted(tmp_path):
    env = gym.wrappers.TransformObservation(make(), lambda seen: seen[::-1], None)
    A2C("MlpPolicy", env, seed=0).learn(5).save(tmp_path / "agent.zip")
    assert "cannot come from this problem" in rg.evaluate(PROBLEM, tmp_path / "agent.zip").notes[0]


def test_our_masks_are_a_guess_and_a_saved_agent_knows_that_they_are_wrong(tmp_path):
    model = MaskablePPO("MlpPolicy", ActionMasker(make(), lambda _: np.array([False, True, False])), seed=0)
    model.save(tmp_path / "plain.zip")
    assert "problem's own action masks" in rg.evaluate(PROBLEM, tmp_path / "plain.zip").notes[0]
    rg.save_agent(model, tmp_path / "saved.zip")
    with pytest.raises(rg.ProblemError, match="ActionMasker"):
        rg.evaluate(PROBLEM, tmp_path / "saved.zip")
    assert rg.evaluate(model.env, tmp_path / "saved.zip").tests_by_module == pytest.approx([0, 6, 0])


def test_the_plain_ppo_example_learns(capsys):
    example = runpy.run_path(Path(__file__).parents[3] / "examples/plain_ppo.py")
    score = rg.evaluate(PROBLEM, example["train"](PROBLEM, updates=20))
    assert score.normalized > 0.7 and f"{score.regret:.6f}" in capsys.readouterr().out.splitlines()[-1]
