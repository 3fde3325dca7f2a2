"""Potentials with the entropy of mixing."""

from dataclasses import dataclass

import numpy as np

from femkllm._support import checks
from femkllm._support.errors import InputError
from femkllm._support.types import Floats
from femkllm.physics.potentials.base import BuiltIn


@dataclass(frozen=True)
class FloryHuggins(BuiltIn, key="flory-huggins"):
    """F(u) = g(u) + g(1 − u) + θ u (1 − u), where g(u) = u ln u for u ≥ ζ, else u²/(2ζ) + u ln ζ − ζ/2."""

    theta: float
    zeta: float

    def __post_init__(self) -> None:
        self._check(checks.coefficient, "theta", zero=True)
        self._check(checks.coefficient, "zeta")
        if self.zeta >= 0.5:
            raise InputError(f"zeta must be less than 0.5, not {self.zeta}. It is meant to be small, like 0.005.")
        object.__setattr__(self, "max_curvature", 1 / self.zeta + 1 / (1 - self.zeta) - 2 * self.theta)

    @property
    def span(self) -> tuple[float, float]:
        return -0.5, 1.5

    def evaluate(self, u: Floats) -> tuple[Floats, Floats]:
        (g0, dg0), (g1, dg1) = self._entropy(u), self._entropy(1 - u)
        return g0 + g1 + self.theta * u * (1 - u), dg0 - dg1 + self.theta * (1 - 2 * u)

    def _entropy(self, u: Floats) -> tuple[Floats, Floats]:
        inside = np.maximum(u, self.zeta)
        logarithm, ratio = np.log(inside), u / inside
        return u * logarithm + (u * ratio - inside) / 2, logarithm + ratio
