"""Score a rule of your own beside the built-in policies, and see where it errs."""

import numpy as np

import reliagym as rg

problem = rg.load_problem("default")


def least_reliable(observation):
    defects = np.rint(observation[:-1] * problem.defects)
    return np.argmin((1 - problem.detection) ** defects)


print(rg.compare(problem, {"least reliable": least_reliable, "index": "index", "random": "random"}))
print()
print(rg.breakdown(problem, least_reliable, top=3))
