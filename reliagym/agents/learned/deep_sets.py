"""The network of an agent for a family of problems. It treats the modules alike, so it acts on any number of them.

It is a deep set (Zaheer et al., NeurIPS 2017). One small perceptron turns each module's entries into an embedding, to
which a linear term in the module's prospects is added. A second reads the embeddings' mean and maximum and the time
left, and sets the bias and the weights of one last layer, which gives each module its score and its part of the
state's value. The first perceptron sees its own module alone, so on one problem all its outputs can be worked out in
advance. Saved agents name the classes here, so keep the names.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import create_mlp
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import Tensor, nn

from reliagym.agents.learned.soap import Soap
from reliagym.agents.networks import blank
from reliagym.inputs.family import FEATURES, Family, draw, observe

_ABSENT = -1e4  # the score of a module that is not there: its chance is 0, and its entropy still a number
_RATES = 1e-6, 0.999  # a rate is kept within these, so that both its logarithms exist
_RARELY_USED = 0.02  # of an even share: below this, the logarithm of usage levels off
_SMALL_GAIN = 0.01  # of an even share: below this, the logarithm of a gain levels off
_SHARES_OF_TIME = 1.0, 0.5  # of the periods left, for which a module's prospects are shown
_EXAMPLES = 4096  # states of the family, whose features set the scales
_CONSTANT = 1e-3  # a feature that spreads less than this never varied in training, so it is not shown
_FARTHEST = 5.0  # standard deviations: a feature further from those of training is shown as this far
_CONTEXT = [64, 64]  # the layers of the second perceptron
_VALUE_UNIT = 0.2  # so that one step of learning moves the value by little
_Q_SPREAD = 0.01  # of Q-values about their mean: actions differ by far less than states do


class Modules:
    """What an observation says of the modules, of which the problem has `size`. An absent one has zeros."""

    def __init__(self, defects: Tensor, rate: Tensor, lower: Tensor, upper: Tensor, size: Tensor) -> None:
        self.defects, self.rate, self.size = defects, rate.clamp(*_RATES), size
        self.usage, self.spread = (lower + upper) / 2 * size, (upper - lower) * size  # in even shares
        self.hazard = -torch.log1p(-self.rate)
        self.reliability = torch.exp(-self.hazard * defects)
        self.failing = self.usage * (1 - self.reliability)

    def features(self) -> Tensor:
        """Along a new last axis, the entries on scales that suit a network."""
        hazard, usage, failing = self.hazard, self.usage + _RARELY_USED, self.failing
        tests = torch.log1p(hazard * self.defects) / hazard  # about how many it takes before the module mostly works
        logarithms = torch.log1p(self.defects), hazard.log(), usage.log(), torch.log1p(tests)
        doubt = self.spread / usage
        return torch.stack([failing, failing / (tests + 1), *logarithms, self.reliability, tests, doubt], dim=-1)

    def prospects(self, periods: Tensor) -> Tensor:
        """Likewise, each module's mean reliability if shares of these periods went to it, and what that would gain."""
        columns = []
        for share in _SHARES_OF_TIME:
            after = torch.exp(self.defects * torch.log1p(-self.rate * torch.exp(-self.hazard * (periods * share))))
            columns += [after, torch.log(self.usage * (after - self.reliability).clamp(min=0) + _SMALL_GAIN)]
        return torch.stack(columns, dim=-1)


def time_features(periods: Tensor, modules: Tensor) -> Tensor:
    """(n, features) from two (n, 1)."""
    each = periods / modules
    return torch.cat([each, torch.log(each + 0.1), 1 / (periods + 1), 1 / (periods + 10), 1 / modules], dim=1)


class Standardised(nn.Module):
    """Features less their mean in these examples, in units of their spread there."""

    mean: Tensor
    scale: Tensor

    def __init__(self, examples: Tensor) -> None:
        super().__init__()
        spread, self.width = examples.std(dim=0), examples.shape[1]
        self.register_buffer("mean", examples.mean(dim=0))
        self.register_buffer("scale", torch.where(spread > _CONSTANT * examples.abs().mean(dim=0), 1 / spread, 0))

    def forward(self, features: Tensor) -> Tensor:
        return ((features - self.mean) * self.scale).clamp(-_FARTHEST, _FARTHEST)


class DeepSet(nn.Module):
    """Scores and a value, under the names that stable-baselines3 calls. The last of `widths` is the embedding's."""

    def __init__(self, family: Family, widths: Sequence[int], activation: type[nn.Module]) -> None:
        super().__init__()
        self.most_defects, self.longest = max(family.defects[1], 1), family.longest
        self.slots, self.run = family.slots, family.periods[1]
        modules, present, periods = self._read(_examples(family))
        own, prospects = (Standardised(x[present]) for x in (modules.features(), modules.prospects(periods)))
        self.embed = nn.Sequential(own, *create_mlp(own.width, widths[-1], list(widths[:-1]), activation))
        self.foresee = nn.Sequential(prospects, nn.Linear(prospects.width, widths[-1], bias=False))
        self.time = Standardised(time_features(periods, modules.size))
        hidden = create_mlp(2 * widths[-1] + self.time.width, 0, _CONTEXT, activation)
        self.context = nn.Sequential(*hidden, blank(_CONTEXT[-1], 3 * widths[-1]))
        self.activation = activation()

    def _read(self, observations: Tensor) -> tuple[Modules, Tensor, Tensor]:
        """The modules, which of them are present, and the periods left."""
        left, rate, lower, upper = observations[:, :-1].unflatten(1, (-1, FEATURES)).permute(2, 0, 1).contiguous()
        present = upper > 0
        size = present.sum(dim=1, keepdim=True).clamp(min=1)
        return Modules(left * self.most_defects, rate, lower, upper, size), present, observations[:, -1:] * self.longest

    def judge(self, own: Tensor, modules: Modules, periods: Tensor, present: Tensor | None) -> tuple[Tensor, Tensor]:
        """Each module's score and value. `own` is (n, slots, width), from `embed`; `present` is None if all are."""
        # A larger problem is shown as one of the largest size met in training, with as much time for each module. Near
        # the end that is next to none, while the best of so many can still have a whole run of tests; so add one.
        size = modules.size.clamp(max=self.slots)
        shown = torch.lerp(periods.clamp(max=self.run), periods, size / modules.size)
        embeddings = own + self.foresee(modules.prospects(shown))
        if present is not None:
            embeddings = embeddings * present[..., None]
        pools = embeddings.sum(dim=1) / modules.size, embeddings.amax(dim=1).clamp(min=0)  # as an absent one is 0
        context = self.context(torch.cat([*pools, self.time(time_features(shown, size))], dim=1))
        bias, score_weights, value_weights = context.unflatten(1, (3, -1)).split(1, dim=1)
        hidden = self.activation(embeddings + bias)
        return (hidden * score_weights).sum(dim=2), (hidden * value_weights).sum(dim=2)

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        modules, present, periods = self._read(observations)
        scores, values = self.judge(self.embed(modules.features()), modules, periods, present)
        # A module's value is learned as a share of the uses that fail in it, which is all that it has left to give.
        value = (values * modules.failing).sum(dim=1, keepdim=True) / modules.size
        return scores.masked_fill(~present, _ABSENT), _VALUE_UNIT * value * periods / (periods + modules.size)

    def forward_actor(self, observations: Tensor) -> Tensor:
        return self(observations)[0]

    def forward_critic(self, observations: Tensor) -> Tensor:
        return self(observations)[1]


def _examples(family: Family) -> Tensor:
    """Observations from all through an episode, roughly."""
    rng = np.random.default_rng(0)
    draws = draw(family, rng, max(2, min(_EXAMPLES, _EXAMPLES * 8 // family.slots)))
    left = rng.integers(draws.defects, endpoint=True)
    return torch.from_numpy(observe(family, draws, left, rng.integers(draws.horizon)))


class _Dueling(DeepSet):
    def forward(self, observations: Tensor) -> Any:
        scores, value = super().forward(observations)
        present = scores > _ABSENT
        centre = (scores * present).sum(dim=1, keepdim=True) / present.sum(dim=1, keepdim=True).clamp(min=1)
        return value + _Q_SPREAD * (scores - centre)


class ForFamily:
    """What both policies share. `ranges` are the arguments of the family, but for its utility."""

    net_arch: Any
    activation_fn: type[nn.Module]

    def __init__(self, *arguments: Any, ranges: Mapping[str, Any], **keywords: Any) -> None:
        self.ranges = dict(ranges)
        super().__init__(*arguments, **{"activation_fn": nn.Hardswish, "optimizer_class": Soap, **keywords})

    @property
    def deep_set(self) -> DeepSet:
        raise NotImplementedError

    def _made(self, kind: type[DeepSet]) -> DeepSet:
        if not isinstance(self.net_arch, list | tuple) or not self.net_arch:
            raise ValueError("for a family, net_arch is a list of the layers that each module passes through")
        return kind(Family(**self.ranges), self.net_arch, self.activation_fn)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"ranges": self.ranges}  # type: ignore[misc]


class DeepSetActorCritic(ForFamily, ActorCriticPolicy):
    @property
    def deep_set(self) -> Any:
        return self.mlp_extractor

    def _build(self, lr_schedule: Schedule) -> None:
        self.mlp_extractor, self.action_net, self.value_net = self._made(DeepSet), nn.Identity(), nn.Identity()  # type: ignore[assignment]
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]


class DeepSetQ(ForFamily, DQNPolicy):
    @property
    def deep_set(self) -> Any:
        return self.q_net.q_net[0]

    def make_q_net(self) -> QNetwork:
        network = super().make_q_net()
        network.q_net = nn.Sequential(self._made(_Dueling))
        return network.to(self.device)
