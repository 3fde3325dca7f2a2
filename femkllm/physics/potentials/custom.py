"""A user's own potential."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from femkllm._support import checks
from femkllm._support.errors import InputError
from femkllm._support.types import Floats
from femkllm.physics.potentials.base import BasePotential


@dataclass(frozen=True)
class Potential(BasePotential):
    """A user's potential: NumPy functions for F and F', and a bound on F'' over the values that occur."""

    f: Callable[[Floats], Any]
    df: Callable[[Floats], Any]
    max_curvature: float

    def __post_init__(self) -> None:
        checks.function("f", self.f, "of an array")
        checks.function("df", self.df, "of an array")
        self._check(checks.real, "max_curvature")
        self._check_derivative()

    def evaluate(self, u: Floats) -> tuple[Floats, Floats]:
        u = u.view()
        u.flags.writeable = False  # These are the solver's own values.
        return np.broadcast_to(self.f(u), u.shape), np.broadcast_to(self.df(u), u.shape)

    def _check_derivative(self) -> None:
        # The points miss the round numbers at which piecewise potentials have their joints.
        u, step = np.linspace(-1.4567, 1.4789, 62), 1e-6
        try:
            with np.errstate(all="ignore"):
                (below, _), (value, slope), (above, _) = (self.evaluate(u + shift) for shift in (-step, 0, step))
                difference = (above - below) / (2 * step)
                known = np.isfinite(difference) & np.isfinite(slope)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"f and df must take an array, leave it as it is, and return one of its shape, but: {error}. "
                "Use NumPy's functions, and np.where in place of `if`."
            ) from error
        if not known.any():
            raise InputError("f or df is not finite anywhere between −1.4 and 1.4. Rescale φ to about that range.")
        u, value, slope, difference = u[known], value[known], slope[known], difference[known]
        allowed = 1e-4 * (np.abs(difference) + np.median(np.abs(difference))) + 1e-9 * np.abs(value).max()
        worst = np.argmax(np.abs(slope - difference) - allowed)
        if abs(slope[worst] - difference[worst]) > allowed[worst]:
            raise InputError(
                f"df is not the derivative of f: at u = {u[worst]:.4g} it gives {slope[worst]:.6g}, but the "
                f"slope of f is {difference[worst]:.6g}. Correct one of them."
            )
