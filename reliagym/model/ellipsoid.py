"""The exact minimum of p · r over an ellipsoid cut by the simplex, for many r at once.

The path p(τ) = argmin over the simplex of ½ (p − c)' Σ⁻¹ (p − c) + τ p · r starts at the centre c
and is piecewise linear. The answer is where it leaves the ellipsoid, or where it ends. On one face of
the simplex, the free shares and the multipliers of the shares held at zero form one vector

    y(τ) = start − τ · slope(r),

and the path moves to a neighbouring face when an entry of y reaches zero. All the r that are on the
same face take that step together.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reliagym.support.arrays import Floats, Ints

_SLACK = 1e-13  # an entry of y this far below zero is rounding
_FLAT = 1e-12  # and so is a slope this small beside the steepest; following it would go round in circles
_KEPT = 2**20  # matrix entries of the faces that are remembered
_TURNS = 50  # for each module; a path turns once or twice at each, so more means that rounding makes it circle
_TINY, _HUGE = 1e-290, 1e200  # what a difference is divided by, and the quotient, stay clear of overflow
_LEAST_SQUARE = 1e-30  # of a slope's length, where r is the same in all free modules


class _Face(NamedTuple):
    start: Floats
    room: float  # of the radius, once the face is reached
    across: Floats  # the part of L that moves p within the face
    pressure: Floats  # how r moves the multipliers of the held shares


@dataclass
class CutEllipsoid:
    center: Floats
    covariance: Floats
    radius: float

    def __post_init__(self) -> None:
        size = np.abs(self.covariance).max()  # at size 1, multipliers and shares are alike in scale
        self.covariance, self.radius = self.covariance / size, self.radius * np.sqrt(size)
        # Σ = L L'. Shares sum to 1, so a covariance estimated from usage is close to singular, and
        # working with L loses half as many digits.
        self._root = np.linalg.cholesky(self.covariance)
        self._faces: dict[frozenset[int], _Face] = {}

    def reach(self) -> Floats:
        """How far each share can move from the centre, were it not for the simplex's edges."""
        return self.radius * np.linalg.norm(self._face(frozenset()).across, axis=1) * (len(self.center) > 1)

    def minimise(self, r: Floats) -> Floats:
        """The minimising p for each column of r."""
        p, turns = self._follow(frozenset(), r)
        waiting = {frozenset([i]): [columns] for i, columns in turns}
        for _ in range(_TURNS * len(r)):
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

    def _face(self, zeros: frozenset[int]) -> _Face:
        if zeros in self._faces:
            return self._faces[zeros]
        held = sorted(zeros)
        # The constraints A p = b: all shares sum to 1, and the held ones are 0. Then (A L)' = Q R.
        basis, triangle = np.linalg.qr(np.vstack([self._root.sum(axis=0), self._root[held]]).T)
        inverse, pull = np.linalg.inv(triangle), self._root @ basis
        shift = -self.center[held] @ inverse[1:]
        start = self.center + pull @ shift
        start[held] = inverse[1:] @ shift
        # Clearing the rounding from `start` makes simultaneous turns go in the order of the modules.
        start[np.abs(start) < _SLACK / 2] = 0
        room = max(self.radius**2 - float(shift @ shift), 0.0) ** 0.5
        face = _Face(start, room, self._root - pull @ basis.T, inverse[1:] @ pull.T)
        if len(self._faces) * self._root.size < _KEPT:
            self._faces[zeros] = face
        return face

    def _follow(self, zeros: frozenset[int], r: Floats) -> tuple[Floats, list[tuple[int, Ints]]]:
        """Follow each path on one face: where it would end, and which columns first turn at which share."""
        start, room, across, pressure = self._face(zeros)
        held, free = sorted(zeros), np.ones(len(r), bool)
        free[held] = False

        # Only differences between free modules move p. Scaled to 1, they neither cancel nor underflow.
        relative = r - r[np.argmax(free)]
        outside = relative[held]
        relative[held] = 0
        size = np.maximum(np.abs(relative).max(axis=0), _TINY)
        relative /= size
        slope = across.T @ relative
        length = np.sqrt(np.maximum(np.einsum("ij,ij->j", slope, slope), _LEAST_SQUARE))
        slope = across @ slope
        slope[held] = -(pressure @ relative) - np.clip(outside / size, -_HUGE, _HUGE)

        y = slope * (-room / length)
        y += start[:, None]
        turning = np.flatnonzero(y.min(axis=0) < -_SLACK)
        blocked, slope = y.take(turning, axis=1) < -_SLACK, slope.take(turning, axis=1)
        y[held] = 0
        blocked &= slope > _FLAT * slope[free].max(axis=0)
        when = np.divide(start[:, None], slope, out=np.full(slope.shape, np.inf), where=blocked)
        soonest = when.min(axis=0)
        undecided, turns = soonest < np.inf, []
        for i in np.flatnonzero(blocked.any(axis=1)):
            if (chosen := undecided & (when[i] == soonest)).any():
                turns.append((int(i), turning[chosen]))
                undecided &= ~chosen
        return y, turns
