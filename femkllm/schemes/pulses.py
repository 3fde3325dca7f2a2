"""What a long step would miss of loads that change in time, since it takes them at its end alone."""

import math

import numpy as np

from femkllm._support.types import Floats
from femkllm.system import Level, System

SAMPLES = 256  # over the whole run
NODES = np.linspace(0, 1, 4)


def missed_change(system: System, level: Level, t: float, origin: float, t_end: float) -> float:
    """Return about how far the loads' departure from a cubic in time moves φ, in the step from `level` to `t`."""
    dt = t - level.t
    count = math.floor(SAMPLES * dt / ((t_end if t_end < math.inf else t) - origin)) if system.forcing.sees_time else 0
    if not count:
        return 0.0
    transport, curvature = system.transport, system.parts[0].density.usual_curvature() or math.inf

    def effect(share: float) -> Floats:
        f, g = system.loads(level.t + share * dt, level)
        pushes = dt * transport.node_sums(f)[transport.homes], system.share.assembled(g) / curvature
        return np.ravel(np.array(pushes) / transport.node_masses)

    known, total = np.array([effect(share) for share in NODES]), 0.0
    shares = (np.arange(count + 1) + 0.5) / (count + 1)
    for share, weights in zip(shares, np.vander(shares, 4) @ np.linalg.inv(np.vander(NODES)), strict=True):
        total = total + np.abs(effect(share) - weights @ known)
    return system.share.largest(np.max(total - 1e-13 * len(shares) * np.abs(known).max(axis=0)))[0] / len(shares)
