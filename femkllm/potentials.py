"""The free-energy densities F (in the bulk) and G (on a wall), for both backends."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from femkllm import _checks
from femkllm._parameters import Parameters
from femkllm._types import Floats
from femkllm.errors import InputError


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


class _BuiltIn(BasePotential):
    def f(self, u: Any) -> Floats:
        """Return F(u)."""
        return self.evaluate(np.asarray(u, dtype=float))[0]

    def df(self, u: Any) -> Floats:
        """Return F'(u)."""
        return self.evaluate(np.asarray(u, dtype=float))[1]


@dataclass(frozen=True)
class Polynomial(_BuiltIn):
    """F(u) = Σ cₖ uᵏ on `interval`, and its Taylor polynomial of second order from the nearer end outside."""

    coefficients: Sequence[float]
    interval: tuple[float, float]

    def __post_init__(self) -> None:
        self._check(_checks.reals, "coefficients")
        self._check(_checks.reals, "interval", length=2)
        if not self.coefficients:
            raise InputError("coefficients is empty. List them by ascending power; [0] is the zero potential.")
        low, high = self.interval
        if not low < high:
            raise InputError(f"interval must go from a lower to a higher value, not from {low} to {high}.")
        extremes = polynomial.polyroots(polynomial.polyder(self.coefficients, 3)).real
        candidates = np.clip([low, high, *extremes], low, high)
        object.__setattr__(self, "max_curvature", float(_horner(self.derivatives[2], candidates).max()))

    @cached_property
    def derivatives(self) -> tuple[Floats, ...]:
        """The coefficients of F, F' and F''."""
        return tuple(polynomial.polyder(self.coefficients, order).astype(float) for order in range(3))

    @property
    def span(self) -> tuple[float, float]:
        low, high = self.interval
        return low - (high - low) / 2, high + (high - low) / 2

    @property
    def magnitude(self) -> float:
        return float(polynomial.polyval(np.abs(self.interval).max(), np.abs(self.coefficients)))

    def evaluate(self, u: Floats) -> tuple[Floats, Floats]:
        inside = np.minimum(np.maximum(u, self.interval[0]), self.interval[1])
        beyond = u - inside
        value, slope, curvature = (_horner(coefficients, inside) for coefficients in self.derivatives)
        bend = curvature * beyond
        return value + beyond * (slope + bend / 2), slope + bend


class DoubleWell(Polynomial):
    """F(u) = (u² − 1)²/4 on [−1, 1], and (|u| − 1)² outside. Its largest curvature is 2."""

    def __init__(self) -> None:
        super().__init__((0.25, 0.0, -0.5, 0.0, 0.25), (-1.0, 1.0))

    def __repr__(self) -> str:
        return "DoubleWell()"


@dataclass(frozen=True)
class FloryHuggins(_BuiltIn):
    """F(u) = g(u) + g(1 − u) + θ u (1 − u), where g(u) = u ln u for u ≥ ζ, else u²/(2ζ) + u ln ζ − ζ/2."""

    theta: float
    zeta: float

    def __post_init__(self) -> None:
        self._check(_checks.coefficient, "theta", zero=True)
        self._check(_checks.coefficient, "zeta")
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


@dataclass(frozen=True)
class Potential(BasePotential):
    """A user's potential: NumPy functions for F and F', and a bound on F'' over the values that occur."""

    f: Callable[[Floats], Any]
    df: Callable[[Floats], Any]
    max_curvature: float

    def __post_init__(self) -> None:
        _checks.function("f", self.f, "of an array")
        _checks.function("df", self.df, "of an array")
        self._check(_checks.real, "max_curvature")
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


def check_potential(name: str, value: Any) -> BasePotential:
    _checks.instance(name, value, BasePotential, "DoubleWell() or Potential(f, df, max_curvature)")
    return value


def coexistence(potential: BasePotential) -> tuple[float, float, float]:
    """Return the two phases a < b, where F has a common tangent ℓ, and the tension ∫ √(2 (F − ℓ)) between."""
    from scipy.optimize import isotonic_regression

    u = np.linspace(*potential.span, 40_001)
    with np.errstate(all="ignore"):
        values = potential.evaluate(u)[0]
    u, values = u[np.isfinite(values)], values[np.isfinite(values)]
    # The slopes of the convex envelope are the monotone fit to those of F; the tangent is its longest flat.
    ends = isotonic_regression(np.diff(values) / np.diff(u), weights=np.diff(u)).blocks
    widest = np.diff(ends).argmax()
    a, b = ends[widest : widest + 2]
    excess = values[a : b + 1] - np.interp(u[a : b + 1], u[[a, b]], values[[a, b]])
    if a == 0 or b == len(u) - 1 or excess.max() <= 1e-12 * np.abs(values).max():
        raise InputError(
            f"A contact angle needs two phases, but {potential!r:.80} does not have two wells between "
            f"{u[0]:.3g} and {u[-1]:.3g}. Use a double-well potential, or AllenCahn with a wall potential."
        )
    return float(u[a]), float(u[b]), float(np.trapezoid(np.sqrt(2 * excess.clip(0)), u[a : b + 1]))


def _horner(coefficients: Floats, u: Floats) -> Floats:
    result = np.full_like(u, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result *= u
        if coefficient:
            result += coefficient
    return result
