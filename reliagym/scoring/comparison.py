"""Several policies on one problem, as a table."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from functools import cached_property
from typing import Any

from reliagym.agents.registry import as_policy, check_name, is_built_in
from reliagym.inputs.loading import ProblemLike, load_problem
from reliagym.model.policy import Policy
from reliagym.oracle.exact.outcome import Outcome
from reliagym.scoring.evaluation import Evaluator, Score, evaluator_for
from reliagym.scoring.information import cost_of_not_knowing
from reliagym.support.errors import ProblemError, unknown
from reliagym.support.output import StrPath, write_csv
from reliagym.support.text import table_text

_SMALL = ("optimal", "index", "plan", "myopic", "min-defects", "markov", "random")
_LARGE = ("index", "plan", "min-defects", "random")
_KEPT_STATES = 2**23  # an exact outcome larger than this is computed again when a picture needs it


class Comparison(Mapping[str, Score]):
    """The scores by name. It prints as a table."""

    def __init__(self, evaluator: Evaluator, policies: dict[str, Policy]) -> None:
        self.problem, self.policies, self._evaluator = evaluator.problem, policies, evaluator
        self.optimum = evaluator.optimum()
        self._scores: dict[str, Score] = {}
        self._outcomes: dict[str, Outcome] = {}
        for name, policy in policies.items():
            outcome = evaluator.outcome(policy)
            self._scores[name] = evaluator.score(outcome)
            if not outcome.exact or math.prod((self.problem.defects + 1).tolist()) <= _KEPT_STATES:
                self._outcomes[name] = outcome

    def __getitem__(self, name: str) -> Score:
        return self._scores[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._scores)

    def __len__(self) -> int:
        return len(self._scores)

    def outcome(self, name: str) -> Outcome:
        if name not in self:
            raise unknown("policy", name, self)
        return self._outcomes.get(name) or self._evaluator.outcome(self.policies[name])

    @cached_property
    def not_knowing(self) -> Any:
        """Under priors, what a tester who was told the truth would gain; else None."""
        hidden = self.problem.hidden and self._evaluator.adversary == "adaptive"
        return cost_of_not_knowing(self._evaluator) if hidden else None

    @property
    def notes(self) -> list[str]:
        notes = []
        if not all(score.exact for score in self.values()):
            notes.append("Estimated figures are simulated with common random numbers; ± is one standard error.")
        if self.optimum.kind == "bound":
            notes.append("Regret and normalized are against the bound: up to sampling error, true regret is no more.")
        if self.not_knowing:
            notes.append(str(self.not_knowing))
        return notes + list(dict.fromkeys(note for score in self.values() for note in score.notes))

    @property
    def _limited(self) -> bool:
        return self.problem.budget is not None or self.problem.release is not None

    def header(self) -> list[str]:
        columns = ["policy", "figures", "value", "CE", "regret", "normalized", "mean", "sd"]
        return columns + ["tests", "spend"] * self._limited

    def rows(self) -> list[list[str]]:
        rows = []
        for name, score in self.items():
            digits = 10 if score.exact else 6
            value, equivalent = f"{score.value:.{digits}f}", f"{score.certainty_equivalent:.{digits}f}"
            if not score.exact:
                value += f" ± {score.stderr:.6f}"
                equivalent += f" ± {score.certainty_equivalent_stderr:.6f}"
            normalized = "?" if math.isnan(score.normalized) else f"{score.normalized:z.4f}"
            judged = [equivalent, f"{score.regret:z.6f}", normalized] if score.reliable else ["unreliable", "?", "?"]
            row = [name, "exact" if score.exact else "estimated", value, *judged]
            row += [f"{score.mean:.4f}", f"{math.sqrt(score.variance):.4f}"]
            rows.append(row + [f"{score.tests:.2f}", f"{score.spend:.2f}"] * self._limited)
        return rows

    def to_dict(self) -> dict[str, Any]:
        """The document that `reliagym compare --json` prints."""
        return {
            "optimum": asdict(self.optimum) | {"exact": self.optimum.kind == "exact"},
            "policies": [{"name": name} | score.to_dict() for name, score in self.items()],
            "adversary": self._evaluator.adversary,
            "not_knowing": self.not_knowing and asdict(self.not_knowing),
            "notes": self.notes,
        }

    def to_csv(self, path: StrPath) -> None:
        """One row per policy, at full precision."""
        rows = self.to_dict()["policies"]
        write_csv(path, [key for key in rows[0] if key not in ("tests_by_module", "notes")], rows)

    def __repr__(self) -> str:
        best = self.optimum
        title = "Optimum (exact)" if best.kind == "exact" else "Upper bound on the optimum"
        first = f"{title}: value {best.value:.10f}, certainty equivalent (CE) {best.certainty_equivalent:.10f}"
        parts = [first, table_text(self.header(), self.rows(), 2), "\n".join(self.notes)]
        return "\n\n".join(filter(None, parts))


def compare(
    problem: ProblemLike,
    policies: Mapping[str, Any] | Iterable[Any] | None = None,
    *,
    method: str = "auto",
    episodes: int | None = None,
    seed: int = 0,
    deterministic: bool = True,
    adversary: str = "adaptive",
    profile: Any = None,
    steps: int | None = None,
) -> Comparison:
    """Score several policies, given by name or in a list; by default, the built-in ones that suit the size.

    `steps` is the training budget of "ppo", "dqn" and "a2c". The other arguments are those of `evaluate`.
    """
    problem = load_problem(problem)
    evaluator = evaluator_for(problem, profile, method=method, episodes=episodes, seed=seed, adversary=adversary)
    named = _named((_SMALL if evaluator.solvable else _LARGE) if policies is None else policies)
    for policy in named.values():
        check_name(policy)
    made = {
        name: as_policy(
            named[name],
            problem,
            deterministic=deterministic,
            adversary=adversary,
            seed=evaluator.seed,
            steps=steps,
        )
        # Files and models first, so that a bad one is refused before any solving or training.
        for name in sorted(named, key=lambda name: (is_built_in(named[name]), name != "optimal"))
    }
    return Comparison(evaluator, {name: made[name] for name in named})


def _named(policies: Any) -> dict[str, Any]:
    if isinstance(policies, Mapping):
        named = {str(name): policy for name, policy in policies.items()}
    else:
        named = {}
        for policy in policies if isinstance(policies, Iterable) and not isinstance(policies, str) else [policies]:
            label = getattr(policy, "__name__", type(policy).__name__)
            name = label = os.fspath(policy) if isinstance(policy, str | os.PathLike) else label
            for k in range(2, len(named) + 2):
                name = f"{label} ({k})" if name in named else name
            named[name] = policy
    if not named:
        raise ProblemError("policies is empty: give at least one to compare")
    return named
