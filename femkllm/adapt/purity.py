"""Recognising a run in which φ is one pure phase, and stays so.

A new mesh of a curved domain has another volume, so it can keep either the mass of a uniform φ or its value. As a rule
it keeps the mass. But where nothing disturbs a pure phase, that phase is the exact solution on every mesh, and its
mass is only a measure of the volume.
"""

from numbers import Real

import numpy as np

from femkllm.adapt.sizing import FAINTEST
from femkllm.system import System, TimeLevel

STIRRING = ("velocity", "gravity", "pressure")  # the kinds of given functions that bring in no φ


def stays_pure(system: System, level: TimeLevel) -> bool:
    """Tell whether all fields are uniform and at rest, with φ in one phase, and no given function can feed them."""
    phases, noise = system.bulk.density.potential.phases, FAINTEST * system.fields.gaps
    low, high = np.transpose(system.norms.widened(system.norms.no_ranges, level))
    if not phases or np.any(high - low > noise) or any(each.kind not in STIRRING for each in system.forcing.data):
        return False
    entering = [getattr(opening.condition, "phi", None) for opening in system.flow.openings] if system.flow else []
    values = np.array([level.phi[system.bulk.where][0], *(phi for phi in entering if isinstance(phi, Real))])
    if all(np.abs(values - phase).max() > FAINTEST * (phases.high - phases.low) for phase in phases[:2]):
        return False
    return bool(np.all(system.norms.largest(system.rate(level, level.t)) * system.diffusion_time <= noise))
