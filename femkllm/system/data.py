"""The functions of x, and perhaps of t, that a model is given: what the mesh and the steps must not miss."""

import dis
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from femkllm._support.types import Floats, Ints
from femkllm.physics.walls import Density
from femkllm.spaces import Space
from femkllm.spaces.region import Quadrature
from femkllm.system.layout import PartLayout
from femkllm.system.parts import Part

# Where, from one phase to the other, a flux is tried. No equilibrium is likely there, at which it would vanish.
TRIAL_STATES = (0.13, 0.83)


class Datum(NamedTuple):
    kind: str  # "source", "field" and so on
    part: int
    name: str  # for messages
    function: Callable[[Floats, float], Any]  # from x and t to a list of components
    changes: bool  # in time, as far as can be told
    # One of the flow's may act on some facets alone, and then has those on any mesh, and its rule on this one.
    facets: Callable[[Space], Ints] | None = None
    rule: Quadrature | None = None

    def simplices(self, parts: list[PartLayout], space: Space) -> Ints:
        return (self.facets or parts[self.part].simplices)(space)

    def __call__(self, x: Floats, t: float) -> Floats:
        """Return the values, of shape (components, n), at points of shape (d, n)."""
        components = self.function(x, t)
        values = np.empty((len(components), x.shape[1]))
        for row, component in zip(values, components, strict=True):
            row[:] = component
        return values


def given_data(parts: list[Part], bulk: Density) -> list[Datum]:
    found = []
    for part in parts:
        density, inflow = part.density, part.dynamics.inflow
        forms = {
            "source": (density.source, _of_place_and_time),
            "mu_source": (density.mu_source, _of_place_and_time),
            "velocity": (density.velocity, lambda v: lambda x, t: v(x.copy(), t)),
            "flux": (inflow, lambda flux: _at_trial_states(flux, bulk)),
            "field": (density.field, of_place),
            "contact angle": (density.pattern, of_place),
        }
        for kind, (given, form) in forms.items():
            if callable(given):
                changes = form is not of_place and reads_time(given)
                found.append(Datum(kind, part.number, f"the {kind} of {part.name}", form(given), changes))
    return found


def of_place(function: Any) -> Any:
    return lambda x, t: [function(x.copy())]


def _of_place_and_time(function: Any) -> Any:
    return lambda x, t: [function(x.copy(), t)]


def _at_trial_states(flux: Any, bulk: Density) -> Any:
    values = np.quantile(bulk.potential.usual_values, TRIAL_STATES)
    states = list(zip(values, bulk.weight * bulk.potential.evaluate(values)[1], strict=True))
    return lambda x, t: [flux(x.copy(), t, np.full(x.shape[1], phi), np.full(x.shape[1], mu)) for phi, mu in states]


def reads_time(function: Any) -> bool:
    """Tell whether a function may use its second argument. One that surely does not need not be watched in time."""
    if not inspect.isfunction(function):
        return getattr(function, "reads_time", True)
    code = function.__code__
    if code.co_argcount < 2 or {"locals", "vars", "eval", "exec"} & set(code.co_names):
        return True
    time = code.co_varnames[1]
    uses = (step.argval for step in dis.get_instructions(code) if step.opcode in (*dis.haslocal, *dis.hasfree))
    return any(time in (used if isinstance(used, tuple) else (used,)) for used in uses)
