"""Mobilities: numbers, or functions of the field that may vanish."""

from typing import Any, NamedTuple

import numpy as np

from femkllm._support import checks
from femkllm._support.errors import InputError
from femkllm._support.types import FieldFunction, Floats
from femkllm.physics.potentials import BasePotential

ROUNDING = 1e-9  # of the typical mobility: how far below zero it may be, and still count as zero


class Variation(NamedTuple):
    """A mobility over its `typical` size, as a function of the field. `owner` names it in messages."""

    function: FieldFunction
    typical: float
    owner: str

    def __call__(self, u: Floats, *, strict: bool = False) -> Floats:
        """Negative values count as zero, since an iteration may stray; `strict` is for the solution itself."""
        values = _sampled(self.function, u, self.owner) / self.typical
        if strict and len(bad := np.flatnonzero(~((values >= -ROUNDING) & (values < np.inf)))):
            worst = bad[np.argmin(values[bad])]
            raise InputError(
                f"The mobility of {self.owner} is {values[worst] * self.typical:.3g} where the field is "
                f"{u[worst]:.9g}, but it must be finite and 0 or greater. A field overshoots its wells a little, so "
                "cut the function off at zero, as in np.maximum(1 - u**2, 0); in a case, max(1 - c^2, 0)."
            )
        return np.maximum(values, 0.0)


class Mobility(NamedTuple):
    typical: float
    variation: Variation | None = None

    @classmethod
    def of(cls, given: float | FieldFunction, potential: BasePotential, owner: str) -> "Mobility":
        if not callable(given):
            return cls(given)
        with np.errstate(all="ignore"):
            values = _sampled(given, potential.usual_values, owner)
        typical = float(values[np.isfinite(values)].max(initial=0.0)) or 1.0
        return cls(typical, Variation(given, typical, owner))


def check_mobility(name: str, value: Any, *, zero: bool = False) -> float | FieldFunction:
    return value if callable(value) else checks.coefficient(name, value, zero=zero)


def _sampled(function: FieldFunction, u: Floats, owner: str) -> Floats:
    u = u.view()
    u.flags.writeable = False  # These are the solver's own values.
    try:
        return np.broadcast_to(np.asarray(function(u), dtype=float), u.shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The mobility of {owner} must take an array of the field's values, leave it as it is, and return one "
            f"of its shape, but: {error}. Use NumPy's functions, such as np.maximum in place of max."
        ) from error
