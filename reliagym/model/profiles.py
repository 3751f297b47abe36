"""The sets of operational profiles, and the worst profile in each.

`r` always holds module reliabilities (1 − θᵢ)^xᵢ, so that R(x, p) = p · r.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np

from reliagym.model import checks, kinds, limits
from reliagym.model.ellipsoid import CutEllipsoid
from reliagym.support.arrays import Floats, frozen
from reliagym.support.errors import ProblemError, show

_MOST_CORNER_MODULES = 12  # an interval set has up to m · 2^(m − 1) corners
_TYPED_ROUNDING = 1e-9  # a sum of limits, or a matrix, may be this far off for having been typed in decimals
_CORNER_DIGITS = 13  # corners that agree to this many are one
_CORNER_SLACK = 1e-12  # the rounding in a sum of rooms
_CONDITION = 1e-13  # of the largest eigenvalue; a smaller one is rounding
_TINY = 1e-100  # an eigenvalue below this would underflow when squared and scaled
_PROBES, _PROBE_SLACK = 16, 1e-3  # for a user's own set, whose worst profile may come from a rough numerical search
_SHORT_ROWS, _MANY_ENTRIES = 4, 1024  # NumPy sorts many short rows more slowly than it compares their columns


class Profile(ABC):
    """The operational profiles that may be true: a set P of usage shares, each of which sums to 1.

    The reliability delivered is that under the worst profile of the set. For a set of your own, write a frozen
    dataclass with `kind`, `nominal`, `box` and a vectorised `worst`; `register_profile` lets files name it. Add
    `on_grid` if broadcasting is faster, and `corners` to certify the fixed adversary.

    Attributes:
        kind: The name of this kind of set in files.

    Examples:
        >>> profile = rg.load_problem("default").profile
        >>> profile
        Interval(lower=(0.3, 0.5), upper=(0.5, 0.7))
        >>> profile.worst(np.array([0.9, 0.6]))  # as much usage as possible goes to the less reliable module
        array([0.3, 0.7])
    """

    kind: ClassVar[str]

    @property
    @abstractmethod
    def nominal(self) -> Floats:
        """A central profile of the set."""

    @property
    @abstractmethod
    def box(self) -> tuple[Floats, Floats]:
        """Lower and upper shares that enclose the set."""

    @abstractmethod
    def worst(self, r: Floats) -> Floats:
        """The profile that minimises p · r, for each r along the last axis."""

    def reliability(self, r: Floats) -> Floats:
        """The minimum of p · r, for each r along the last axis."""
        return np.einsum("...i,...i->...", self.worst(r), r)

    def on_grid(self, axes: Sequence[Floats]) -> Floats:
        """`reliability` for one array per module, broadcast against each other."""
        return self.reliability(np.moveaxis(np.stack(np.broadcast_arrays(*axes)), 0, -1))

    def corners(self) -> Floats | None:
        """Rows that include every extreme point of the set, or None if they are too many."""
        return np.unique(self.worst(np.eye(len(self.nominal))), axis=0) if len(self.nominal) <= 2 else None

    @property
    def known(self) -> bool:
        """Whether the set is a single profile."""
        return bool(np.array_equal(*self.box))


def _weighted(p: Floats, axes: Sequence[Floats]) -> Floats:
    # From the last axis back, so that only the final sum is as large as the grid, with long inner loops.
    return np.asarray(sum(share * r for share, r in zip(p[::-1], axes[::-1], strict=True)))


@dataclass(frozen=True)
class Point(Profile):
    """One known profile, `p`."""

    kind: ClassVar[str] = "point"
    p: tuple[float, ...]

    def __post_init__(self) -> None:
        kinds.settle(self, p=checks.shares("profile.p", self.p))

    @cached_property
    def nominal(self) -> Floats:
        return frozen(self.p)

    @property
    def box(self) -> tuple[Floats, Floats]:
        return self.nominal, self.nominal

    def worst(self, r: Floats) -> Floats:
        p = np.empty(r.shape)
        p[...] = self.nominal
        return p

    def reliability(self, r: Floats) -> Floats:
        return r @ self.nominal

    def on_grid(self, axes: Sequence[Floats]) -> Floats:
        return _weighted(self.nominal, axes)

    def corners(self) -> Floats:
        return self.nominal[None]


@dataclass(frozen=True)
class Scenarios(Profile):
    """A few possible profiles, the rows of `p`."""

    kind: ClassVar[str] = "scenarios"
    p: tuple[tuple[float, ...], ...]

    def __post_init__(self) -> None:
        rows = checks.items("profile.p", self.p)
        size = len(checks.items("profile.p[0]", rows[0]))
        kinds.settle(self, p=tuple(checks.shares(f"profile.p[{k}]", p, size) for k, p in enumerate(rows)))

    @cached_property
    def _rows(self) -> Floats:
        return frozen(self.p)

    @cached_property
    def nominal(self) -> Floats:
        return frozen(self._rows.mean(axis=0))

    @property
    def box(self) -> tuple[Floats, Floats]:
        return self._rows.min(axis=0), self._rows.max(axis=0)

    def worst(self, r: Floats) -> Floats:
        return self._rows.take(np.argmin(r @ self._rows.T, axis=-1), axis=0)

    def on_grid(self, axes: Sequence[Floats]) -> Floats:
        least = _weighted(self._rows[0], axes)
        for p in self._rows[1:]:
            np.minimum(least, _weighted(p, axes), out=least)
        return least

    def corners(self) -> Floats:
        return self._rows


@dataclass(frozen=True)
class Interval(Profile):
    """Every share starts at its lower limit; the rest of the usage goes to the least reliable first."""

    kind: ClassVar[str] = "interval"
    lower: tuple[float, ...]
    upper: tuple[float, ...]

    def __post_init__(self) -> None:
        lower = checks.numbers("profile.lower", self.lower, 0, 1)
        upper = checks.numbers("profile.upper", self.upper, 0, 1, len(lower))
        empty = "the profile set is empty: "
        for i, (low, high) in enumerate(zip(lower, upper, strict=True)):
            if low > high:
                raise ProblemError(f"{empty}profile.lower[{i}] = {low} is above profile.upper[{i}] = {high}")
        if (total := math.fsum(lower)) > 1 + _TYPED_ROUNDING:
            raise ProblemError(f"{empty}profile.lower {show(self.lower)} sums to {total:.10g}, above 1")
        if (total := math.fsum(upper)) < 1 - _TYPED_ROUNDING:
            raise ProblemError(f"{empty}profile.upper {show(self.upper)} sums to {total:.10g}, below 1")
        kinds.settle(self, lower=lower, upper=upper)

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        return frozen(self.lower), frozen(self.upper)

    @cached_property
    def _parts(self) -> tuple[Floats, Floats, float]:
        """The lower limits, the room above each, and the usage left to place."""
        lower, upper = self.box
        return lower, upper - lower, max(0.0, 1 - math.fsum(self.lower))

    @cached_property
    def nominal(self) -> Floats:
        lower, room, spare = self._parts
        return frozen(lower + room * (min(1.0, spare / room.sum()) if room.any() else 0.0))

    def worst(self, r: Floats) -> Floats:
        lower, room, spare = self._parts
        if r.shape[-1] <= _SHORT_ROWS and r.size > _MANY_ENTRIES:
            return np.stack(self._shares(list(np.moveaxis(r, -1, 0))), axis=-1)
        order = np.argsort(r, axis=-1, kind="stable")
        rooms = room[order]
        extra = np.minimum(np.maximum(spare - (rooms.cumsum(axis=-1) - rooms), 0.0), rooms)
        p = np.empty(r.shape)
        np.put_along_axis(p, order, extra, axis=-1)
        return p + lower

    def _shares(self, axes: Sequence[Floats]) -> list[Floats]:
        """The same sort by pairwise comparisons, which broadcast."""
        lower, room, spare = self._parts
        shares = []
        for i, r in enumerate(axes):
            rest = np.full(r.shape, lower[i] + spare)
            for j in reversed(range(len(axes))):
                if j != i:
                    rest = rest - room[j] * (axes[j] <= r if j < i else axes[j] < r)
            shares.append(np.clip(rest, lower[i], lower[i] + room[i], out=rest))
        return shares

    def on_grid(self, axes: Sequence[Floats]) -> Floats:
        return np.asarray(sum(p * r for p, r in zip(self._shares(axes), axes, strict=True)))

    def corners(self) -> Floats | None:
        _, room, spare = self._parts
        free = np.flatnonzero(room)
        if len(free) > _MOST_CORNER_MODULES:
            return None
        # A corner has some modules full, at most one partly filled, and the rest at their lower limit.
        ranks = []
        for full in itertools.product((0.0, 2.0), repeat=len(free)):
            rank = np.full(len(room), 2.0)
            rank[free] = full
            if (rest := spare - room[rank == 0].sum()) >= -_CORNER_SLACK:
                ranks += [np.where(np.arange(len(room)) == i, 1, rank) for i in free if room[i] >= rest - _CORNER_SLACK]
        points = self.worst(np.array(ranks)) if ranks else self.nominal[None]
        return points[np.unique(points.round(_CORNER_DIGITS), axis=0, return_index=True)[1]]


@dataclass(frozen=True)
class Ellipsoid(Profile):
    """The profiles with (p − center)' covariance⁻¹ (p − center) ≤ radius²."""

    kind: ClassVar[str] = "ellipsoid"
    center: tuple[float, ...]
    covariance: tuple[tuple[float, ...], ...]
    radius: float

    def __post_init__(self) -> None:
        center = checks.shares("profile.center", self.center)
        m = checks.whole("the number of modules under an ellipsoid", len(center), 1, limits.ELLIPSOID_MODULES)
        rows, size = checks.items("profile.covariance", self.covariance, m), limits.ELLIPSOID_SIZE
        matrix = np.array(
            [checks.numbers(f"profile.covariance[{i}]", row, -size, size, m) for i, row in enumerate(rows)]
        )
        if np.abs(matrix - matrix.T).max() > _TYPED_ROUNDING * np.abs(matrix).max():
            raise ProblemError(f"profile.covariance must be symmetric, not {show(rows)}")
        matrix = (matrix + matrix.T) / 2
        least, most = np.linalg.eigvalsh(matrix)[[0, -1]]
        if least <= max(_CONDITION * most, _TINY):
            raise ProblemError(
                f"profile.covariance must be positive definite, but {show(rows)} has the eigenvalue {least:.3g}"
            )
        radius = checks.number("profile.radius", self.radius, 0, size)
        kinds.settle(self, center=center, covariance=tuple(map(tuple, matrix.tolist())), radius=radius)

    @cached_property
    def _cut(self) -> CutEllipsoid:
        return CutEllipsoid(self.nominal, np.array(self.covariance), self.radius)

    @cached_property
    def nominal(self) -> Floats:
        return frozen(self.center)

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        reach = self._cut.reach()
        return frozen(np.maximum(self.nominal - reach, 0)), frozen(np.minimum(self.nominal + reach, 1))

    def worst(self, r: Floats) -> Floats:
        columns = np.moveaxis(r, -1, 0)
        return np.moveaxis(self._cut.minimise(columns.reshape(len(columns), -1)).reshape(columns.shape), 0, -1)


KINDS: dict[str, type[Profile]] = {kind.kind: kind for kind in (Point, Scenarios, Interval, Ellipsoid)}

P = TypeVar("P", bound=Profile)


def register_profile(cls: type[P]) -> type[P]:
    """Let problems and their files name a kind of profile set of your own. It works as a decorator.

    Args:
        cls: A frozen dataclass that subclasses `Profile`. Its `kind` is its name, and its fields are its keys.

    Returns:
        The class.

    Examples:
        >>> from dataclasses import dataclass
        >>> @rg.register_profile
        ... @dataclass(frozen=True)
        ... class Anything(rg.Profile):
        ...     kind = "anything"
        ...     modules: int
        ...     nominal = property(lambda self: np.full(self.modules, 1 / self.modules))
        ...     box = property(lambda self: (np.zeros(self.modules), np.ones(self.modules)))
        ...     def worst(self, r):
        ...         return np.eye(self.modules)[r.argmin(axis=-1)]
        >>> rg.load_problem("default", profile={"kind": "anything", "modules": 2}).profile
        Anything(modules=2)
    """
    kinds.register("profile", cls, Profile, KINDS)
    return cls


ProfileLike = Profile | Mapping[str, object] | Sequence[float] | Floats


def parse_profile(value: object) -> Profile:
    if checks.is_list(value):
        return Point(checks.shares("profile.p", value))
    profile = value if isinstance(value, Profile) else kinds.from_table("profile", value, KINDS)
    if not kinds.is_built_in(type(profile)) and (fault := _contradiction(profile)):
        raise ProblemError(f"the profile set {type(profile).__name__} contradicts itself: {fault}")
    return profile


def _contradiction(profile: Profile) -> str | None:
    """Solving, simulating and bounding each ask a set through other methods, so these must tell of one set."""
    r, (lower, upper) = np.random.default_rng(0).random((_PROBES, len(profile.nominal))), profile.box
    try:
        worst = np.reshape(profile.worst(r.copy()), r.shape)
    except (TypeError, ValueError, IndexError) as error:
        return f"worst must give a profile for each row of an array ({error})"
    members = np.vstack([worst, profile.nominal])
    delivered = (worst * r).sum(axis=1)
    excesses = {
        "the shares from worst and nominal must sum to 1": np.abs(members.sum(axis=1) - 1),
        "box must enclose nominal and every profile from worst": np.maximum(lower - members, members - upper),
        "nominal, or a profile from worst, delivers less than the worst": delivered - members @ r.T,
        "reliability differs from that under worst": np.abs(profile.reliability(r) - delivered),
        "on_grid differs from reliability": np.abs(profile.on_grid(list(r.T)) - delivered),
    }
    return next((fault for fault, excess in excesses.items() if not excess.max() <= _PROBE_SLACK), None)
