"""The first time level: the user's φ, and the chemical potentials that belong to it."""

from typing import Any

import numpy as np

from femkllm._support import checks
from femkllm._support.errors import InputError, warn
from femkllm._support.types import Floats
from femkllm.linalg.vectors import dot
from femkllm.system import Level, System

COARSEST = 2.0  # cell size over ε/√|F''|; the interface is then about two cells wide
MOST_ITERATIONS = 2000


def initial_level(system: System, initial: Any) -> Level:
    """Return the level at t = 0 for a number, an array in the order of the points, or a function of x."""
    space = system.layout.space
    with np.errstate(all="ignore"):
        # The first process alone decides, or unseeded noise would differ between them.
        values = system.world.on_root(
            lambda: checks.field("The initial φ", _sample(initial, space.points), space.points)
        )
        phi = system.share.scatter(values[space.node_of_dof])
        gradient, measures = system.energy.evaluate(phi)
    if not np.isfinite(measures).all() or system.world.largest(not np.isfinite(gradient).all()):
        raise InputError(
            f"The energy of the initial φ, which lies in [{values.min():g}, {values.max():g}], is not finite. "
            "Keep φ where the potential is defined."
        )
    _warn_if_coarse(system)
    w = _chemical_potentials(system, gradient + system.transport.sources(0.0)[1])
    dissipation = max(0.0, float(system.share.total(np.array(dot(w, system.transport.L @ w)))))
    still = np.zeros_like(phi)
    return Level(0.0, 0.0, phi, still, np.concatenate([still, w]), dissipation, gradient, measures)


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
    model, spacing = system.model, system.layout.space.spacing
    instability = -model.potential.curvatures(*model.potential.span).min(initial=0.0)
    if spacing * np.sqrt(instability) > COARSEST * model.epsilon * (1 + 1e-6):
        warn(
            f"The mesh is too coarse for the interface: its cells are about {spacing:.3g} wide, and epsilon = "
            f"{model.epsilon:g} needs {model.epsilon / np.sqrt(instability):.3g} or less. Interfaces will stick "
            "to the nodes. Refine the mesh, or raise epsilon."
        )


def _chemical_potentials(system: System, gradient: Floats) -> Floats:
    """Return the w of least dissipation wᵀLw with Bᵀw = ∇E, for a lumped B: the limit of a vanishing step.

    The constraint fixes μ except at nodes with several unknowns, so conjugate gradients on those, in the
    constraint's null space, converge in a few dozen iterations and spare a factorisation.
    """
    n, nodes, node_sums = system.size, system.transport.w_nodes, system.transport.node_sums

    def assembled(integrals: Floats) -> Floats:
        return system.share.assembled(np.concatenate([np.zeros(n), integrals]))[n:]

    def inner(values: Floats, integrals: Floats) -> float:
        return float(system.share.total(np.array(dot(values, integrals))))

    shares = system.transport.B @ np.ones(n)
    compliance = 1 / np.maximum(assembled(system.transport.L.diagonal()), 1e-150)
    normal = compliance * assembled(shares)
    stiffness = node_sums(normal * shares)

    def projected(residual: Floats) -> Floats:
        return compliance * assembled(residual) - normal * (node_sums(normal * residual) / stiffness)[nodes]

    w = normal * (node_sums(np.concatenate([gradient, np.zeros(len(nodes) - n)])) / stiffness)[nodes]
    if system.layout.w_size == system.layout.size:
        return w
    residual = -(system.transport.L @ w)
    direction = projected(residual)
    size = inner(direction, residual)
    # The second bound is the rounding error of the projection, below which the iteration would diverge.
    enough = max(1e-14 * size, 1e-14 * inner(compliance * assembled(residual), residual))
    for _ in range(MOST_ITERATIONS):
        if size <= enough:
            break
        response = system.transport.L @ direction
        length = size / inner(direction, response)
        w += length * direction
        residual -= length * response
        descent = projected(residual)
        size, previous = inner(descent, residual), size
        direction = descent + size / previous * direction
    else:
        warn("The chemical potentials on the wall at t = 0 did not converge. Later times do not depend on them.")
    return w
