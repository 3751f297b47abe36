"""The exact minimum of p · r over an ellipsoid cut by the simplex, for many r at once.

The path p(τ) = argmin over the simplex of ½ (p − c)' Σ⁻¹ (p − c) + τ p · r starts at the centre c
and is piecewise linear. The answer is where it leaves the ellipsoid, or where it ends. On one face of
the simplex, the free shares and the multipliers of the shares held at zero form one vector

    y(τ) = start − τ · slope(r),

and the path moves to a neighbouring face when an entry of y reaches zero. All the r that are on the
same face take that step together.
"""

from dataclasses import dataclass

import numpy as np

from reliagym.support.arrays import Floats, Ints

_SLACK = 1e-13  # an entry of y this far below zero is rounding


@dataclass
class CutEllipsoid:
    center: Floats
    covariance: Floats
    radius: float

    def __post_init__(self) -> None:
        size = np.abs(self.covariance).max()  # at size 1, multipliers and shares are alike in scale
        self.covariance, self.radius = self.covariance / size, self.radius * np.sqrt(size)

    def reach(self) -> Floats:
        """How far each share can move from the centre, were it not for the simplex's edges."""
        pull = self.covariance.sum(axis=1)
        return self.radius * np.sqrt(np.maximum(np.diag(self.covariance) - pull**2 / pull.sum(), 0))

    def minimise(self, r: Floats) -> Floats:
        """The minimising p for each column of r."""
        p, turns = self._follow(frozenset(), r)
        waiting = {frozenset([i]): [columns] for i, columns in turns}
        for _ in range(50 * len(r)):
            if not waiting:
                return np.maximum(p, 0.0, out=p)
            faces, waiting = waiting, {}
            for zeros, parts in faces.items():
                columns = np.concatenate(parts)
                ends, turns = self._follow(zeros, r.take(columns, axis=1))
                p[:, columns] = ends
                for i, turning in turns:
                    waiting.setdefault(zeros ^ {i}, []).append(columns[turning])
        raise ArithmeticError("the worst profile was not found: profile.covariance is too near to singular")

    def _follow(self, zeros: frozenset[int], r: Floats) -> tuple[Floats, list[tuple[int, Ints]]]:
        """Follow each path on one face: where it would end, and which columns first turn at which share."""
        m = len(r)
        held = sorted(zeros)
        free = np.ones(m, bool)
        free[held] = False
        constraints = np.zeros((1 + len(held), m))
        constraints[0] = free
        constraints[np.arange(1, len(constraints)), held] = 1
        pull = self.covariance @ constraints.T
        inverse = np.linalg.inv(constraints @ pull)

        miss = np.concatenate([[self.center[held].sum()], -self.center[held]])
        multipliers = inverse @ miss
        start = self.center + pull @ multipliers
        start[held] = multipliers[1:] - multipliers[0]  # the first constraint leaves the held shares out
        room = np.sqrt(max(self.radius**2 - miss @ multipliers, 0.0))

        # Only differences between free modules move p. Scaled to 1, they neither cancel nor underflow.
        relative = r - r[np.argmax(free)]
        outside = relative[held]
        relative[held] = 0
        size = np.maximum(np.abs(relative).max(axis=0), 1e-290)
        relative /= size
        weights = (inverse @ pull.T) @ relative
        slope = self.covariance @ relative
        slope -= pull @ weights
        length = np.sqrt(np.maximum(np.einsum("ij,ij->j", slope, relative), 1e-30))
        slope[held] = weights[0] - weights[1:] - np.clip(outside / size, -1e200, 1e200)

        y = slope * (-room / length)
        y += start[:, None]
        turning = np.flatnonzero(y.min(axis=0) < -_SLACK)
        blocked, slope = y.take(turning, axis=1) < -_SLACK, slope.take(turning, axis=1)
        y[held] = 0
        # Clearing the rounding from `start` makes simultaneous turns go in the order of the modules.
        start[np.abs(start) < _SLACK / 2] = 0
        blocked &= slope > 0
        when = np.divide(start[:, None], slope, out=np.full(slope.shape, np.inf), where=blocked)
        soonest = when.min(axis=0)
        undecided, turns = soonest < np.inf, []
        for i in np.flatnonzero(blocked.any(axis=1)):
            if (chosen := undecided & (when[i] == soonest)).any():
                turns.append((int(i), turning[chosen]))
                undecided &= ~chosen
        return y, turns
