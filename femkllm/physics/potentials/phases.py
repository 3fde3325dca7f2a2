"""The phases that a potential separates into."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from femkllm._support.types import Floats

Interval = tuple[float, float]
Evaluate = Callable[[Floats], tuple[Floats, Floats]]


class Phases(NamedTuple):
    low: float
    high: float
    tension: float  # ∫ √(2 (F − ℓ)) between them, where ℓ is the common tangent


def common_tangent(evaluate: Evaluate, span: Interval, domain: Interval | None) -> Phases | None:
    """Return the two values in `span` where F has a common tangent, if there are any."""
    from scipy.optimize import isotonic_regression

    at_ends = [end in (domain or ()) for end in span]
    if any(at_ends):  # The phases may lie very near the ends.
        u = span[0] + (span[1] - span[0]) / (1 + np.exp(np.linspace(18, -18, 40_001)))
    else:
        u = np.linspace(*span, 40_001)
    with np.errstate(all="ignore"):
        values = evaluate(u)[0]
    u, values = u[np.abs(values) < 1e200], values[np.abs(values) < 1e200]
    if len(u) < 3:
        return None
    # The slopes of the convex envelope are the monotone fit to those of F; the tangent is its longest flat.
    ends = isotonic_regression(np.diff(values) / np.diff(u), weights=np.diff(u)).blocks
    widest = np.diff(u[ends]).argmax()
    a, b = ends[widest : widest + 2]
    excess = values[a : b + 1] - np.interp(u[a : b + 1], u[[a, b]], values[[a, b]])
    cut_off = (a == 0 and not at_ends[0]) or (b == len(u) - 1 and not at_ends[1])
    if cut_off or excess.max() <= 1e-12 * np.abs(values).max():
        return None
    low, high = _polished(evaluate, *(u[np.clip([k - 2, k, k + 2], 0, len(u) - 1)] for k in (a, b)))
    # This grid moves with the phases, so that the tension is the same in any units, and is finest next to them.
    angles, half = np.linspace(0, np.pi, 40_001), (high - low) / 2
    u = np.clip((low + high) / 2 - half * np.cos(angles), low, high)
    values = evaluate(u)[0]
    excess = values - np.interp(u, u[[0, -1]], values[[0, -1]])
    # In the angle the integrand is flat at both ends, which gives the trapezoidal rule the order 4.
    return Phases(low, high, float(np.trapezoid(np.sqrt(2 * excess.clip(0)) * half * np.sin(angles), angles)))


def _polished(evaluate: Evaluate, *brackets: Floats) -> list[float]:
    """Return the two points of contact to rounding, from three values of a grid around each.

    The chord's slope is stationary at the true points, so each round of solving F' = slope doubles the digits.
    """
    from scipy.optimize import brentq

    def excess(u: float, slope: float) -> float:
        return float(np.nan_to_num(evaluate(np.array([u]))[1][0] - slope))

    points = np.array([bracket[1] for bracket in brackets])
    for _ in range(3):
        slope = np.diff(evaluate(points)[0])[0] / np.diff(points)[0]
        for k, (left, _, right) in enumerate(brackets):
            if excess(left, slope) < 0 < excess(right, slope):  # A phase at the very end of the grid stays there.
                points[k] = brentq(excess, left, right, args=(slope,), xtol=1e-13 * (right - left))
    return points.tolist()


def find_span(evaluate: Evaluate, domain: Interval | None) -> Interval:
    """Return an interval around the wells of a potential in unknown units: one around the values where F' falls."""
    low, high = domain or (-np.inf, np.inf)
    if np.isfinite(high - low):
        return low, high
    sizes = np.geomspace(1e-40, 1e40, 32_001)
    origin = low if np.isfinite(low) else high if np.isfinite(high) else 0.0
    u = np.unique(origin + np.concatenate([-sizes, sizes]))
    u = u[(low < u) & (u < high)]
    try:
        with np.errstate(all="ignore"):
            # Wells that are close together and far from the origin fit between those values, next to where F is least.
            k = int(np.diff(np.nan_to_num(evaluate(u)[1]) > 0).argmax())
            u = np.union1d(u, np.linspace(u[max(k - 3, 0)], u[min(k + 4, len(u) - 1)], 2000)[1:-1])
            slopes = evaluate(u)[1]
            falling = np.flatnonzero(np.diff(slopes) < -1e-9 * np.abs(slopes[1:]))
    except (ArithmeticError, ValueError):  # A table of values may refuse such arguments.
        falling = np.zeros(0, dtype=int)
    if len(falling):
        first, last = u[falling[0]], u[falling[-1] + 1]
        span = max(low, float(first - 1.25 * (last - first))), min(high, float(last + 1.25 * (last - first)))
        # A potential that is concave ever again, like a cosine, has no two wells that stand out.
        if max(abs(first - origin), abs(last - origin)) < 1e30 and common_tangent(evaluate, span, domain):
            return span
    return max(low, origin - 2.0), min(high, origin + 2.0)
