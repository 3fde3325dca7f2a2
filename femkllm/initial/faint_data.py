"""The initial functions of which the nodes show next to nothing, so that all that matters may lie between them.

Others need no search. If an interface shows, the checks of resolution see to the mesh, and a droplet that still fits
between its nodes is no larger than its error. And random data must not be drawn again.
"""

from typing import Any

import numpy as np

from femkllm._support.types import Floats
from femkllm.initial.first_flow import VelocityAt
from femkllm.spaces.motion import Motion
from femkllm.system import System, TimeLevel
from femkllm.system.data import Datum, of_place
from femkllm.system.fields import PHI

QUIET = 1e-3  # of the range of the values: how near to their median most of them must lie


def faint_data(
    system: System, level: TimeLevel, initial: Any, initial_wall: Any, velocity: VelocityAt | None
) -> list[Datum]:
    """All processes must call this together."""
    found, phi, layout = [], system.partition.phi.gather(level.phi), system.layout
    for field in layout.fields.evolving:
        part, values = layout.parts[field.part], phi[field.where]
        given = initial if field.name == PHI else initial_wall if part.is_wall else None
        if callable(given) and np.ptp(values) < field.gap / 2 and _is_quiet(values):
            name = "the initial φ" if field.name == PHI else f"initial_wall on {part.title}"
            found.append(Datum("initial", field.part, name, of_place(given), changes=False))
    if velocity is None or isinstance(velocity, Motion):
        return found
    if system.world.on_root(lambda: all(map(_is_quiet, velocity(system.space.points).T))):
        found.append(Datum("velocity", system.bulk.number, "initial_velocity", lambda x, t: velocity(x.T).T, False))
    return found


def _is_quiet(values: Floats) -> bool:
    middle = np.median(values)
    return bool(np.median(np.abs(values - middle)) <= QUIET * np.ptp(values) + 1e-12 * abs(middle))
