"""The phases that a potential separates into."""

import numpy as np

from femkllm._support.errors import InputError
from femkllm.physics.potentials.base import BasePotential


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
