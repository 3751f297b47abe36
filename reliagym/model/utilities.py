"""The tester's utility of delivered reliability."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from reliagym.model import checks, kinds
from reliagym.support.errors import ProblemError, show

_STEP = 1e-4  # for numerical derivatives


class Utility(ABC):
    """An increasing function U on [0, 1]. Every method takes a number or an array."""

    kind: ClassVar[str]

    @abstractmethod
    def __call__(self, r: Any) -> Any: ...

    def inverse(self, u: Any) -> Any:
        """U⁻¹. Delay costs can push a value below U(0), where U goes on as a straight line."""
        low, high = np.zeros(np.shape(u)), np.ones(np.shape(u))
        for _ in range(60):
            middle = (low + high) / 2
            below = self(middle) < u
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return low + np.minimum(u - self(0.0), 0) / max(self.slope(0.0), 1e-300)

    def slope(self, r: Any) -> Any:
        """U′."""
        low, high = np.maximum(r - _STEP, 0.0), np.minimum(r + _STEP, 1.0)
        return (self(high) - self(low)) / (high - low)

    def aversion(self, r: float) -> float:
        """The absolute risk aversion, −U″ / U′."""
        r = min(max(r, 0.02), 0.98)
        return float((self.slope(r - 0.01) - self.slope(r + 0.01)) / 0.02 / max(self.slope(r), 1e-300))

    def gain(self, r: Any, start: float) -> Any:
        """An affine image of U that is 0 at `start` and 1 at perfect reliability."""
        return (self(r) - self(start)) / (self(1.0) - self(start) or 1.0)

    @property
    def concave(self) -> bool:
        values = self(np.linspace(0, 1, 1025))
        return bool(np.diff(values, 2).max() <= 1e-13 * np.abs(values).max())


@dataclass(frozen=True)
class Linear(Utility):
    kind: ClassVar[str] = "linear"

    def __call__(self, r: Any) -> Any:
        return r

    def inverse(self, u: Any) -> Any:
        return u

    def slope(self, r: Any) -> Any:
        return np.ones(np.shape(r))


@dataclass(frozen=True)
class Quadratic(Utility):
    kind: ClassVar[str] = "quadratic"

    def __call__(self, r: Any) -> Any:
        return r - r * r / 2

    def inverse(self, u: Any) -> Any:
        return 2 * u / (1 + np.sqrt(np.maximum(1 - 2 * u, 0.0)))  # 1 − √(1 − 2u), without the cancellation


@dataclass(frozen=True)
class Exponential(Utility):
    kind: ClassVar[str] = "exponential"
    gamma: float

    def __post_init__(self) -> None:
        kinds.settle(self, gamma=checks.number("utility.gamma", self.gamma, 1e-9, 10**12))

    def __call__(self, r: Any) -> Any:
        return -np.expm1(-r / self.gamma)

    def inverse(self, u: Any) -> Any:
        return -self.gamma * np.log1p(-u)

    def slope(self, r: Any) -> Any:
        return np.exp(-r / self.gamma) / self.gamma

    def aversion(self, r: float) -> float:
        return 1 / self.gamma

    def gain(self, r: Any, start: float) -> Any:
        return self(np.maximum(r - start, -500 * self.gamma)) / (self(1.0 - start) or 1.0)


@dataclass(frozen=True)
class Custom(Utility):
    """A user's own function of one reliability. It is much faster if it takes arrays."""

    kind: ClassVar[str] = "custom"
    function: Callable[[Any], Any]

    def __post_init__(self) -> None:
        try:
            hash(self.function)
            with np.errstate(all="ignore"):
                values = self(np.linspace(0, 1, 1025))
        except (TypeError, ValueError, ArithmeticError) as error:
            raise ProblemError(f"utility {show(self.function)} cannot be used on [0, 1]: {error}") from error
        if not np.isfinite(values).all() or np.diff(values).min() < 0 or values[0] == values[-1]:
            raise ProblemError(f"utility {show(self.function)} must be finite and increasing on [0, 1]")

    @cached_property
    def _takes_arrays(self) -> bool:
        try:
            return np.shape(self.function(np.full((2, 2), 0.5))) == (2, 2)
        except (TypeError, ValueError):
            return False

    def __call__(self, r: Any) -> Any:
        function = self.function if self._takes_arrays else np.vectorize(self.function, otypes=[float])
        return np.asarray(function(np.clip(r, 0.0, 1.0)), dtype=float)[()]


KINDS: dict[str, type[Utility]] = {kind.kind: kind for kind in (Linear, Quadratic, Exponential)}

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


def parse_utility(value: Any) -> Utility:
    if isinstance(value, Utility):
        return value
    if callable(value):
        return Custom(value)
    return kinds.from_table("utility", {"kind": value} if isinstance(value, str) else value, KINDS)
