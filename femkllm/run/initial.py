"""The first time level: the user's φ, and the chemical potentials that belong to it."""

from typing import Any

import numpy as np

from femkllm._support import checks
from femkllm._support.errors import InputError, warn
from femkllm._support.types import Floats
from femkllm.physics.mismatches import warn_of_default_wells, warn_of_far_data
from femkllm.system import Level, System
from femkllm.system.start import admitted, level_at_rest

COARSEST = 2.0  # cell size over ε/√|F''|; the interface is then about two cells wide


def initial_level(system: System, initial: Any) -> Level:
    """Return the level at t = 0 for a number, an array in the order of the points, or a function of x."""
    space = system.layout.space
    with np.errstate(all="ignore"):
        # The first process alone decides, or unseeded noise would differ between them.
        values = system.world.on_root(
            lambda: checks.field("The initial φ", _sample(initial, space.points), space.points)
        )
        phi = admitted(system, system.share.scatter(values[space.node_of_dof]))
        gradient, measures = system.energy.evaluate(phi)
    if not np.isfinite(measures).all() or system.world.largest(not np.isfinite(gradient).all()):
        raise InputError(
            f"The energy of the initial φ, which lies in [{values.min():g}, {values.max():g}], is not finite. "
            "Keep φ where the potential is defined."
        )
    _warn_if_coarse(system)
    warn_of_default_wells(system.model)
    warn_of_far_data(system.model, values)
    return level_at_rest(system, 0.0, phi)


def _sample(initial: Any, points: Floats) -> Any:
    if not callable(initial):
        return initial
    try:
        return initial(points.T.copy())
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"The initial function failed: {error}. It gets one array x of shape {points.T.shape}, with the "
            "coordinates x[0], x[1], …, and must return one value a point."
        ) from error


def _warn_if_coarse(system: System) -> None:
    model, spacing, length = system.model, system.layout.space.spacing, system.parts[0].density.length
    instability = -model.potential.curvatures(*model.potential.span).min(initial=0.0)
    if spacing * np.sqrt(instability) > COARSEST * length * (1 + 1e-6):
        warn(
            f"The mesh is too coarse for the interface: its cells are about {spacing:.3g} wide, and it "
            f"needs {length / np.sqrt(instability):.3g} or less. Interfaces will stick "
            "to the nodes. Refine the mesh, or widen the interface."
        )
