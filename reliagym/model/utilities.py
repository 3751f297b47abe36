"""The tester's utility of delivered reliability."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeVar, cast

import numpy as np

from reliagym.model import checks, kinds
from reliagym.support.arrays import Floats
from reliagym.support.errors import ProblemError, show

Numbers = TypeVar("Numbers", float, Floats)

ROUNDING = 1e-14  # relative: what the sums behind an expected utility can add to it
RESOLUTION = 1e-6  # of reliability: closer figures than this are not told apart

_SAMPLES = np.linspace(0, 1, 1025)  # where a function is checked
_HALVINGS = 60  # of [0, 1], which leaves less than the spacing of float64
_SLOPE_STEP, _CURVATURE_STEP = 1e-4, 1e-2  # of the differences that stand for U′ and U″
_STEEPEST = 500  # exp of this is still finite


class Utility(ABC):
    """What a delivered reliability is worth: a function U on [0, 1] that never falls.

    A subclass needs only `__call__`, and `register_utility` lets files name it. Each method takes a number or an
    array, unless it says otherwise.

    Attributes:
        kind: The name of the subclass in a problem file.

    Examples:
        >>> utility = rg.load_problem("default", utility="quadratic").utility
        >>> utility(0.5), float(utility.inverse(0.375))
        (0.375, 0.5)
    """

    kind: ClassVar[str]

    @abstractmethod
    def __call__(self, r: Numbers) -> Numbers:
        """U of the reliability `r`."""

    def inverse(self, u: Numbers) -> Numbers:
        """The certainty equivalent of the expected utility `u`: the least reliability that is worth as much."""
        return self._bracket(u)[0]

    def _bracket(self, u: Numbers) -> tuple[Numbers, Numbers]:
        """Neighbouring reliabilities between which U reaches `u`."""
        low, high, target = np.zeros(np.shape(u)), np.ones(np.shape(u)), np.minimum(u, self(1.0))
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            below = self(middle) < target
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return cast(Numbers, low[()]), cast(Numbers, high[()])

    def why_no_inverse(self, *values: float) -> str | None:
        """Why certainty equivalents cannot tell these expected utilities from their neighbours; None if they can.

        Where there is a reason, measure differences in value. It is a sentence without its full stop.
        """
        for u in values:
            noise, (low, high) = ROUNDING * abs(u), self._bracket(u)
            if u < self(0.0) - noise:
                return "Delay costs take a value below the utility of any reliability"
            before, after = self(max(low - RESOLUTION, 0.0)), self(min(high + RESOLUTION, 1.0))
            if self(high) - self(low) > noise + (after - before) * RESOLUTION:
                return "The utility jumps, so no sure reliability has the same value as a policy"
            if (low > RESOLUTION and before >= u - noise) or (high < 1 - RESOLUTION and after <= u + noise):
                return "The utility is flat here, at least to rounding, so rounding decides the certainty equivalent"
        return None

    def slope(self, r: Numbers) -> Numbers:
        """U′ at the reliability `r`."""
        low, high = np.maximum(r - _SLOPE_STEP, 0.0), np.minimum(r + _SLOPE_STEP, 1.0)
        return (self(high) - self(low)) / (high - low)

    def aversion(self, r: float) -> float:
        """The absolute risk aversion −U″ / U′ at one reliability `r`, or 0 where U is flat."""
        step = _CURVATURE_STEP
        r = min(max(r, 2 * step), 1 - 2 * step)
        slope = self.slope(r)
        return float((self.slope(r - step) - self.slope(r + step)) / (2 * step) / slope) if slope > 0 else 0.0

    def gain(self, r: Numbers, start: float | Floats) -> Numbers:
        """An affine image of U(`r`) that is 0 at the reliability `start` and 1 at perfect reliability."""
        least = self(cast(Floats, start))
        return cast(Numbers, (self(r) - least) / _or_one(self(1.0) - least))

    @property
    def concave(self) -> bool:
        """Whether the tester never likes risk."""
        values = self(_SAMPLES)
        return bool(np.diff(values, 2).max() <= 10 * ROUNDING * np.abs(values).max())


def _or_one(span: Floats) -> Floats:
    return span + (span == 0)


class _Formula(Utility):
    """A built-in utility. Its formula rises below 0 too, so its inverse also orders values that delays made low."""

    def why_no_inverse(self, *values: float) -> None:
        return None


@dataclass(frozen=True)
class Linear(_Formula):
    """U(r) = r."""

    kind: ClassVar[str] = "linear"

    def __call__(self, r: Numbers) -> Numbers:
        return r

    def inverse(self, u: Numbers) -> Numbers:
        return u

    def slope(self, r: Numbers) -> Numbers:
        return cast(Numbers, np.ones(np.shape(r)))


@dataclass(frozen=True)
class Quadratic(_Formula):
    """U(r) = r − r² / 2."""

    kind: ClassVar[str] = "quadratic"

    def __call__(self, r: Numbers) -> Numbers:
        return r - r * r / 2

    def inverse(self, u: Numbers) -> Numbers:
        twice = np.minimum(2 * u, 1.0)  # rounding can take a value past U(1)
        return twice / (1 + np.sqrt(1 - twice))  # 1 − √(1 − 2u), without the cancellation


@dataclass(frozen=True)
class Exponential(_Formula):
    """U(r) = 1 − exp(−r / γ).

    Attributes:
        gamma: The risk tolerance γ. The smaller it is, the more the worst outcomes count.
    """

    kind: ClassVar[str] = "exponential"
    gamma: float

    def __post_init__(self) -> None:
        kinds.settle(self, gamma=checks.number("utility.gamma", self.gamma, 1e-9, 10**12))

    def __call__(self, r: Numbers) -> Numbers:
        return -np.expm1(-r / self.gamma)

    def inverse(self, u: Numbers) -> Numbers:
        return np.minimum(-self.gamma * np.log1p(-u), 1.0)

    def slope(self, r: Numbers) -> Numbers:
        return np.exp(-r / self.gamma) / self.gamma

    def aversion(self, r: float) -> float:
        return 1 / self.gamma

    def gain(self, r: Numbers, start: float | Floats) -> Numbers:
        rise = self(np.maximum(r - start, -_STEEPEST * self.gamma))
        return cast(Numbers, rise / _or_one(self(1.0 - cast(Floats, start))))


@dataclass(frozen=True)
class Custom(Utility):
    """A user's own function of one reliability. It is much faster if it takes arrays."""

    kind: ClassVar[str] = "custom"
    function: Callable[[Any], Any]

    def __post_init__(self) -> None:
        """Every bound and every certainty equivalent counts on a utility that never falls."""
        try:
            hash(self.function)
            with np.errstate(all="ignore"):
                values = self(_SAMPLES)
        except (TypeError, ValueError, ArithmeticError) as error:
            remedy = ". A dataclass must be frozen" * ("unhashable" in str(error))
            raise ProblemError(f"utility {show(self.function)} cannot be used on [0, 1]: {error}{remedy}") from error
        if not np.isfinite(values).all() or np.diff(values).min() < 0 or values[0] == values[-1]:
            raise ProblemError(f"utility {show(self.function)} must be finite and increasing on [0, 1]")

    @cached_property
    def takes_arrays(self) -> bool:
        try:
            return np.shape(self.function(np.full((2, 2), 0.5))) == (2, 2)
        except (TypeError, ValueError):
            return False

    def __call__(self, r: Numbers) -> Numbers:
        function = self.function if self.takes_arrays else np.vectorize(self.function, otypes=[float])
        return cast(Numbers, np.asarray(function(np.clip(r, 0.0, 1.0)), dtype=float)[()])


KINDS: dict[str, type[Utility]] = {kind.kind: kind for kind in (Linear, Quadratic, Exponential)}
_FORMULAS = [kind.__call__ for kind in KINDS.values()]

U = TypeVar("U", bound=Utility)


def register_utility(cls: type[U]) -> type[U]:
    """Let problems and their files name a kind of utility of your own. It works as a decorator.

    Args:
        cls: A frozen dataclass that subclasses `Utility`. Its `kind` is its name, and its fields are its keys.

    Returns:
        The class.

    Examples:
        >>> from dataclasses import dataclass
        >>> @rg.register_utility
        ... @dataclass(frozen=True)
        ... class Power(rg.Utility):
        ...     kind = "power"
        ...     exponent: float
        ...     def __call__(self, r):
        ...         return r**self.exponent
        >>> rg.load_problem("default", utility={"kind": "power", "exponent": 0.5}).utility
        Power(exponent=0.5)
    """
    kinds.register("utility", cls, Utility, KINDS)
    return cls


def parse_utility(value: object) -> Utility:
    if not callable(value):
        value = kinds.from_table("utility", {"kind": value} if isinstance(value, str) else value, KINDS)
    if isinstance(value, Utility) and kinds.is_built_in(type(value)):
        return value
    checked = Custom(value)
    # A subclass that replaces one of our formulas would inherit an inverse and shortcuts that no longer hold.
    replaces = isinstance(value, _Formula) and type(value).__call__ not in _FORMULAS
    return value if isinstance(value, Utility) and checked.takes_arrays and not replaces else checked
