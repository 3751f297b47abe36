"""The networks of the trained agents. They know the observation's layout, and nothing of rates or usage.

An action's score is the sum of a term in its own module's entries, a term in the time and budget left, and
a multilayer perceptron's view of everything. The first is a learned index: it has few weights, so it is
found quickly even among hundreds of modules. Saved agents name the classes here, so keep the names.
"""

from dataclasses import dataclass
from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import create_mlp
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import Tensor, nn

_VIEWS = 3  # features for each entry of the observation
_Q_SPREAD = 0.1  # of Q-values about their mean, in typical rewards


@dataclass(frozen=True)
class Falling:
    """A learning rate that falls in a straight line to 0."""

    start: float

    def __call__(self, remaining: float) -> float:
        return self.start * max(remaining, 0.0)


def features(shares: Tensor) -> Tensor:
    """(n, views, entries): each share centred, how near it is to 0, where choices turn, and if it is 0."""
    return 4 * torch.stack([shares - 0.5, torch.relu(1 - 5 * shares), torch.relu(1 - 1000 * shares)], dim=1)


def blank(inputs: int, outputs: int) -> nn.Linear:
    """A layer whose outputs are all 0 at first."""
    layer = nn.Linear(inputs, outputs)
    for weights in layer.parameters():
        nn.init.zeros_(weights)
    return layer


def _perceptron(entries: int, outputs: int, widths: list[int], activation: type[nn.Module]) -> nn.Module | None:
    if not widths:
        return None
    hidden = create_mlp(_VIEWS * entries, 0, widths, activation)
    return nn.Sequential(nn.Flatten(), *hidden, blank(widths[-1], outputs))


class Scores(nn.Module):
    """A score for each action, all 0 at first. Each module has `blocks` entries in the observation."""

    def __init__(self, entries: int, actions: int, modules: int, blocks: int, *layers: Any) -> None:
        super().__init__()
        self.own = nn.Parameter(torch.zeros(_VIEWS, blocks, modules))
        self.common = nn.Parameter(torch.zeros(_VIEWS, blocks, 1))  # what one module teaches about all
        self.clock = blank(_VIEWS * (entries - blocks * modules), actions)
        self.joint = _perceptron(entries, actions, *layers)

    def forward(self, x: Tensor) -> Tensor:
        _, blocks, m = self.own.shape
        scores = self.clock(x[..., blocks * m :].flatten(1))
        own = x[..., : blocks * m].unflatten(2, (blocks, m)) * (self.own + self.common)
        scores[:, :m] += own.sum(dim=(1, 2))
        return scores if self.joint is None else scores + self.joint(x)


class Value(nn.Module):
    """A state's value, 0 at first."""

    def __init__(self, entries: int, *layers: Any) -> None:
        super().__init__()
        self.linear, self.joint = blank(_VIEWS * entries, 1), _perceptron(entries, 1, *layers)

    def forward(self, x: Tensor) -> Tensor:
        value = self.linear(x.flatten(1))
        return value if self.joint is None else value + self.joint(x)


class Heads(nn.Module):
    """Scores, and a value in units of `unit`, under the names that stable-baselines3 calls."""

    def __init__(self, policy: Any) -> None:
        super().__init__()
        entries, actions = policy.observation_space.shape[0], int(policy.action_space.n)
        modules, blocks, self.unit = policy.layout
        widths = policy.net_arch
        pi, vf = (widths.get(key, []) if isinstance(widths, dict) else widths for key in ("pi", "vf"))
        self.scores = Scores(entries, actions, modules, blocks, pi, policy.activation_fn)
        self.value = Value(entries, vf, policy.activation_fn)

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        x = features(observations)
        return self.scores(x), self.unit * self.value(x)

    def forward_actor(self, observations: Tensor) -> Tensor:
        return self.scores(features(observations))

    def forward_critic(self, observations: Tensor) -> Tensor:
        return self.unit * self.value(features(observations))


class Dueling(Heads):
    """Q-values as a value plus centred scores: actions differ by far less than states do."""

    def forward(self, observations: Tensor) -> Any:
        scores, value = super().forward(observations)
        return value + _Q_SPREAD * self.unit * (scores - scores.mean(dim=1, keepdim=True))


class _Modular:
    """`layout` is the number of modules, the entries for each, and the size of a typical reward."""

    def __init__(self, *arguments: Any, layout: tuple[int, int, float], **keywords: Any) -> None:
        self.layout = layout
        super().__init__(*arguments, **{"activation_fn": nn.ReLU, **keywords})

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"layout": self.layout}  # type: ignore[misc]


class ModularActorCritic(_Modular, ActorCriticPolicy):
    def _build(self, lr_schedule: Schedule) -> None:
        self.mlp_extractor, self.action_net, self.value_net = Heads(self), nn.Identity(), nn.Identity()  # type: ignore[assignment]
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]


class ModularQ(_Modular, DQNPolicy):
    def make_q_net(self) -> QNetwork:
        network = super().make_q_net()
        network.q_net = nn.Sequential(Dueling(self))
        return network.to(self.device)
