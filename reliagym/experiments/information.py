"""What not knowing the counts and rates costs."""

from dataclasses import dataclass

from reliagym.experiments.scoring import Judge
from reliagym.model.problem import Problem
from reliagym.oracle.optimum import informed_optimum, optimum


@dataclass(frozen=True)
class NotKnowing:
    informed: float  # the certainty equivalent of a tester who is told the truth at the start
    cost: float  # that, less the best without
    kind: str

    def __str__(self) -> str:
        return f"Not knowing the truth costs {self.cost:z.6f} in CE: a tester told it would get {self.informed:.6f}."


def cost_of_not_knowing(judge: Judge) -> NotKnowing | None:
    return exact_cost(judge.problem) if judge.solvable else None


def exact_cost(problem: Problem) -> NotKnowing:
    informed = informed_optimum(problem).certainty_equivalent
    return NotKnowing(informed, max(0.0, informed - optimum(problem).certainty_equivalent), "exact")
