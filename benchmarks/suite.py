"""How much adapting is worth on each problem of the suite: `python -m benchmarks.suite`."""

import math

import numpy as np

import reliagym as rg
from reliagym.support.text import table_text


def main() -> None:
    rows = []
    for name in (*rg.SUITE, "default", "four-modules", "paper-objective"):
        problem = rg.load_problem(name)
        always = (rg.make_policy("random", problem, weights=w) for w in np.eye(len(problem.modules)))
        fixed = max(rg.evaluate(problem, policy).certainty_equivalent for policy in always)
        plan, optimum = rg.evaluate(problem, "plan"), rg.solve(problem).certainty_equivalent
        figures = (
            optimum,
            rg.evaluate(problem, "random").certainty_equivalent,
            fixed,
            plan.certainty_equivalent,
        )
        states = math.prod((problem.defects + 1).tolist())
        rows.append([name, f"{states:,}", *(f"{x:z.4f}" for x in (*figures, plan.regret)), f"{plan.normalized:.3f}"])
    header = ["problem", "states", "optimum", "random", "best module", "plan", "adapting", "plan, normalized"]
    print(table_text(header, rows))


if __name__ == "__main__":
    main()
