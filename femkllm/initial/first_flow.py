"""The velocity that a run starts with."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from femkllm._support.errors import ArgumentError
from femkllm._support.types import Floats
from femkllm.diagnostics.sampling import check_same_domain
from femkllm.diagnostics.setting import motion_of
from femkllm.nonlinear.with_flow import with_first_flow
from femkllm.output.state import State
from femkllm.physics.fluid import check_vector
from femkllm.spaces import Space
from femkllm.system import System, TimeLevel

NAME = "initial_velocity"
VelocityAt = Callable[[Floats], Floats]  # from points to vectors, both of shape (n, d)


def velocity_function(given: Any, initial: Any, system: System) -> VelocityAt | None:
    """Return the user's velocity, or that of the state which the run starts from, in a form that fits any mesh."""
    if given is not None and not (system.flow and system.flow.mixture.inertia):
        cause = "Stokes flow has no memory, and follows from φ alone" if system.flow else "the model has no fluid"
        raise ArgumentError(NAME, f"has no effect, as {cause}. Leave it out, or give a Fluid with inertia.")
    if given is None and not (system.flow and isinstance(initial, State) and initial.velocity is not None):
        return None
    from femkllm.system.fluid.fits import vectors

    given = initial if given is None else given
    if isinstance(given, State):
        if given.velocity is None:
            raise ArgumentError(NAME, "is a state that has no flow. Leave it out to start at rest.")
        check_same_domain(given.space.mesh, system.space.mesh)
        return motion_of(given)
    if isinstance(given, np.ndarray) and given.ndim == 2:
        if given.shape != system.space.points.shape:
            raise ArgumentError(NAME, f"has the shape {given.shape}, but space.points has {system.space.points.shape}.")
        return _between_nodes(vectors(NAME, given.T, system.space.points), system.space)
    given = check_vector(NAME, given)
    return lambda points: vectors(NAME, given, points)


def _between_nodes(values: Floats, space: Space) -> VelocityAt:
    return lambda points: np.column_stack([*map(space.locate(points).sample, values.T)])


def with_initial_flow(system: System, level: TimeLevel, velocity: VelocityAt | None) -> TimeLevel:
    if (flow := system.flow) is None:
        return level
    flow.remember_entering(system.partition.phi.gather(level.phi)[system.layout.fields["phi"].where])
    flow.constraints.warn_of_crossing(level.t)
    u = 0.0 if velocity is None else system.world.on_all(lambda: velocity(flow.nodes.points[flow.dofs]))
    with np.errstate(all="ignore"):
        return with_first_flow(system, replace(level, flow=flow.joined(u, 0.0)), level.t)
