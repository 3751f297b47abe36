"""What a user would write without reliagym: a general sparse solver, and plain NumPy."""

from functools import reduce

import numpy as np
from scipy import sparse, stats


def _ingredients(problem):
    counts = [np.arange(most + 1) for most in problem.defects]
    pairs = list(zip(counts, problem.detection, strict=True))
    matrices = [stats.binom.pmf(x, x[:, None], 1 - theta) for x, theta in pairs]
    shares = [p * (1 - theta) ** x for p, (x, theta) in zip(problem.profile.nominal, pairs, strict=True)]
    return matrices, reduce(np.add.outer, shares)


def numpy_solve(problem):
    matrices, values = _ingredients(problem)
    actions = []
    for _ in range(problem.horizon):
        q = np.stack([np.moveaxis(np.tensordot(m, values, (1, i)), 0, i) for i, m in enumerate(matrices)])
        values = q.max(axis=0)
        actions.append(q.argmax(axis=0).astype(np.uint8))
    return float(values.flat[-1])


def quantecon_solve(problem):
    from quantecon.markov import DiscreteDP, backward_induction

    matrices, terminal = _ingredients(problem)
    size, m = terminal.size, len(matrices)
    blocks = []
    for i, matrix in enumerate(matrices):
        before, after = (sparse.identity(int(np.prod(part))) for part in (terminal.shape[:i], terminal.shape[i + 1 :]))
        blocks.append(sparse.kron(sparse.kron(before, sparse.coo_matrix(matrix), "coo"), after, "csr"))
    states, actions = np.divmod(np.arange(size * m), m)  # in the order that DiscreteDP need not sort
    transitions = sparse.vstack(blocks, "csr")[actions * size + states]
    del blocks
    process = DiscreteDP(np.zeros(size * m), transitions, 1.0, states, actions)
    return float(backward_induction(process, problem.horizon, terminal.ravel())[0][0, -1])
