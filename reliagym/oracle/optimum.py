"""Solving a problem under either adversary, and remembering the optimum for later scores."""

from dataclasses import dataclass
from typing import Literal, overload

from reliagym.inputs.loading import ProblemLike, load_problem
from reliagym.model import checks
from reliagym.model.problem import Problem
from reliagym.oracle.caching import Cache
from reliagym.oracle.exact.grid import Grid
from reliagym.oracle.exact.induction import Induction
from reliagym.oracle.game import FixedSolution, solve_game
from reliagym.oracle.solution import Solution
from reliagym.oracle.storage import load_solution as load_solution

ADVERSARIES = ("adaptive", "fixed")


@dataclass(frozen=True)
class Optimum:
    value: float
    certainty_equivalent: float
    kind: str  # "exact", or "bound" where no more is known than that no policy does better


_optima: Cache[Optimum] = Cache(256)


@overload
def solve(problem: ProblemLike, adversary: Literal["adaptive"] = ...) -> Solution: ...
@overload
def solve(problem: ProblemLike, adversary: Literal["fixed"]) -> FixedSolution: ...
@overload
def solve(problem: ProblemLike, adversary: str) -> Solution | FixedSolution: ...
def solve(problem: ProblemLike, adversary: str = "adaptive") -> Solution | FixedSolution:
    """The exact optimum, and a policy that attains it. Raises `TooLargeError` if the states do not fit.

    The "adaptive" adversary picks the worst profile after seeing the final state, as the environment's
    return does. The "fixed" one must pick it before testing begins.
    """
    return _solve(load_problem(problem), checks.choice("adversary", adversary, ADVERSARIES), actions=True)


def optimum(problem: Problem, adversary: str = "adaptive") -> Optimum:
    return _optima.get(problem, adversary) or _optimum_of(_solve(problem, adversary, actions=False))


def informed_optimum(problem: Problem) -> Optimum:
    """The optimum of a tester who is told the hidden counts before the first test."""
    hidden, told = Grid(problem), Grid(load_problem(problem, defects=problem.defects))
    scaled_value = hidden.ending(hidden.root, Induction(told).run(actions=False)).flat[-1]
    return Optimum(float(told.scale.value(scaled_value)), float(told.scale.certainty_equivalent(scaled_value)), "exact")


def _solve(problem: Problem, adversary: str, actions: bool) -> Solution | FixedSolution:
    solution: Solution | FixedSolution
    if adversary == "fixed":
        solution = solve_game(problem)
    else:
        induction = Induction(Grid(problem))
        solution = Solution(induction, float(induction.run(actions).flat[-1]))
    _optima.put(problem, adversary, _optimum_of(solution))
    return solution


def _optimum_of(solution: Solution | FixedSolution) -> Optimum:
    # Where the game's worst profile is not certified, the value still meets its upper bound.
    kind = "exact" if isinstance(solution, Solution) or solution.certified else "bound"
    return Optimum(solution.value, solution.certainty_equivalent, kind)
