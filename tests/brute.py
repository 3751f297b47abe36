"""The model by enumeration, in 60-digit decimals. It shares no code with the oracle."""

import itertools
import math
from decimal import Decimal, localcontext
from functools import cache

import numpy as np


class Brute:
    """A history is (defects removed, tests run, budget left, period). Values are U, or U − 1 if exponential."""

    def __init__(self, problem):
        self.problem, self.m = problem, len(problem.modules)
        self.gamma = Decimal(problem.utility.gamma) if problem.utility.kind == "exponential" else None
        self.triggers = [each.detection if each.trigger is None else each.trigger for each in problem.modules]
        self.start = (0,) * self.m, (0,) * self.m, problem.budget, 0
        self.best, self.belief, self.final = cache(self.best), cache(self.belief), cache(self.final)

    def belief(self, i, removed, tests):
        """{defects left: probability}."""
        module = self.problem.modules[i]
        if isinstance(module.defects, int):
            return {module.defects - removed: Decimal(1)}
        missed = power(1 - Decimal(module.detection), tests)
        weights = {
            n - removed: Decimal(w) * math.perm(n, removed) * power(missed, n - removed)
            for n, w in zip(module.defects.values, module.defects.weights, strict=True)
            if n >= removed
        }
        return {x: w / sum(weights.values()) for x, w in weights.items() if w}

    def final(self, removed, tests):
        total = Decimal(0)
        for cells in itertools.product(*(self.belief(i, removed[i], tests[i]).items() for i in range(self.m))):
            r = np.array([(1 - phi) ** x for phi, (x, _) in zip(self.triggers, cells, strict=True)])
            delivered = Decimal(float(self.problem.profile.worst(r) @ r))
            utility = (
                -(-delivered / self.gamma).exp() if self.gamma else Decimal(self.problem.utility(float(delivered)))
            )
            total += math.prod(w for _, w in cells) * utility
        return total

    def allowed(self, history):
        budget = history[2]
        return [i for i, module in enumerate(self.problem.modules) if budget is None or module.cost <= budget]

    def ended(self, history):
        return history[3] == self.problem.horizon or not self.allowed(history)

    def q(self, history, action, value):
        removed, tests, budget, period = history
        if action == self.m:
            return self.final(removed, tests)
        module, delay = self.problem.modules[action], Decimal(self.problem.delay_cost)
        if action not in self.allowed(history):
            return value((removed, tests, budget, period + 1)) - delay
        gone, total = Decimal(module.detection) * Decimal(module.fix), -delay
        for x, weight in self.belief(action, removed[action], tests[action]).items():
            for k in range(x + 1):
                if chance := weight * math.comb(x, k) * power(gone, k) * power(1 - gone, x - k):
                    after = plus(removed, action, k), plus(tests, action, self.problem.hidden)
                    total += chance * value((*after, budget and budget - module.cost, period + 1))
        return total

    def best(self, history):
        if self.ended(history):
            return self.final(*history[:2])
        return max(self.q(history, action, self.best) for action in range(self.problem.n_actions))

    def follow(self, choose):
        """The certainty equivalent of `choose(history) -> {action: probability}`."""

        @cache
        def value(history):
            if self.ended(history):
                return self.final(*history[:2])
            return sum(Decimal(p) * self.q(history, action, value) for action, p in choose(history).items())

        return self.equivalent(lambda: value(self.start))

    def equivalent(self, compute):
        with localcontext(prec=60):
            value = compute()
            return float(-self.gamma * (-value).ln()) if self.gamma else self.problem.utility.inverse(float(value))


def power(base, exponent):
    return base**exponent if exponent else Decimal(1)


def plus(counts, i, step):
    return (*counts[:i], counts[i] + step, *counts[i + 1 :])
