"""What a potential must offer."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from femkllm._support import checks
from femkllm._support.parameters import Parameters
from femkllm._support.types import Floats


class BasePotential(Parameters, ABC):
    """A function with a bounded second derivative. Every potential has `f`, `df` and `max_curvature`."""

    max_curvature: float

    @abstractmethod
    def evaluate(self, u: Floats) -> tuple[Floats, Floats]:
        """Return F(u) and F'(u)."""

    @property
    def span(self) -> tuple[float, float]:
        """An interval that holds the wells."""
        return -2.0, 2.0

    @property
    def magnitude(self) -> float:
        """The size of the terms that F is a sum of, which its rounding error is proportional to."""
        return 1.0

    def curvatures(self, low: float, high: float) -> Floats:
        """Return F'' at points from `low` to `high`, where it is finite."""
        u = np.linspace(low, high, 33)
        step = 1e-6 * max(1.0, abs(low), abs(high))
        with np.errstate(all="ignore"):
            slopes = self.evaluate(np.concatenate([u - step, u + step]))[1]
            values = (slopes[len(u) :] - slopes[: len(u)]) / (2 * step)
        return values[np.isfinite(values)]


class BuiltIn(BasePotential):
    def f(self, u: Any) -> Floats:
        """Return F(u)."""
        return self.evaluate(np.asarray(u, dtype=float))[0]

    def df(self, u: Any) -> Floats:
        """Return F'(u)."""
        return self.evaluate(np.asarray(u, dtype=float))[1]


def check_potential(name: str, value: Any) -> BasePotential:
    checks.instance(name, value, BasePotential, "DoubleWell() or Potential(f, df, max_curvature)")
    return value
