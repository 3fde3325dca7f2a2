"""Warnings of inputs that are each valid, but do not fit together."""

import numpy as np

from femkllm._support.errors import warn
from femkllm._support.types import Floats
from femkllm.physics.model import Model
from femkllm.physics.walls.base import DEFAULT_WELL


def warn_of_default_wells(model: Model) -> None:
    # A wall that scales its field by α may well mean other wells.
    left_out = [
        wall
        for wall in model.walls
        if getattr(wall, "potential", None) is DEFAULT_WELL and getattr(wall, "alpha", 1) == 1
    ]
    phases = model.potential.phases if left_out else None
    if phases and max(abs(phases.low + 1), abs(phases.high - 1)) > 0.25:
        where = "The wall" if left_out[0].on is None else f"The wall on {left_out[0].on!r}"
        warn(
            f"{where} has the default potential, with wells at −1 and 1, but the bulk's phases are {phases.low:.3g} "
            f"and {phases.high:.3g}. Give the wall a potential: the bulk's or, if this is meant, the double well."
        )


def warn_of_far_data(model: Model, phi: Floats) -> None:
    """Warn if any of φ is two gaps away from the phases, or if about half of it is one gap away."""
    phases, barrier = model.potential.phases, model.potential.barrier
    if phases is None or (barrier and barrier.low <= phi.min() and phi.max() <= barrier.high):
        return
    gaps = np.maximum(phases.low - phi, phi - phases.high) / (phases.high - phases.low)
    if gaps.max() > 2 or np.mean(gaps > 0.9) > 0.45:
        warn(
            f"The initial φ lies in [{phi.min():.4g}, {phi.max():.4g}], far outside the potential's wells at "
            f"{phases.low:.4g} and {phases.high:.4g}. Rescale the data, or choose a potential with wells that fit."
        )


def warn_of_missing_gradient(model: Model) -> None:
    """Warn of a wall's own ψ that diffuses backwards, with nothing to stop it at the shortest waves."""
    for wall, density in zip(model.walls, model.densities()[1:], strict=True):
        if density.coupling and not density.gradient:
            (stiffness, alpha), potential = density.coupling, density.potential
            concavity = -density.weight * float(potential.curvatures(*potential.span).min(initial=0.0))
            if concavity > 1.001 * alpha**2 * stiffness:
                warn(
                    f"The wall{'' if wall.on is None else f' on {wall.on!r}'} has kappa = 0, and its tie to the bulk "
                    f"(α²/K = {alpha**2 * stiffness:.3g}) is weaker than its potential's concavity ({concavity:.3g}). "
                    "So ψ separates from node to node, in a pattern that depends on the mesh and on rounding. Give "
                    "it kappa > 0, or a smaller K."
                )
