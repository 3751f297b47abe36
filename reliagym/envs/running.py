"""What releasing now would deliver in each episode of a batch, as far as the tester knows.

The shaped reward needs it after every step. A step changes one module, so only that one is worked out again.
"""

import numpy as np

from reliagym.envs import kernels
from reliagym.envs.episodes import Arrays, Rows
from reliagym.support.arrays import Floats, Ints


class Running:
    """For any set of profiles: it keeps each module's reliability, and asks the set for the worst case."""

    def __init__(self, episodes: Arrays) -> None:
        self.episodes, self.r = episodes, np.ones(episodes.left.shape)
        self._row_starts = np.arange(0, self.r.size, self.r.shape[1])

    def restart(self, rows: Rows) -> None:
        """Follow these episodes into their new start."""
        self.r[rows] = self.episodes.expected(rows)

    def update(self, actions: Ints) -> None:
        """Follow a step. Where it ran no test, some module is worked out again to no effect."""
        modules = np.minimum(actions, self.r.shape[1] - 1)
        cells = self._row_starts + modules
        self._replace(cells, modules, self.episodes.expected_at(cells, modules))

    def _replace(self, cells: Ints, modules: Ints, r: Floats) -> None:
        self.r.reshape(-1)[cells] = r

    def reliability(self) -> Floats:
        return self.episodes.deliver(r=self.r)[0]


class _Summed(Running):
    """With one known profile, the reliability is a sum, of which a step changes one term."""

    def __init__(self, episodes: Arrays, usage: Floats) -> None:
        super().__init__(episodes)
        self.usage, self.total = usage, np.zeros(len(self.r))

    def restart(self, rows: Rows) -> None:
        self.r[rows] = r = self.episodes.expected(rows)
        self.total[rows] = r @ self.usage if self.usage.ndim == 1 else np.einsum("ni,ni->n", r, self.usage[rows])

    def _replace(self, cells: Ints, modules: Ints, r: Floats) -> None:
        self.total += self.usage.take(modules if self.usage.ndim == 1 else cells) * (r - self.r.take(cells))
        super()._replace(cells, modules, r)

    def reliability(self) -> Floats:
        return self.total


class _Sorted(Running):
    """With intervals, the worst case rests on the modules' order, which a step hardly changes."""

    def __init__(self, episodes: Arrays, box: tuple[Floats, Floats]) -> None:
        super().__init__(episodes)
        self.box, self.order = box, np.tile(np.arange(self.r.shape[1], dtype=np.uint32), (len(self.r), 1))

    def reliability(self) -> Floats:
        result = np.empty(len(self.r))
        kernels.compiled(kernels.worst_in_boxes)(self.r, self.order, *self.box, result)
        return result


def follow(episodes: Arrays) -> Running:
    """The quickest way for these episodes."""
    n, m = episodes.left.shape
    if episodes.usage is not None:
        return _Summed(episodes, episodes.usage)
    # A restart costs an insertion sort from any order, m² steps, which only an episode of m periods repays.
    if episodes.box is not None and n > kernels.SMALL_BATCH and m <= episodes.rules().longest:
        return _Sorted(episodes, episodes.box)
    return Running(episodes)
