"""PPO in plain torch, which prints its exact regret as it trains. Usage: python plain_ppo.py [PROBLEM] [UPDATES]"""

import sys

import gymnasium as gym
import torch
from gymnasium.vector import AutoresetMode
from torch import nn
from torch.distributions import Categorical

import reliagym as rg

ENVS = 256
MINIBATCH = 1024
EPOCHS = 2
LAMBDA = 0.8  # of the advantage estimate. There is no discount: only the reliability delivered at the end counts
CLIP = 0.2
ENTROPY = 0.05  # at the start; it falls to 0, as the learning rate does
LEARNING_RATE = 0.003
REPORTS = 6


class Network(nn.Sequential):
    def __init__(self, inputs, outputs):
        super().__init__(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs))

    def forward(self, shares):
        return super().forward(6 * shares.sqrt() - 3)  # spread out near 0, where the last few defects decide


@torch.no_grad()
def collect(envs, actor, critic, steps):
    """Play, and return the observations, actions, log-probabilities, advantages and returns of all steps."""
    seen, steps_taken = torch.as_tensor(envs.reset()[0]), []
    for _ in range(steps):
        law = Categorical(logits=actor(seen))
        action = law.sample()
        following, reward, ended, _, _ = envs.step(action.numpy())
        outcome = torch.as_tensor(reward, dtype=torch.float32), torch.as_tensor(ended)
        steps_taken.append((seen, action, law.log_prob(action), critic(seen)[:, 0], *outcome))
        seen = torch.as_tensor(following)

    rows, advantage, next_value = [], 0.0, critic(seen)[:, 0]
    for seen, action, log_probability, value, reward, ended in reversed(steps_taken):
        advantage = reward - value + ~ended * (next_value + LAMBDA * advantage)
        rows.append((seen, action, log_probability, advantage, advantage + value))
        next_value = value
    return [torch.cat(column) for column in zip(*rows, strict=True)]


def improve(actor, critic, optimizer, rollout, entropy):
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(rollout[0])).split(MINIBATCH):
            seen, action, log_probability, advantage, target = (column[rows] for column in rollout)
            advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
            law = Categorical(logits=actor(seen))
            ratio = (law.log_prob(action) - log_probability).exp()
            gain = torch.minimum(ratio * advantage, ratio.clamp(1 - CLIP, 1 + CLIP) * advantage)
            loss = (critic(seen)[:, 0] - target).square() - gain - entropy * law.entropy()
            optimizer.zero_grad()
            loss.mean().backward()
            optimizer.step()


def train(problem="four-modules", updates=90, seed=0):
    problem = rg.load_problem(problem)
    envs = gym.make_vec(
        "SoftwareTesting-v0", ENVS, problem=problem, reward="shaped", autoreset_mode=AutoresetMode.SAME_STEP
    )
    envs.reset(seed=seed)
    torch.manual_seed(seed)
    entries = envs.single_observation_space.shape[0]
    actor, critic = Network(entries, int(envs.single_action_space.n)), Network(entries, 1)
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()])

    print("    steps    regret  normalized")
    for update in range(updates + 1):
        if update % max(updates // REPORTS, 1) == 0 or update == updates:
            score = rg.evaluate(problem, actor)  # exact: the action with the highest output, in every state
            print(f"{update * ENVS * problem.horizon:9,}  {score.regret:.6f}  {score.normalized:10.4f}")
        if left := 1 - update / updates:
            optimizer.param_groups[0]["lr"] = LEARNING_RATE * left
            improve(actor, critic, optimizer, collect(envs, actor, critic, problem.horizon), ENTROPY * left)
    return actor


if __name__ == "__main__":
    train(*sys.argv[1:2], *map(int, sys.argv[2:3]))
